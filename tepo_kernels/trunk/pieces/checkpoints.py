"""This module finds the layers that a model checkpoints, and lends their checkpoint functions to single pieces."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch.utils.checkpoint
from torch import nn
from transformers.modeling_layers import GradientCheckpointingLayer

from ..._compat import torch_internals, transformers_internals
from ..handover.between_pieces import SavingHooks


class CheckpointedLayer(NamedTuple):
    """`outer` is the layer itself if transformers checkpoints it, and otherwise torch's wrapper around it."""

    outer: Any
    layer: Any

    @property
    def is_checkpointing(self) -> bool:
        return self.outer is not self.layer or self.layer.training

    @property
    def _function(self) -> Any:
        if self.outer is self.layer:
            return transformers_internals.checkpoint_function(self.layer)
        return self.outer.checkpoint_fn

    def why_not_in_pieces(self) -> str | None:
        """Says why this layer must not run in pieces, whatever a trial would show."""
        function = self._function
        takes_the_options_of_torch = isinstance(function, functools.partial) and (
            "use_reentrant" in function.keywords or function.func is torch.utils.checkpoint.checkpoint
        )
        if not takes_the_options_of_torch:
            return "its checkpoint function is not torch's"
        for module in self.outer.modules():
            is_sharded = torch_internals.is_fsdp1_wrapper(module) or torch_internals.fsdp2_parameters(module)
            if is_sharded and module is not self.outer:
                return "FSDP would gather weights inside each layer once for every piece"
        return None

    def plain_forward(self) -> Callable[..., Any]:
        """Returns what a checkpoint runs. The hooks of `outer`, such as FSDP's, are not part of that."""
        forward: Callable[..., Any] = self.layer.forward if self.outer is self.layer else self.layer
        return forward

    def checkpoint(self, function: Callable[..., Any], *args: Any) -> Any:
        """Calls `function` with the user's own options for checkpointing, but never as a reentrant checkpoint.

        That kind would give each piece a backward pass of its own, and DDP and ZeRO expect a weight's gradient once.
        """
        return self._function(function, *args, use_reentrant=False)

    def saving_hooks(self) -> SavingHooks | None:
        """Returns the hooks through which this layer's checkpoint saves its input, as it does to offload it."""
        found = []

        def note_the_hooks() -> tuple[AbstractContextManager[None], ...]:
            found.append(torch_internals.saved_tensor_hooks())
            return contextlib.nullcontext(), contextlib.nullcontext()

        with torch.enable_grad():
            self._function(lambda: None, use_reentrant=False, context_fn=note_the_hooks, debug=False)
        return SavingHooks(*found[0]) if found[0] else None


def checkpointed_layers(module: nn.Module, path: str = "") -> Iterator[tuple[str, CheckpointedLayer]]:
    """Yields the outermost layers that are set to be checkpointed, with their paths."""
    wrapped = torch_internals.inside_a_checkpoint_wrapper(module)
    if isinstance(wrapped, GradientCheckpointingLayer):
        yield path, CheckpointedLayer(module, wrapped)
    elif isinstance(module, GradientCheckpointingLayer) and module.gradient_checkpointing:
        yield path, CheckpointedLayer(module, module)
    elif wrapped is None:  # A checkpoint around several layers would recompute them without our pieces.
        for name, child in module.named_children():
            yield from checkpointed_layers(child, f"{path}.{name}" if path else name)
