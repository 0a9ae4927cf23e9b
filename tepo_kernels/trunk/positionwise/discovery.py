"""Finds the largest position-wise modules by trial, inside a forward pass, where a sharded model has its weights."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..causal_lm import has_weights
from ..patches import replaced
from . import calls
from .calls import Arguments, Form, Layouts, Prefixes

CROWD = 67  # copies of one token: more than a router with a capacity would send to one expert


def _layouts(values: Arguments, prefixes: Prefixes) -> Layouts | None:
    """None unless some are floats, and each is either a tensor of tokens or a plain option."""
    layouts = {}
    for key, value in values.items():
        if isinstance(value, Tensor) and (axes := calls.axes_of(value, prefixes.rows, prefixes.width)):
            layouts[key] = axes
        elif not isinstance(value, bool | int | float | str | None):
            return None
    return layouts if any(values[key].is_floating_point() for key in layouts) else None


def _tokens(values: Arguments, layouts: Layouts) -> list[Tensor]:
    """Each as [tokens,features]."""
    return [(rows := axes.to_tokens(values[key])).reshape(len(rows), -1).float() for key, axes in layouts.items()]


def _close(found: list[Tensor], expected: list[Tensor], rounding: float) -> bool:
    """For most tokens: rounding may send a few to another expert."""
    pairs = zip(found, expected, strict=True)
    return all(((a - b).norm(dim=1) <= rounding * b.norm(dim=1)).float().mean() >= 0.8 for a, b in pairs)


def _form(forward: Callable[..., Any], given: Arguments, prefixes: Prefixes, real: Tensor, rounding: float) -> Any:
    """The call's `Form` if it is position-wise. `real` are the tokens that are no padding."""
    if (inputs := _layouts(given, prefixes)) is None:
        return None

    def run(values: Arguments) -> Arguments:  # on copies, since a module may write to its input
        return calls.outputs(calls.call(forward, values | {key: values[key].clone() for key in inputs}))

    if (outputs := _layouts(result := run(given), prefixes)) is None:
        return None
    expected, marked, poisoned = _tokens(result, outputs), prefixes.width + 1, dict(given)
    for key, axes in inputs.items():
        if given[key].is_floating_point():
            tokens = axes.to_tokens(given[key]).clone()
            tokens[marked] = torch.nan
            poisoned[key] = axes.from_tokens(tokens, prefixes.rows, prefixes.width)
    for tokens in _tokens(run(poisoned), outputs):  # a NaN crosses any path, however small its weight is today
        if tokens.isnan().any(1).nonzero()[:, 0].tolist() not in ([], [marked]):
            return None

    # Each token must stand where the layout says, and get its result whatever its place and its company.
    first, crowd = prefixes.first[prefixes.node[real]], real.new_full((CROWD,), marked)
    for index, places in ((first, real), (crowd, crowd)):
        found = _tokens(run(prefixes.select(given, inputs, index)), outputs)
        if not _close(found, [tokens[places.to(tokens.device)] for tokens in expected], rounding):
            return None
    return Form(inputs, outputs)


@contextlib.contextmanager
def discovering(
    modules: list[nn.Module], prefixes: Prefixes, real: Tensor, rounding: float
) -> Iterator[dict[nn.Module, Form]]:
    """Around one pass over padded rows. The dict is filled at its end."""
    tried: dict[nn.Module, list[Form | None]] = {}
    state = {"inside": False}  # a module that is on trial, or has passed

    def on_trial(module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if state["inside"]:
            return forward(*args, **kwargs)
        with replaced(state, "inside", True):
            try:
                form = _form(forward, calls.arguments(args, kwargs), prefixes, real, rounding)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # it cannot take a batch of another shape
                form = None
        tried.setdefault(module, []).append(form)
        with replaced(state, "inside", form is not None):
            return forward(*args, **kwargs)

    found: dict[nn.Module, Form] = {}
    with contextlib.ExitStack() as stack:
        for module in modules:
            if any(map(has_weights, module.modules())):
                patched = functools.partial(on_trial, module, module.forward)
                stack.enter_context(replaced(vars(module), "forward", patched))
        yield found
    found |= {module: form for module, (form, *others) in tried.items() if form and others.count(form) == len(others)}
