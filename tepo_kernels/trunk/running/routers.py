"""This module collects the router logits of a mixture of experts, for a loss that counts every copy of a token."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..model.language_model import LanguageModel
from ..passes.copies import copies
from ..patches import replaced
from ..plan.layout import Layout
from ..plan.mode import Mode


@contextlib.contextmanager
def intercepted(lm: LanguageModel, wanted: bool) -> Iterator[list[Tensor]]:
    """Yields a list that holds each layer's router logits once the backbone has run, if they are wanted.

    They are taken out of the backbone's output, since the model's own auxiliary loss does not know our layouts.
    """
    router_logits: list[Tensor] = []
    backbone = lm.inner.base_model
    model_wants_them = getattr(lm.text_config, "output_router_logits", False)
    if backbone is lm.inner or not (wanted or model_wants_them):
        yield router_logits
        return

    own_forward = backbone.forward

    @torch.compiler.disable(recursive=False)
    def patched_forward(*args: Any, **kwargs: Any) -> Any:
        output = own_forward(*args, **kwargs | {"output_router_logits": wanted})
        router_logits[:] = getattr(output, "router_logits", None) or ()
        object.__setattr__(output, "router_logits", None)  # A ModelOutput would ignore a plain assignment of None.
        return output

    with replaced(vars(backbone), "forward", patched_forward):
        yield router_logits


def with_pieces_joined(router_logits: list[Tensor], tokens: int) -> list[Tensor]:
    """Returns one entry for each layer. A layer that ran in pieces has left one for each piece."""
    layers = []
    pieces = []
    for logits in router_logits:
        pieces.append(logits.flatten(0, -2))
        if sum(map(len, pieces)) == tokens:
            layers.append(torch.cat(pieces))
            pieces = []
    assert not pieces, "The routers saw something other than the row's tokens."
    return layers


def for_each_token(router_logits: list[Tensor], layout: Layout) -> list[Tensor]:
    """Returns each layer's logits as [attended tokens,experts], with a shared token once for each of its rows."""
    layers = []
    for logits in router_logits:
        logits = logits.flatten(0, -2)
        places = layout.places
        saw_only_distinct_prefixes = layout.mode is Mode.SHARED and len(logits) != layout.tokens.numel()
        if saw_only_distinct_prefixes and layout.tree is not None:
            places = torch.from_numpy(layout.tree.node.ravel())[places]
        layers.append(copies(logits, places))
    return layers
