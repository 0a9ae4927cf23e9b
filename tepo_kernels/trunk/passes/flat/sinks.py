"""An attention sink is one learnt score for each head, which joins the softmax of every query and has no value.

`varlen` merges it in by the log-sum-exp. This module gives it to any other kernel as one more key.
"""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .segments import Segment

# The kernels need head sizes that are multiples of 8.
_EXTRA_FEATURES = 8


def with_a_sink_token(query: Tensor, key: Tensor, value: Tensor, sinks: Tensor, scale: float) -> list[Tensor]:
    """Appends one token to [tokens,heads,size] inputs. Its value is 0, and every query gives it its head's sink.

    The sink stands in extra features of the query, where the new key has ones and all other keys have zeros. It is
    split into a rounded part and the rest, so that it keeps twice the precision of a 16-bit number.
    """
    scores = (sinks / scale).expand(len(query), -1)
    rounded = scores.to(query.dtype)
    rest = (scores - rounded).detach().to(query.dtype)
    query = torch.cat([query, rounded[..., None], rest[..., None]], 2)

    def padded(states: Tensor, features: int) -> Tensor:
        return F.pad(states, (0, features, 0, 0, 0, 1))

    key = padded(key, _EXTRA_FEATURES)
    key[-1, :, -_EXTRA_FEATURES:] = 1
    return [padded(query, _EXTRA_FEATURES - 2), key, padded(value, _EXTRA_FEATURES)]


def behind_the_sink_token(segment: Segment, sink_token: int) -> Segment:
    """Returns the segment with the sink token as its first key."""
    return Segment(np.append(sink_token, segment.keys), segment.context + 1)
