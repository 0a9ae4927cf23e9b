"""A trial puts a NaN into one row. If that reaches other rows, this module names the layer that let it through."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from ..model.language_model import LanguageModel


def _share_of_nan(values: Any) -> float | None:
    """Looks at the first tensor of floats. A share does not depend on which of its axes has the tokens."""
    for value in values if isinstance(values, tuple) else (values,):
        if isinstance(value, Tensor) and value.is_floating_point() and value.numel():
            return int(value.isnan().sum()) / value.numel()
    return None


@contextlib.contextmanager
def watching_for_leaks(lm: LanguageModel, share_of_the_row: float) -> Iterator[list[str]]:
    """Yields a list of the layers whose output has more NaN than that row, though their input has not.

    The innermost such layer comes first.
    """
    leaking: list[str] = []
    limit = share_of_the_row + 1e-6

    def compare(layer: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any], output: Any) -> None:
        before = _share_of_nan((*args, *kwargs.values()))
        after = _share_of_nan(output)
        if before is not None and after is not None and before <= limit < after:
            leaking.append(type(layer).__name__)

    with contextlib.ExitStack() as hooks:
        for layer in lm.weighted_trunk_modules():
            hooks.enter_context(layer.register_forward_hook(compare, with_kwargs=True))
        yield leaking
