"""This trial finds the fastest mode in which a model gives its own log-probs for rows with images.

It runs when the first image comes, since only a caller's processor knows how to make one for this model.
"""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .. import arrange
from ..batch import Batch
from ..heads import HeadOptions, LogprobsHead
from ..model.prepared import PreparedModel
from ..plan.mode import Mode
from ..ranks import Ranks
from ..running import forward
from ..trials import sandbox, trial
from ..trials.rounding import RoundingNoise
from . import ImageSample, Media


@torch.compiler.disable
def confirm_images(model: PreparedModel, batch: Batch, ranks: Ranks, device: torch.device) -> None:
    """Sets the model's `image_sample` and `image_mode`, once one of these ranks has a batch with an image."""
    if not model.lm.takes_images or not model.skips_rows:
        return
    if not ranks.any(model.image_mode is None) or not ranks.any(batch.has_images):
        return
    model.image_sample = ranks.first(ImageSample.of(batch.media, batch.cpu_ids, batch.attended))

    outer = model.lm.outer
    with model.lock, sandbox.sandbox(outer, device), sandbox.evaluation_mode(outer):
        mode, reason = _fastest_mode(model, _made_up_batch(model, device))
    if reason is not None:
        model.fall_back_for_images(mode, reason)
    model.image_mode = mode


def _made_up_batch(model: PreparedModel, device: torch.device) -> Batch:
    """Two rows share the image and differ after it. The third has other pixels, and the fourth has only text."""
    sample = model.image_sample
    assert sample is not None
    first, _, second, third, _ = trial.made_up_rows(model.lm)
    rows = [sample.ids + first, sample.ids + second, sample.ids + first, third]

    pixels = sample.inputs["pixel_values"]
    other_image = sample.in_row(2)._replace(inputs=sample.inputs | {"pixel_values": (1 - pixels).flip(-1)})
    ids = pad_sequence([torch.tensor(row, device="cpu") for row in rows], batch_first=True, padding_value=-1)
    media = Media(ids.shape, [sample.in_row(0), sample.in_row(1), other_image], sample.token_types)

    attended = ids >= 0
    is_scored = attended & (torch.arange(ids.shape[1], device="cpu") >= len(sample.ids))
    is_scored[-1, 1:] = attended[-1, 1:]
    ids = ids.where(attended, model.lm.padding_id)
    return Batch(ids.to(device), is_scored.to(device), attended.to(device, torch.long), media=media)


def _logprobs(model: PreparedModel, batch: Batch, mode: Mode) -> tuple[Tensor, str | None]:
    """Returns [B,L] log-probs with NaN where none is scored, and the reason if the pass refused."""
    scored = batch.scored(batch.all_rows)
    request = arrange.request_for(model, batch, scored, None, mode)
    with sandbox.buffers_restored(model.lm.inner):
        outcome = forward.run_with_all_ranks(model, request, LogprobsHead(batch.cpu_ids[scored], HeadOptions()))
    logp = torch.full(scored.shape, torch.nan, dtype=torch.float32, device="cpu")
    if outcome.reason is None:
        logp[scored] = outcome.value.logp.float().cpu()
    return logp, outcome.reason


def _fastest_mode(model: PreparedModel, batch: Batch) -> tuple[Mode, str | None]:
    """Returns the mode, and the reason if it is slower than that of text."""
    first_reason = None
    try:
        truth, _ = _logprobs(model, batch, Mode.WHOLE)
        with RoundingNoise(model.lm).added():
            noisy, _ = _logprobs(model, batch, Mode.WHOLE)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # If the caller's inputs are at fault, the real pass says so.
        return Mode.WHOLE, trial.failure(model, error)

    for mode in dict.fromkeys([model.mode, Mode.PADDED]):
        try:
            found, reason = _logprobs(model, batch, mode)
            if reason is None and trial.distance(found, truth) > trial.tolerance(noisy, truth):
                reason = "rearranging rows with images changes its log-probs"
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            reason = trial.failure(model, error)
        reason = model.ranks.any_reason(reason)
        if reason is None:
            return mode, first_reason
        first_reason = first_reason or reason
    return Mode.WHOLE, first_reason
