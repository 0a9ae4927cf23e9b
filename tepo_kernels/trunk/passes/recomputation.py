"""This module knows which pass is running. What a checkpoint will run again holds that pass, and enters it by itself.

So nothing is patched between a forward pass and its backward, and it does not matter where the gradient enters. Another
pass may run while our patches are in place, so each patch asks here whether a call is one of its own pass.
"""

import contextlib
import contextvars
import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import nn

from ..._compat import torch_internals, transformers_internals
from ..patches import Patch, applied, unpatched
from .base import Pass

Kind = TypeVar("Kind", bound=Pass)


@dataclasses.dataclass
class MixerCalls:
    """Counts the mixers' calls in a pass. A call has the same number in every pass, and when it is recomputed."""

    count: int = 0


class _Scope(NamedTuple):
    owner: Pass
    patches: Sequence[Patch]
    backward_id: int  # A backward pass that starts inside the scope is no part of it.
    checks_checkpoints: bool  # The pass has a graph, and is not inside another library's checkpoint that we follow.
    mixer_calls: MixerCalls
    piece: Any = None  # of the flat row, if a layer is running on one


_scope: contextvars.ContextVar[_Scope | None] = contextvars.ContextVar("scope", default=None)


def _current() -> _Scope | None:
    scope = _scope.get()
    return scope if scope and scope.backward_id == torch_internals.running_backward_id() else None


@contextlib.contextmanager
def _inside(scope: _Scope) -> Iterator[None]:
    token = _scope.set(scope)
    try:
        yield
    finally:
        _scope.reset(token)


@contextlib.contextmanager
def forward_of(owner: Pass, patches: list[Patch], checkpointing: Sequence[nn.Module]) -> Iterator[None]:
    """Applies the patches during the block, and again whenever a checkpoint that was made in it is recomputed.

    `checkpointing` lists the modules that have a checkpoint function of their own.
    """
    has_a_graph = torch.is_grad_enabled()
    if has_a_graph:
        patches = [*patches, *_PATCHES_OF_TORCH, *_patches_of_other_checkpoints(checkpointing)]
    scope = _Scope(owner, patches, torch_internals.running_backward_id(), has_a_graph, MixerCalls())
    with _inside(scope), applied(patches):
        yield
    owner.end_forward()


def on_piece(piece: Any) -> contextlib.AbstractContextManager[None]:
    """Makes this piece the running one."""
    scope = _current()
    assert scope is not None
    return _inside(scope._replace(piece=piece))


def running_piece() -> Any:
    scope = _current()
    return scope and scope.piece


def mixer_calls() -> MixerCalls:
    scope = _current()
    assert scope is not None
    return scope.mixer_calls


def running_pass(kind: type[Kind]) -> Kind | None:
    """Returns the pass that this thread is running or recomputing, if it is of this kind."""
    scope = _current()
    return scope.owner if scope and isinstance(scope.owner, kind) else None


def is_under_an_unknown_checkpoint() -> bool:
    """Says whether the calling layer may be recomputed outside the running pass."""
    scope = _current()
    if scope is None or not scope.checks_checkpoints:
        return False
    pack, _ = torch_internals.saved_tensor_hooks() or (None, None)
    hook = f"{getattr(pack, '__module__', '')}.{getattr(pack, '__qualname__', '')}"
    saves_through_another_checkpoint = "checkpoint" in hook.lower() and not hook.startswith("torch.")
    return saves_through_another_checkpoint or torch_internals.is_inside_an_autograd_function()


def _carrying(function: Callable[..., Any], scope: _Scope | None, also_forward: bool = False) -> Callable[..., Any]:
    """Returns a function that runs `function` in this scope, on any thread and at any later time.

    With `also_forward`, its first call is not a recomputation, and so counts in the scope's own mixer calls.
    """
    if scope is None:
        return function
    calls_so_far = copy.copy(scope.mixer_calls)
    for_the_first_call = [scope.mixer_calls] if also_forward else []

    def recompute(*args: Any, **kwargs: Any) -> Any:
        calls = for_the_first_call.pop() if for_the_first_call else copy.copy(calls_so_far)
        again = scope._replace(mixer_calls=calls, backward_id=torch_internals.running_backward_id())
        with _inside(again), applied(scope.patches):
            return function(*args, **kwargs)

    return recompute


# torch's own checkpoints


def _in_the_place_of_a_reentrant_checkpoint(function: Callable[..., Any], keeps_rng_state: bool, *args: Any) -> Any:
    """A reentrant checkpoint drops each gradient that does not go through its own arguments and results."""
    if _current() is None:
        own = unpatched(torch_internals.CHECKPOINT_NAMESPACE, torch_internals.REENTRANT_CHECKPOINT)
        return own.apply(function, keeps_rng_state, *args)
    return torch_internals.checkpoint_like_a_reentrant_one(function, keeps_rng_state, *args)


_PATCHES_OF_TORCH = [
    Patch(torch_internals.CHECKPOINT_NAMESPACE, name, value)
    for name, value in torch_internals.checkpoint_replacements(
        wrap_recomputation=lambda function: _carrying(function, _current()),
        reentrant_checkpoint=_in_the_place_of_a_reentrant_checkpoint,
    ).items()
]


# The checkpoints of other libraries


def _other_checkpoint(checkpoint: Callable[..., Any], function: Callable[..., Any], /, *args: Any, **named: Any) -> Any:
    scope = _current()
    if scope is None or scope.piece is not None:  # Within a piece, it would lose the gradients of the earlier pieces.
        return checkpoint(function, *args, **named)
    followed = scope._replace(checks_checkpoints=False)
    return checkpoint(_carrying(function, followed, also_forward=True), *args, **named)


def _patches_of_other_checkpoints(modules: Sequence[nn.Module]) -> Iterator[Patch]:
    for module in modules:
        for name in (transformers_internals.CHECKPOINT_FUNCTION, "checkpoint_fn"):
            checkpoint = vars(module).get(name)
            package = getattr(getattr(checkpoint, "func", checkpoint), "__module__", None) or ""
            if checkpoint is not None and not package.startswith(("torch.", "transformers.")):
                yield Patch(vars(module), name, functools.partial(_other_checkpoint, checkpoint))
