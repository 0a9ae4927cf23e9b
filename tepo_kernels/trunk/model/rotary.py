"""LongRoPE and dynamic NTK choose their frequencies by the longest position in a batch.

Packing leaves out last tokens and whole rows, which could change that choice from one pass to the next. So these
embeddings are always shown the longest position of the whole batch, as they are in the model's own padded pass.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._compat import torch_internals
from ..passes.patches import replaced
from .language_model import LanguageModel


def _threshold(module: Any) -> float:
    """Returns the number of positions up to which this module's frequencies are fixed."""
    rope_type = vars(module).get("rope_type")
    type_of_each_layer = rope_type if isinstance(rope_type, dict) else {None: rope_type}
    threshold = math.inf
    for layer_type, name in type_of_each_layer.items():
        if name == "longrope":
            parameters = module.config.rope_parameters
            parameters = parameters if layer_type is None else parameters[layer_type]
            threshold = min(threshold, parameters["original_max_position_embeddings"])
        elif isinstance(name, str) and "dynamic" in name:
            threshold = min(threshold, module.original_max_seq_len)
    return threshold


@torch.compiler.disable
def _with_one_more_position(
    forward: Callable[..., Any], position: int, x: Tensor, position_ids: Tensor, *args: Any, **kwargs: Any
) -> Any:
    """Appends `position` to each row, and takes its entry out of the [...,tokens,size] results again."""
    extended = torch.nn.functional.pad(position_ids, (0, 1), value=position)
    results = forward(x, extended, *args, **kwargs)
    return torch_internals.map_tensors(lambda result: result[..., :-1, :], results)


class LengthDependentRotary:
    """Stands for those of a model's rotary embeddings that depend on the longest position. Most models have none."""

    def __init__(self, lm: LanguageModel) -> None:
        self.lm = lm
        thresholds = {path: _threshold(module) for path, module in lm.inner.named_modules()}
        self.paths = [path for path, threshold in thresholds.items() if threshold < math.inf]
        self.threshold = min(thresholds.values())  # Rows of up to this many tokens do not affect each other.

    @property
    def is_inside_the_layers(self) -> bool:
        """Checkpointing would recompute such an embedding after `seeing` has ended."""
        return any(step.isdigit() for path in self.paths for step in path.split("."))

    @contextlib.contextmanager
    def seeing(self, longest_position: int) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if longest_position + 1 >= self.threshold:
                for module in map(self.lm.inner.get_submodule, self.paths):
                    patched = functools.partial(_with_one_more_position, module.forward, longest_position)
                    stack.enter_context(replaced(vars(module), "forward", patched))
            yield
