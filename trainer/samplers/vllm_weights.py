"""This module hands a transformers model's weights to vLLM, which knows them by their names in a checkpoint."""

from typing import Any

from transformers.core_model_loading import revert_weight_conversion

from tepo_kernels.trunk import replaced

from .. import models
from ..errors import UserError
from .base import Weights


def as_in_a_checkpoint(model: Any, weights: Weights) -> Weights:
    """Undoes the renaming and fusing that transformers does on loading, a layer at a time."""
    for layer in models.by_layer(weights):
        yield from revert_weight_conversion(model, layer).items()


def push(engine: Any, weights: Weights) -> None:
    """vLLM only logs a weight that it did not get, although sleep has discarded it."""
    (model,) = engine.apply_model(lambda model: model)
    load = model.load_weights
    missing = {name for name, _ in model.named_parameters()}

    def noting(weights: Weights) -> Any:
        loaded = load(weights)
        missing.difference_update(set(missing) if loaded is None else loaded)  # A few models do not tell.
        return loaded

    try:
        with replaced(vars(model), "load_weights", noting):
            engine.collective_rpc("reload_weights", kwargs={"weights_iterator": iter(weights)})
    except (KeyError, ValueError) as error:
        raise UserError(f"vLLM refuses the trainer's weights ({str(error)[:300]}); set sampler=transformers.") from None
    if missing:
        raise UserError(
            f"vLLM did not get {len(missing)} of its weights, such as {min(missing)}; set sampler=transformers."
        )


def repack_on_cpu(model: Any) -> None:
    """The CPU build multiplies by packed forms of a tied head and of experts, which reloading does not renew."""
    if getattr(getattr(model, "config", None), "tie_word_embeddings", False):
        model.lm_head.quant_method.process_weights_after_loading(model.lm_head)
    for layer in model.modules():
        kernel = getattr(getattr(layer, "quant_method", None), "moe_kernel", None)
        if kernel:
            kernel.fused_experts.process_weights_after_loading(layer)
