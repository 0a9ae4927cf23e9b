"""This module finds a model's largest position-wise modules by trial.

The trials happen inside a forward pass, since only there does a sharded model have its weights.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ...patches import replaced
from . import calls
from .calls import Axes, Prefixes, Signature, TokenAxes, Values

# A trial repeats one token this often, which is more than a router with a capacity would send to one expert.
_CROWD = 67

# Rounding may send a few tokens to another expert, so only this share of them must get the same result.
_SHARE_THAT_MUST_AGREE = 0.8


class Discovery:
    """Tries out each module while one pass over padded rows runs.

    Args:
        prefixes: The tree of those rows.
        real_tokens: The indices of the tokens that are not padding.
        tolerance: The relative error that rounding may cause in one token's result.
        on_all_ranks: Says whether something holds on every rank. A module's trial may gather its children's weights,
            so all ranks must try the same modules.
    """

    def __init__(
        self, prefixes: Prefixes, real_tokens: Tensor, tolerance: float, on_all_ranks: Callable[[bool], bool]
    ) -> None:
        self.prefixes = prefixes
        self.real_tokens = real_tokens
        self.tolerance = tolerance
        self.on_all_ranks = on_all_ranks
        self.marked_token = prefixes.width + 1  # the second token of the second row
        self.signatures_of_calls: dict[nn.Module, list[Signature | None]] = {}
        self.children_are_exempt = False  # true inside a module that is on trial, or that has passed its trial

    @contextlib.contextmanager
    def watching(self, modules: list[nn.Module]) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for module in modules:
                patched = functools.partial(self._try_and_call, module, module.forward)
                stack.enter_context(replaced(vars(module), "forward", patched))
            yield

    def found(self) -> dict[nn.Module, Signature]:
        """Returns the modules that were position-wise, and in the same way, every time that they were called."""
        return {
            module: first
            for module, (first, *others) in self.signatures_of_calls.items()
            if first is not None and all(other == first for other in others)
        }

    def _try_and_call(self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if self.children_are_exempt:
            return forward(*args, **kwargs)

        with replaced(vars(self), "children_are_exempt", True):
            try:
                signature = self._try(forward, calls.arguments(args, kwargs))
            except torch.OutOfMemoryError:
                raise
            except Exception:  # The module cannot take a batch of another shape.
                signature = None
        if not self.on_all_ranks(signature is not None):
            signature = None

        self.signatures_of_calls.setdefault(module, []).append(signature)
        with replaced(vars(self), "children_are_exempt", signature is not None):
            return forward(*args, **kwargs)

    def _try(self, forward: Callable[..., Any], given: Values) -> Signature | None:
        """Returns the call's signature if it is position-wise.

        How often it calls the module depends on shapes alone, and never on numbers that could differ between ranks.
        """
        inputs = self._token_axes(given)
        if inputs is None:
            return None

        def run(values: Values) -> Values:
            clones = {key: values[key].clone() for key in inputs}  # A module may write to its input.
            return calls.results(calls.call(forward, values | clones))

        results = run(given)
        outputs = self._token_axes(results)
        if outputs is None:
            return None
        expected = _as_matrices(results, outputs)

        # A NaN crosses any path between tokens, however small that path's weight is today.
        passed = self._nan_stays_in_place(_as_matrices(run(self._with_a_nan(given, inputs)), outputs))

        # Each token must stand where the axes say, and must get its result in any place and in any company.
        first_copies = self.prefixes.first[self.prefixes.node[self.real_tokens]]
        crowd = self.real_tokens.new_full((_CROWD,), self.marked_token)
        for selected, originals in ((first_copies, self.real_tokens), (crowd, crowd)):
            found = _as_matrices(run(self.prefixes.select(given, inputs, selected)), outputs)
            for matrix, expected_matrix in zip(found, expected, strict=True):
                passed &= self._mostly_close(matrix, expected_matrix[originals.to(matrix.device)])
        return Signature(inputs, outputs) if passed else None

    def _token_axes(self, values: Values) -> TokenAxes | None:
        """Returns None unless each value is a tensor of tokens or a plain option, and some tensor holds floats."""
        token_axes = {}
        for key, value in values.items():
            if isinstance(value, Tensor):
                fitting = [axes for axes in Axes if axes.fits(value, self.prefixes.rows, self.prefixes.width)]
                if not fitting:
                    return None
                token_axes[key] = fitting[0]
            elif not isinstance(value, bool | int | float | str | None):
                return None
        return token_axes if any(values[key].is_floating_point() for key in token_axes) else None

    def _with_a_nan(self, given: Values, inputs: TokenAxes) -> Values:
        poisoned = dict(given)
        for key, axes in inputs.items():
            if given[key].is_floating_point():
                tokens = axes.to_tokens(given[key]).clone()
                tokens[self.marked_token] = torch.nan
                poisoned[key] = axes.from_tokens(tokens, self.prefixes.rows, self.prefixes.width)
        return poisoned

    def _nan_stays_in_place(self, matrices: list[Tensor]) -> bool:
        for matrix in matrices:
            tokens_with_nan = matrix.isnan().any(1).nonzero()[:, 0].tolist()
            if tokens_with_nan not in ([], [self.marked_token]):
                return False
        return True

    def _mostly_close(self, found: Tensor, expected: Tensor) -> bool:
        is_close = (found - expected).norm(dim=1) <= self.tolerance * expected.norm(dim=1)
        return bool(is_close.float().mean() >= _SHARE_THAT_MUST_AGREE)


def _as_matrices(values: Values, token_axes: TokenAxes) -> list[Tensor]:
    """Returns each tensor as [tokens,features] in fp32."""
    tensors = [axes.to_tokens(values[key]) for key, axes in token_axes.items()]
    return [tokens.reshape(len(tokens), -1).float() for tokens in tensors]
