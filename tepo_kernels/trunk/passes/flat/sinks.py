"""An attention sink is one learnt score for each head, which joins the softmax of every query and has no value.

The flash kernel gets it through its log-sum-exp. Any other kernel gets it as one more key.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...._compat import torch_internals
from ...._compat.torch_internals import FlashSequences
from .segments import Segment

# The kernels need head sizes that are multiples of 8.
_EXTRA_FEATURES = 8


class FlashWithSinks(torch.autograd.Function):
    """Takes [tokens,heads,size] inputs and [heads] sinks in fp32.

    A sink takes the share sigmoid(sink - lse) of a query's attention, so the output shrinks by that share. The kernel's
    backward rebuilds the probabilities from the log-sum-exp, and stays exact if it is given the one with the sink.
    """

    @staticmethod
    def forward(
        ctx: Any, query: Tensor, key: Tensor, value: Tensor, sinks: Tensor, sequences: FlashSequences
    ) -> Tensor:
        output, lse = torch_internals.flash_forward(query, key, value, sequences)  # lse is [heads,tokens].
        share_of_the_keys = torch.sigmoid(lse - sinks[:, None])
        output.mul_(share_of_the_keys.T[..., None])
        ctx.save_for_backward(query, key, value, sinks, output, torch.logaddexp(lse, sinks[:, None]))
        ctx.sequences = sequences
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        query, key, value, sinks, output, lse = ctx.saved_tensors
        grads = torch_internals.flash_backward(grad.contiguous(), query, key, value, output, lse, ctx.sequences)
        dsinks = None
        if ctx.needs_input_grad[3]:
            share_of_the_sink = torch.exp(sinks[:, None] - lse)
            dsinks = -(share_of_the_sink * (grad.float() * output).sum(2).T).sum(1)
        return *grads, dsinks, None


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
