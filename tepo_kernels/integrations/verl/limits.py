"""This module finds the settings and the batches that we leave to verl's own engine."""

from typing import Any

import torch
from tensordict import TensorDict
from verl.utils import tensordict_utils as tu

from ... import trunk
from . import images, internals, losses
from .exchange import DataParallelRanks
from .rows import split


def why_not_ours(engine: Any, data: TensorDict, loss_function: Any, ranks: DataParallelRanks) -> str | None:
    """Names what keeps us from running this call, or returns None. All ranks get the same answer."""
    if internals.uses_quantisation_aware_training(engine):
        return "quantisation-aware training"
    found = _reason_in_batch(data, loss_function) or _reason_in_rows(data, engine.module)
    if engine.ulysses_sequence_parallel_size > 1:
        found = found or _reason_under_ulysses(data)
    gathered = ranks.gather((found, temperatures(data)))
    all_temperatures: set[float] = set()
    for found, own_temperatures in gathered:
        if found:
            return found
        all_temperatures |= own_temperatures
    return "a temperature for each row" if len(all_temperatures) > 1 else None


def why_not_this_mode(mode: trunk.Mode, under_ulysses: bool) -> str | None:
    if not mode.shares_prefixes:
        return "a model whose prefixes cannot be shared"
    return (
        "a model under Ulysses that cannot run one flat row" if under_ulysses and mode is not trunk.Mode.FLAT else None
    )


def temperatures(data: TensorDict) -> set[float]:
    return set(torch.as_tensor(data["temperature"], dtype=torch.float64).flatten().tolist())


def _reason_under_ulysses(data: TensorDict) -> str | None:
    """We would run the whole of such a batch on each rank of the group."""
    has_images = any(
        name.startswith("pixel_values") for inputs in images.inputs_of_each_row(data) for name in inputs or ()
    )
    return "an image under Ulysses" if has_images else None


def _reason_in_batch(data: TensorDict, loss_function: Any) -> str | None:
    if tu.get_non_tensor_data(data, "calculate_sum_pi_squared", False):
        return "calculate_sum_pi_squared"
    if not losses.is_known(loss_function):
        function = getattr(loss_function, "func", loss_function)
        name = getattr(function, "__name__", repr(loss_function))
        return "distillation other than forward_kl_topk" if "distillation" in name else f"the loss function {name}"
    if not all(name in data for name in ("prompts", "responses", "response_mask")):
        return "a batch without prompts, responses and a response_mask"
    if tu.get_non_tensor_data(data, "force_group_size", 1) != 1:
        return "force_group_size"
    return None


def _reason_in_rows(data: TensorDict, model: Any) -> str | None:
    """We number the tokens ourselves, so verl's positions must be the same as ours."""
    config = trunk.config_of(model)
    rows = zip(split(data["input_ids"]), data["position_ids"].unbind(), images.inputs_of_each_row(data), strict=True)
    lm = None
    for ids, positions, inputs in rows:
        media = images.media_of_a_row(config, ids, inputs)
        if media is not None and media.reason:
            return f"a row of which {media.reason}"

        expected = torch.arange(len(ids))
        if media is not None and positions.dim() > 1:
            lm = lm or trunk.LanguageModel(model)
            axes = trunk.positions_on_several_axes(lm, torch.tensor(ids)[None], expected[None] >= 0, media)
            if axes is not None:  # The last three are time, height and width.
                positions = positions[-3:]
                expected = axes[-3:, 0]
        if (positions.cpu() != expected).any():
            return "position_ids that do not count a row's tokens"
    return None
