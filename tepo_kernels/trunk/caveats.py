"""These checks tell a caller about batches whose result may not be the one that they expect."""

from typing import Any

from .batch import Batch
from .images.media import runs
from .images.splitting import placeholder_ids
from .model.prepared import PreparedModel
from .plan.mode import Mode

_WINDOW_SETTINGS = ("sliding_window", "attention_chunk_size", "window_size")

# A processor puts one of these marks before an image, a video or a sound. Without one, it makes this many placeholders.
_START_MARKS = ("vision_start_token_id", "boi_token_id", "image_start_token_id", "boa_token_id")
_FEWEST_PLACEHOLDERS = 16


def _shortest_window(config: Any) -> float:
    layer_types = getattr(config, "layer_types", None)
    if layer_types and set(layer_types) == {"full_attention"}:
        return float("inf")
    sizes = [getattr(config, name, None) for name in _WINDOW_SETTINGS]
    return min((size for size in sizes if isinstance(size, int) and size > 0), default=float("inf"))


def padding_that_matters(model: PreparedModel, batch: Batch) -> str | None:
    """Returns "inside" or "before" if the batch has padding there that changes the model's own padded pass."""
    config = model.lm.text_config
    attended = batch.attended
    width = attended.shape[1]
    starts_after_padding = (attended[:, 1:] & ~attended[:, :-1]).sum(1)
    is_left_padded = ~attended[:, 0] & (starts_after_padding > 0)
    has_holes = starts_after_padding > is_left_padded

    # Llama-4 scales its attention by a token's column, from this column on.
    counts_columns = getattr(config, "attn_temperature_tuning", False) and width >= config.floor_scale
    if has_holes.any() and (model.holes_matter or counts_columns or width > _shortest_window(config)):
        return "inside"
    if is_left_padded.any() and (model.left_padding_matters or counts_columns):
        return "before"
    return None


def warn_of_padding(model: PreparedModel, where: str | None) -> None:
    """We give each row's result without its padding, as its sampler did. Some models' padded pass gives another."""
    if where:
        model.notices.warn(
            f"The padding {where} a row changes this model's padded pass, but not these results, which are those of "
            "each unpadded row. An old_logp from a padded pass would give a wrong ratio; take it from "
            "causal_lm_logprobs.",
            UserWarning,
        )


def depends_on_the_width(model: PreparedModel, batch: Batch) -> bool:
    """Doge keeps each token's best keys, and breaks ties among them in a way that depends on the width of its input."""
    kept_keys = getattr(model.lm.text_config, "keep_window_size", None)
    return isinstance(kept_keys, int) and batch.input_ids.shape[1] > kept_keys


def why_all_rows_must_run(model: PreparedModel, batch: Batch) -> str | None:
    """Returns what forbids packing this one batch, if anything does, and warns of it."""
    reason = None if batch.media is None else batch.media.reason
    if batch.has_images and not batch.can_be_rearranged:
        reason = "it has position_ids or an attention_mask that only the model can read"
    if depends_on_the_width(model, batch):
        reason = "the model's results depend on the width of a batch that is wider than keep_window_size"

    if reason and model.skips_rows:
        model.notices.warn(f"The trunk cannot be packed for this batch, since {reason}. pack=False silences this.")
    return reason


def warn_if_samples_are_packed(model: PreparedModel, batch: Batch) -> None:
    """transformers keeps packed samples apart only in attention, and only if it is given no attention mask."""
    has_only_attention = model.mode is Mode.FLAT and not model.lm.modules_with_mixers
    if batch.cpu_positions is None or (has_only_attention and batch.attention_mask is None):
        return
    positions = batch.cpu_positions.expand(batch.attended.shape)
    restarts = (positions[:, 1:] <= positions[:, :-1]) & batch.attended[:, 1:] & batch.attended[:, :-1]
    if restarts.any():
        reason = "an attention_mask is given" if has_only_attention else model.reason or "it has more than attention"
        model.notices.warn(
            "The position_ids restart within a row, as if it held several samples. Each may see the ones before it, "
            f"as in the model's own pass, since {reason}. Pass each sample as a row of its own; it costs nothing.",
            UserWarning,
        )


def refuse_media_placeholders(model: PreparedModel, batch: Batch) -> None:
    """Raises if a prompt holds the tokens that stand for an image, a video or a sound, but no content was given.

    A policy may sample such a token, which is then plain text, in later turns too. So this looks only for the form that
    a processor gives them, which is a run behind the model's start mark, or as long a run as an image has.
    """
    config = model.lm.inner.config
    if config is model.lm.text_config or (batch.media is not None and batch.media.reason):
        return
    context = batch.tree_ids.where(batch.attended & ~batch.scored(batch.all_rows), -1).numpy()
    marks = {getattr(config, name, None) for name in _START_MARKS}
    fewest = getattr(config, "image_seq_length", None) or _FEWEST_PLACEHOLDERS
    for medium, token in placeholder_ids(config).items():
        for row, start, stop in runs(context == token):
            follows_a_mark = start > 0 and int(context[row, start - 1]) in marks
            if stop - start >= (2 if follows_a_mark else fewest):
                raise ValueError(
                    f"input_ids holds the model's {medium}_token_id ({token}), but no {medium} came with it. Pass the "
                    "processor's other outputs as model_inputs."
                )
