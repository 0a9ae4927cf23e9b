"""These functions cut the rows of an optimiser step into micro-batches."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ... import trunk
from ..._op import shapes
from .part import Part, Step


def causal_lm_microbatches(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    max_tokens: int,
    attention_mask: Tensor | None = None,
    adv: Tensor | None = None,
    group: Any = None,
    model_inputs: Mapping[str, Any] | None = None,
    keep_together: Tensor | Sequence[int] | None = None,
    sequence_group: Any = None,
) -> list[Tensor]:
    """Cuts the rows of an optimiser step into micro-batches, and keeps rows with a common prefix together.

    Args:
        model: The model as you will pass it to the other functions. How it can be packed decides what a row costs.
        input_ids: [B,L] prompts and responses. They and the masks may still be on the CPU.
        response_mask: [B,L], or [B,T] for the last T tokens: 1 on the tokens to train.
        max_tokens: A micro-batch runs at most this many tokens, unless it is one row that is longer. Padding does not
            count, and a shared prefix counts once.
        attention_mask: [B,L], 0 on padding.
        adv: [B], [B,1] or [B,T] advantages. Rows whose advantage is zero are then left out. Do not pass them if your
            loss has a KL or an entropy term, since those rows then have a gradient too.
        group: A process group, such as `torch.distributed.group.WORLD`. All its ranks then get equally many
            micro-batches. A rank that is short of rows gets empty ones, which the other functions accept.
        model_inputs: As in `causal_lm_tepo_loss`. `model_inputs_of_rows` then gives those of each micro-batch.
        keep_together: [B] integers. Rows with the same number stay in one micro-batch, as those of a DPO pair must,
            even if they exceed `max_tokens`. `adv` then leaves them out only if none of them has an advantage.
        sequence_group: As in `causal_lm_tepo_loss`. `max_tokens` then counts the tokens of each of its ranks.

    Returns:
        One tensor of row indices, on the CPU, for each micro-batch.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask)
    ranks = trunk.Ranks([] if group is None else [group], _device_for(model, input_ids))
    sequences = trunk.SequenceGroup.of(sequence_group)
    plan = _plan(model, batch, max_tokens, adv, ranks, sequences, model_inputs, keep_together, may_borrow=False)
    return [_as_indices(rows) for rows in plan.microbatches[0] if rows or group is not None]


def causal_lm_parts(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    max_tokens: int,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    adv: Tensor | None = None,
    group: Any = None,
    model_inputs: Mapping[str, Any] | None = None,
    keep_together: Tensor | Sequence[int] | None = None,
    sequence_group: Any = None,
) -> Iterator[Part]:
    """Yields the parts of one optimiser step. They are micro-batches that also share prefixes with each other.

    Run each part's backward pass before you take the next part, and move the weights only after the last one. Until
    then the gradient is incomplete. Called without a graph, this plans for passes that have none.

    The arguments are those of `causal_lm_microbatches`, and `position_ids`. A prefix that a part borrows does not count
    in its `max_tokens`. Without a `group`, the ranks that shard the model get equally many parts.
    """
    batch = trunk.Batch(input_ids, response_mask, attention_mask, position_ids)
    device = _device_for(model, input_ids)
    ranks = trunk.Ranks.that_shard(model, device) if group is None else trunk.Ranks([group], device)
    sequences = trunk.SequenceGroup.of(sequence_group)
    plan = _plan(model, batch, max_tokens, adv, ranks, sequences, model_inputs, keep_together, may_borrow=True)
    if sequences is not None:
        meeting_in_the_tower = trunk.prepare(model, device).ranks_that_meet_in_the_tower()
        sequences = sequences._replace(step_has_images=meeting_in_the_tower.any(batch.has_images))
    if not torch.is_grad_enabled():
        plan = plan.backwards()

    (microbatches,), (itinerary,) = plan.microbatches, plan.itineraries
    if not any(microbatches) and group is None and not ranks.groups:
        microbatches = []
    return _parts(Step(model, batch, device, sequences), microbatches, itinerary)


def _parts(step: Step, microbatches: list[list[int]], itinerary: trunk.Itinerary) -> Iterator[Part]:
    for number, (rows, stop) in enumerate(trunk.with_stops(microbatches, itinerary)):
        yield Part(step, _as_indices(rows), number == len(microbatches) - 1, stop)


def _device_for(model: nn.Module, input_ids: Tensor) -> torch.device:
    return next(model.parameters()).device if input_ids.is_cpu else input_ids.device


def _as_indices(rows: list[int]) -> Tensor:
    return torch.tensor(rows, dtype=torch.long, device="cpu")


def _plan(
    model: nn.Module,
    batch: trunk.Batch,
    max_tokens: int,
    adv: Tensor | None,
    ranks: trunk.Ranks,
    sequences: trunk.SequenceGroup | None,
    model_inputs: Mapping[str, Any] | None,
    keep_together: Tensor | Sequence[int] | None,
    may_borrow: bool,
) -> trunk.StepPlan:
    if shapes.number("max_tokens", max_tokens) < 1:
        raise ValueError(f"max_tokens is {max_tokens}, but must be at least 1.")
    bundles = None if keep_together is None else _checked_bundles(keep_together, len(batch.all_rows))
    batch.read_media(trunk.config_of(model), model_inputs)
    _refuse_what_cannot_be_split(batch.media)
    has_advantage = batch.all_rows if adv is None else batch.rows_with_an_advantage(adv)
    prepared = trunk.prepare(model, ranks.device)
    if sequences is not None:
        waiting = trunk.Ranks([*ranks.groups, *prepared.ranks.groups], ranks.device)
        sequences.require_the_same([*trunk.contents_of(batch), has_advantage, bundles, max_tokens], waiting)
        max_tokens *= sequences.size
    return trunk.plan_for(prepared, batch, has_advantage, bundles, max_tokens, ranks, may_borrow)


def _checked_bundles(keep_together: Tensor | Sequence[int], rows: int) -> list[int]:
    numbers = torch.as_tensor(keep_together, device="cpu")
    if numbers.shape != (rows,):
        raise ValueError(f"keep_together is {shapes.shape(numbers)}, but must be [{rows}], with a number for each row.")
    if rows and (numbers.is_floating_point() or numbers.dtype == torch.bool):
        raise TypeError(f"keep_together is {numbers.dtype}, but must hold integers; give each pair its own number.")
    return list(numbers.tolist())


def model_inputs_of_rows(
    model: nn.Module, input_ids: Tensor, model_inputs: Mapping[str, Any] | None, rows: Tensor
) -> dict[str, Tensor]:
    """Returns the `model_inputs` that go with `input_ids[rows]`, given those of the whole batch.

    Indexing would not do, since `pixel_values` has an entry for each image or patch, and not for each row.
    """
    media = trunk.read_media_once(trunk.config_of(model), input_ids, model_inputs)
    _refuse_what_cannot_be_split(media)
    indices = torch.arange(len(input_ids), device="cpu")[torch.as_tensor(rows).cpu()].tolist()
    return {} if media is None else media.take(indices).all_inputs(input_ids.device)


def _refuse_what_cannot_be_split(media: trunk.Media | None) -> None:
    if media is not None and media.reason:
        raise ValueError(
            f"model_inputs cannot be cut into micro-batches, since {media.reason}. Run the processor on each "
            "micro-batch's rows instead."
        )
