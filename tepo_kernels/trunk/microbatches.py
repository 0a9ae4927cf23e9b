"""This module cuts a caller's own batch into micro-batches."""

from torch import Tensor

from .batch import Batch
from .images import tower
from .model.prepared import PreparedModel
from .parts.planning import keeping_for, rows_to_plan
from .plan.shares import MaxTokens
from .plan.step import StepPlan, ZeroAdvantage, plan_step
from .ranks import Ranks


def plan_for(
    model: PreparedModel,
    batch: Batch,
    has_advantage: Tensor,
    bundles: list[int] | None,
    max_tokens: float,
    ranks: Ranks,
    may_borrow: bool,
) -> StepPlan:
    """Leaves out the bundles in which no row has an advantage. All the ranks get equally many micro-batches."""
    keeping = keeping_for(model, batch, ranks.device)

    has_an_image = [False] * len(has_advantage)
    for image in batch.media.images if batch.media else ():
        has_an_image[image.row] = True
    needed = with_a_row_for_the_tower(model, has_advantage.tolist(), has_an_image)
    if bundles is not None:
        needed_bundles = {bundle for bundle, is_needed in zip(bundles, needed, strict=True) if is_needed}
        needed = [bundle in needed_bundles for bundle in bundles]

    return plan_step(
        rows_to_plan(model, batch, needed, bundles),
        model.mode_for(batch.has_images),
        MaxTokens(max_tokens),
        ZeroAdvantage.SKIP,
        agree_on_count=ranks.largest,
        keeping=keeping if may_borrow else None,
    )


def with_a_row_for_the_tower(model: PreparedModel, needed: list[bool], has_an_image: list[bool]) -> list[bool]:
    """Adds a row with an image if only text is needed, so that the tower gets zeros, as in the model's own pass."""
    rows_with_an_image = [row for row, has_one in enumerate(has_an_image) if has_one]
    if not rows_with_an_image or not any(needed) or any(needed[row] for row in rows_with_an_image):
        return needed
    if not tower.trained_parameters(model.lm):
        return needed
    return [is_needed or row == rows_with_an_image[0] for row, is_needed in enumerate(needed)]
