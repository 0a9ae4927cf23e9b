"""This module describes a model and its rows to the planner, so that micro-batches borrow only where that is exact."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import arrange
from ..batch import Batch
from ..images.trial import confirm_images
from ..model.prepared import PreparedModel
from ..plan.borrowing import Keeping
from ..plan.mode import Mode
from ..plan.step import RowToPlan
from ..positions.numbering import Numbering
from ..trials.modes import confirm


def keeping_for(model: PreparedModel, batch: Batch, device: torch.device) -> Keeping | None:
    """Tries the model on these rows, since its mode must not change once a prefix has been borrowed.

    The ranks that shard the model must all call this together.
    """
    confirm(model, batch.cpu_ids, batch.attended, device)
    confirm_images(model, batch, model.ranks, device)
    return model.keeping if model.mode_for(batch.has_images) is Mode.FLAT else None


def borrowable_tokens(first_trained: int, image_columns: Iterable[np.ndarray] = ()) -> int:
    """Returns a row's `borrowable`. Its columns are counted without its padding, and its images are in order."""
    length = max(first_trained - 1, 0)
    for columns in reversed(list(image_columns)):
        if columns[0] <= length <= columns[-1]:
            length = max(int(columns[0]) - 1, 0)  # That is inside the image before it if the two touch.
    return length


def row_of_text(
    ids: Sequence[int] | np.ndarray, first_trained: int, mode: Mode, rotary_group: Callable[[int], int]
) -> RowToPlan:
    """Describes a row that has no padding and no image, and whose last token is trained."""
    needed = ids if mode is Mode.WHOLE else ids[:-1]  # The last token predicts nothing.
    return RowToPlan(needed, rotary_group=rotary_group(len(ids)), borrowable=borrowable_tokens(first_trained))


def rows_to_plan(
    model: PreparedModel, batch: Batch, has_advantage: Sequence[bool], bundles: Sequence[int] | None = None
) -> list[RowToPlan]:
    """Returns the rows as `plan_step` takes them, each with the tokens that it would send through the model.

    Those are its attended tokens before its last trained one, or all its columns if the batch runs whole.
    """
    scored = batch.scored(batch.all_rows)
    needed = torch.ones_like(batch.attended)
    if model.mode_for(batch.has_images) is not Mode.WHOLE:
        needed = batch.attended & (scored.cumsum(1) < scored.sum(1, keepdim=True))

    keys = arrange.keys_of_a_flat_row(model, batch)
    borrowable = [0] * len(needed) if keys is None else _borrowable_of_each_row(batch, scored)
    tokens = batch.tree_ids.numpy() if keys is None else keys
    groups = Numbering(model, batch).rotary_groups or [0] * len(needed)
    bundle_of: Sequence[int | None] = [None] * len(needed) if bundles is None else bundles
    return [
        RowToPlan(tokens[row][keep], has_advantage[row], groups[row], borrowable[row], bundle_of[row])
        for row, keep in enumerate(needed.numpy())
    ]


def _borrowable_of_each_row(batch: Batch, scored: Tensor) -> list[int]:
    before_the_first = (batch.attended & (scored.cumsum(1) == 0)).sum(1) * scored.any(1)
    images_of_row: dict[int, list[np.ndarray]] = {}
    for image in batch.media.images if batch.media else ():
        columns_without_padding = batch.attended[image.row].cumsum(0).numpy() - 1
        images_of_row.setdefault(image.row, []).append(columns_without_padding[image.columns])
    return [borrowable_tokens(first, images_of_row.get(row, ())) for row, first in enumerate(before_the_first.tolist())]
