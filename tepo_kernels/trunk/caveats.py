"""These checks tell a caller about batches whose result may not be the one that they expect."""

from typing import Any

import torch

from .batch import Batch
from .model.prepared import PreparedModel
from .plan.mode import Mode

_WINDOW_SETTINGS = ("sliding_window", "attention_chunk_size", "window_size")
_PLACEHOLDER_SETTINGS = ("image_token_id", "video_token_id", "audio_token_id")


def _shortest_window(config: Any) -> float:
    layer_types = getattr(config, "layer_types", None)
    if layer_types and set(layer_types) == {"full_attention"}:
        return float("inf")
    sizes = [getattr(config, name, None) for name in _WINDOW_SETTINGS]
    return min((size for size in sizes if isinstance(size, int) and size > 0), default=float("inf"))


def warn_if_padding_matters(model: PreparedModel, batch: Batch) -> None:
    """We give each row's result without its padding, as its sampler did. Some models' padded pass gives another."""
    config = model.lm.text_config
    attended = batch.attended
    width = attended.shape[1]
    starts_after_padding = (attended[:, 1:] & ~attended[:, :-1]).sum(1)
    is_left_padded = ~attended[:, 0] & (starts_after_padding > 0)
    has_holes = starts_after_padding > is_left_padded

    # Llama-4 scales its attention by a token's column, from this column on.
    counts_columns = getattr(config, "attn_temperature_tuning", False) and width >= config.floor_scale
    if has_holes.any() and (model.holes_matter or counts_columns or width > _shortest_window(config)):
        where = "inside"
    elif is_left_padded.any() and (model.left_padding_matters or counts_columns):
        where = "before"
    else:
        return
    model.warn_once(
        f"The padding {where} a row changes this model's padded pass, but not these results, which are those of each "
        "unpadded row. An old_logp from a padded pass would give a wrong ratio; take it from causal_lm_logprobs."
    )


def must_run_as_it_is(model: PreparedModel, batch: Batch) -> bool:
    """Says whether something about this one batch forbids packing it, and warns if the caller may not expect that."""
    cause = batch.media and batch.media.obstacle
    if batch.has_images and not batch.can_be_rearranged:
        cause = "it has position_ids or an attention_mask that only the model can read"

    # Doge keeps each token's best keys, and breaks ties among them in a way that depends on the width of its input.
    kept_keys = getattr(model.lm.text_config, "keep_window_size", None)
    if isinstance(kept_keys, int) and batch.input_ids.shape[1] > kept_keys:
        cause = "the model's results depend on the width of a batch that is wider than keep_window_size"

    if cause:
        model.warn_once(f"The trunk cannot be packed for this batch, since {cause}. pack=False silences this.")
    return bool(cause) or not batch.can_be_rearranged


def warn_if_samples_are_packed(model: PreparedModel, batch: Batch) -> None:
    """transformers keeps packed samples apart only in attention, and only if it is given no attention mask."""
    has_only_attention = model.mode is Mode.FLAT and not model.lm.modules_with_mixers
    if batch.cpu_positions is None or (has_only_attention and batch.attention_mask is None):
        return
    positions = batch.cpu_positions.expand(batch.attended.shape)
    restarts = (positions[:, 1:] <= positions[:, :-1]) & batch.attended[:, 1:] & batch.attended[:, :-1]
    if restarts.any():
        cause = "an attention_mask is given" if has_only_attention else model.reason or "it has more than attention"
        model.warn_once(
            "The position_ids restart within a row, as if it held several samples. Each may see the ones before it, "
            f"as in the model's own pass, since {cause}. Pass each sample as a row of its own; it costs nothing."
        )


def refuse_media_placeholders(model: PreparedModel, batch: Batch) -> None:
    """Raises if a prompt holds the tokens that stand for an image, a video or a sound, but no content was given.

    A policy may sample such a token, and it is then plain text. So the trained tokens are not checked.
    """
    config = model.lm.inner.config
    if config is model.lm.text_config or (batch.media is not None and batch.media.obstacle):
        return
    context = batch.tree_ids[batch.attended & ~batch.scored(batch.all_rows)]
    for name in _PLACEHOLDER_SETTINGS:
        token = getattr(config, name, None)
        if isinstance(token, int) and torch.any(context == token):
            medium = name.partition("_")[0]
            raise ValueError(
                f"input_ids holds the model's {name} ({token}), but no {medium} came with it. Pass the processor's "
                "other outputs as model_inputs."
            )
