"""This module cuts a caller's own batch into micro-batches."""

import torch
from torch import Tensor, nn

from .batch import Batch
from .images import tower
from .images.trial import confirm_images
from .model.cache import prepare
from .model.prepared import PreparedModel
from .plan.step import MaxTokens, ZeroAdvantage, plan_step
from .positions.numbering import Numbering
from .ranks import Ranks
from .trials.modes import confirm


def microbatches_of(
    model: nn.Module, batch: Batch, has_advantage: Tensor, max_tokens: float, ranks: Ranks
) -> list[list[int]]:
    """Returns the rows of each micro-batch, without those that have no advantage. All the ranks get equally many."""
    device = ranks.device
    prepared = prepare(model, device)
    confirm(prepared, batch.cpu_ids, batch.attended, device)
    confirm_images(prepared, batch, prepared.ranks, device)
    mode = prepared.mode_for(batch.has_images)

    has_an_image = [False] * len(has_advantage)
    for image in batch.media.images if batch.media else ():
        has_an_image[image.row] = True
    needed = with_a_row_for_the_tower(prepared, has_advantage.tolist(), has_an_image)

    rows = batch.rows_to_plan(mode, torch.tensor(needed, device="cpu"), Numbering(prepared, batch).rotary_groups)
    plan = plan_step(rows, mode, MaxTokens(max_tokens), ZeroAdvantage.SKIP, agree_on_count=ranks.largest)
    return plan.microbatches[0]


def with_a_row_for_the_tower(model: PreparedModel, needed: list[bool], has_an_image: list[bool]) -> list[bool]:
    """Adds a row with an image if only text is needed, so that the tower gets zeros, as in the model's own pass."""
    rows_with_an_image = [row for row, has_one in enumerate(has_an_image) if has_one]
    if not rows_with_an_image or not any(needed) or any(needed[row] for row in rows_with_an_image):
        return needed
    if not tower.trained_parameters(model.lm):
        return needed
    return [is_needed or row == rows_with_an_image[0] for row, is_needed in enumerate(needed)]
