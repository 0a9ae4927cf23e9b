"""The routers' logits of a mixture of experts, for an auxiliary loss that counts every copy of a token."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .causal_lm import CausalLM
from .copies import copies
from .layout import Layout, Mode
from .patches import replaced


@contextlib.contextmanager
def taken(lm: CausalLM, wanted: bool) -> Iterator[list[Tensor]]:
    """Takes them out of the backbone's output, since the model's own loss would not know how the tokens lie."""
    found: list[Tensor] = []
    backbone, config = lm.inner.base_model, lm.inner.config.get_text_config()
    if backbone is lm.inner or not (wanted or getattr(config, "output_router_logits", False)):
        yield found
        return
    forward = backbone.forward

    @torch.compiler.disable(recursive=False)
    def patched(*args: Any, **kwargs: Any) -> Any:
        output = forward(*args, **kwargs | {"output_router_logits": wanted})
        found[:] = getattr(output, "router_logits", None) or ()
        object.__setattr__(output, "router_logits", None)
        return output

    with replaced(vars(backbone), "forward", patched):
        yield found


def of_each_token(logits: list[Tensor], layout: Layout) -> list[Tensor]:
    """[attended tokens,experts] for each layer. A router ran on the trunk's input, or on the distinct prefixes."""
    shared = layout.copies
    if layout.mode is Mode.SHARED and layout.tree:
        shared = torch.from_numpy(layout.tree.node.ravel())[shared]
    layers = [layer.flatten(0, -2) for layer in logits]
    return [copies(layer, layout.copies if len(layer) == layout.tokens.numel() else shared) for layer in layers]
