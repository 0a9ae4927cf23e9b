"""LongRoPE and dynamic NTK choose their frequencies by the longest position that they are given.

So that a row's result depends on no other row, each token gets the frequencies of its own row. Rows then share a prefix
only if they have the same frequencies. A batch that stands for the model's padded pass gets those of its longest row.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._compat import torch_internals
from ..._op.transfers import upload
from ..model.language_model import LanguageModel
from ..passes import recomputation
from ..passes.base import Pass
from ..patches import Patch

_BEYOND_ANY_ROW = 1 << 30


def _thresholds(module: Any) -> list[tuple[int, bool]]:
    """Returns each length past which the module's frequencies change, and whether they go on changing from there."""
    rope_type = vars(module).get("rope_type")
    type_of_each_layer = rope_type if isinstance(rope_type, dict) else {None: rope_type}
    thresholds = []
    for layer_type, name in type_of_each_layer.items():
        if name == "longrope":
            parameters = module.config.rope_parameters
            parameters = parameters if layer_type is None else parameters[layer_type]
            thresholds.append((parameters["original_max_position_embeddings"], False))
        elif isinstance(name, str) and "dynamic" in name:
            thresholds.append((module.original_max_seq_len, True))
    return thresholds


def _seeing(embed: Callable[[Tensor], Any], position_ids: Tensor, longest_position: int) -> Any:
    """Appends that position to each row, and takes its entry out of the [...,tokens,size] results again."""
    results = embed(F.pad(position_ids, (0, 1), value=longest_position))
    return torch_internals.map_tensors(lambda result: result[..., :-1, :], results)


def _for_each_group(embed: Callable[[Tensor], Any], position_ids: Tensor, groups: Tensor) -> Any:
    # Dynamic NTK keeps the frequencies of the longest row so far, until it sees a short one.
    forget_long_rows = functools.partial(embed, torch.zeros_like(position_ids[..., :1]))
    forget_long_rows()
    on_the_device = upload(groups, position_ids.device)[..., None]
    results = None
    for group in groups.unique().tolist():
        of_the_group = _seeing(embed, position_ids.clamp(max=group), group)
        choose = functools.partial(torch.where, on_the_device == group)
        results = of_the_group if results is None else torch_internals.map_tensors(choose, of_the_group, results)
    forget_long_rows()
    return results


@torch.compiler.disable
def _patched_forward(
    owner: Pass,
    forward: Callable[..., Any],
    longest: int | Tensor,
    x: Tensor,
    position_ids: Tensor,
    *args: Any,
    **named: Any,
) -> Any:
    def embed(positions: Tensor) -> Any:
        return forward(x, positions, *args, **named)

    if recomputation.running_pass(Pass) is not owner:
        return embed(position_ids)
    if isinstance(longest, int):
        return _seeing(embed, position_ids, longest)
    return _for_each_group(embed, position_ids, longest)


class LengthDependentRotary:
    """Stands for those of a model's rotary embeddings that depend on the longest position. Most models have none."""

    def __init__(self, lm: LanguageModel) -> None:
        self.lm = lm
        of_each_module = {path: _thresholds(module) for path, module in lm.inner.named_modules()}
        self.paths = [path for path, thresholds in of_each_module.items() if thresholds]
        self._thresholds = {each for thresholds in of_each_module.values() for each in thresholds}
        self._virtual_tokens = max((getattr(each, "num_virtual_tokens", 0) for each in lm.peft_configs()), default=0)

        # Rows of up to this many tokens all have the same frequencies.
        self.threshold = min((length for length, _ in self._thresholds), default=math.inf)

    @property
    def is_inside_the_layers(self) -> bool:
        """Such an embedding would see only a piece of the flat row."""
        return any(step.isdigit() for path in self.paths for step in path.split("."))

    def group_of(self, length: int) -> int:
        """Returns the longest position that gets the same frequencies as a row of this length."""
        length += self._virtual_tokens
        if any(is_dynamic and length > threshold for threshold, is_dynamic in self._thresholds):
            return length - 1
        return min((threshold - 1 for threshold, _ in self._thresholds if length <= threshold), default=_BEYOND_ANY_ROW)

    def patches(self, owner: Pass, longest: int | Tensor) -> list[Patch]:
        """`longest` is the longest position of the batch, or a tensor on the CPU with the group of each input token."""
        return [
            Patch(vars(module), "forward", functools.partial(_patched_forward, owner, module.forward, longest))
            for module in map(self.lm.inner.get_submodule, self.paths)
        ]
