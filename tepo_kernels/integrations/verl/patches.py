"""verl patches a model's classes for its own Ulysses and its own fused kernels. Our engine does both jobs itself.

The patches stay in place, since verl's own code runs wherever ours cannot. They are only set aside during our calls.
"""

import contextlib
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

from torch import nn
from verl.models.transformers import monkey_patch
from verl.utils import ulysses

from ... import trunk

# For each class that verl has given a fused `forward`, this has the one that returns logits.
_unfused_forwards: dict[type, Callable[..., Any]] = {}


def _noting_the_unfused_forward(patch: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(patch)
    def note_and_patch(model: nn.Module, *args: Any, **kwargs: Any) -> None:
        forward = type(model).forward
        patch(model, *args, **kwargs)
        if type(model).forward is not forward:
            _unfused_forwards.setdefault(type(model), forward)

    return note_and_patch


monkey_patch.patch_forward_with_backends = _noting_the_unfused_forward(monkey_patch.patch_forward_with_backends)


@contextlib.contextmanager
def set_aside(model: nn.Module) -> Iterator[None]:
    """Inside, the model returns logits, and its attention talks to no other rank."""
    _, inner = trunk.find_language_model(model)
    with contextlib.ExitStack() as stack:
        stack.callback(ulysses.set_ulysses_sequence_parallel_group, ulysses.get_ulysses_sequence_parallel_group())
        ulysses.set_ulysses_sequence_parallel_group(None)

        # FSDP2 gives the model a subclass of its class.
        forward = next((_unfused_forwards[each] for each in type(inner).__mro__ if each in _unfused_forwards), None)
        if forward is not None:
            stack.enter_context(trunk.replaced(vars(inner), "forward", types.MethodType(forward, inner)))
        yield
