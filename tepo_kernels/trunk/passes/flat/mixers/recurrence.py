"""This module runs any recurrence on a tree, given a kernel that takes an initial state and returns its final one.

The tree is cut at its forks into *stretches*. All stretches with equally many forks above them form a *level*, and run
in one call, each from the final state of its parent. Gradients flow back through those states.

If the tree has earlier tokens, the first level starts from the states that those handed on.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....._op.transfers import upload, upload_together
from ....plan.costs import MAX_PADDED_RATIO
from ....plan.tree import Tree
from ...copies import copies
from ..row import FlatRow
from ..segments import Reach
from .checks import check_shape

# A token needs only the state of the token before it.
_PARENT = Reach(window=2)


class _Stretch(NamedTuple):
    start: int  # in the flat row
    length: int
    parent: int | None  # the place in the flat row of the token before this stretch


class Call(NamedTuple):
    """Describes one call of the kernel, whose inputs are [rows,width,...]."""

    rows: int
    width: int
    parents: Tensor | None  # for each stretch: its parent among the final states of the level above
    needs_final_states: bool
    offsets: Tensor | None  # where each stretch starts, if they lie end to end in one row
    offsets_on_the_cpu: Tensor | None


class _Schedule(NamedTuple):
    levels: list[list[Call]]
    sources: Tensor  # for each input of all calls, in their order: its place in the flat row
    padding: Tensor  # the inputs that are padding
    results: Tensor  # for each token of the flat row: its place among the outputs of all calls
    needed_later: Tensor  # for each state that a later piece needs: its place among the final states of all levels


# It takes a call, that call's inputs and its initial states. It returns the output and the final states.
Kernel = Callable[[Call, dict[str, Tensor], Tensor | None], tuple[Tensor, Tensor | None]]


def _levels(tree: Tree) -> list[list[_Stretch]]:
    """Returns the stretches of each level, longest first."""
    parent_of_start = {}
    for row, start, _ in tree.branches:
        parent_of_start[int(tree.node[row, start])] = int(tree.node[row, start - 1]) if start else None
    forks = [parent for parent in parent_of_start.values() if parent is not None and parent >= 0]
    after_a_fork = {fork + 1 for fork in [*forks, *tree.needed_later.tolist()]}
    edges = sorted({*parent_of_start, *after_a_fork, len(tree.first)})

    levels: list[list[_Stretch]] = []
    level_of_last_token: dict[int, int] = {}
    for start, stop in itertools.pairwise(edges):
        parent = parent_of_start.get(start, start - 1)
        level = 0 if parent is None or parent < 0 else level_of_last_token[parent] + 1
        level_of_last_token[stop - 1] = level
        if level == len(levels):
            levels.append([])
        levels[level].append(_Stretch(start, stop - start, parent))
    return [sorted(level, key=lambda stretch: -stretch.length) for level in levels]


def _padded_batches(level: list[_Stretch], max_tokens: int) -> Iterator[list[_Stretch]]:
    """Yields the whole level, unless one long stretch among many short ones would make it mostly padding."""
    first = 0
    while first < len(level):
        rows = max_tokens // level[first].length
        yield level[first : first + rows]
        first += rows


def _schedule(tree: Tree, end_to_end: bool, device: torch.device) -> _Schedule:
    levels = _levels(tree)
    calls: list[list[Call]] = []
    sources = []
    is_padding = []

    # This is for the level above. Above the first lie the states of the earlier tokens, and then a state of zeros.
    state_of_last_token = {place: index for index, place in enumerate([*range(-tree.earlier, 0), None])}

    for depth, level in enumerate(levels):
        calls.append([])
        for batch in [level] if end_to_end else _padded_batches(level, MAX_PADDED_RATIO * len(tree.first)):
            for stretch in batch:
                # Padding repeats a stretch's last token, so not even a NaN crosses from another.
                steps = np.arange(stretch.length if end_to_end else batch[0].length)
                sources.append(stretch.start + steps.clip(max=stretch.length - 1))
                is_padding.append(steps >= stretch.length)

            parents = None
            if depth or tree.earlier:
                parents = upload([state_of_last_token[stretch.parent] for stretch in batch], device)
            needs_final_states = depth < len(levels) - 1 or len(tree.needed_later) > 0
            call = Call(len(batch), batch[0].length, parents, needs_final_states, None, None)
            if end_to_end:
                offsets = torch.tensor([0, *itertools.accumulate(stretch.length for stretch in batch)], device="cpu")
                call = call._replace(
                    rows=1, width=int(offsets[-1]), offsets=upload(offsets, device), offsets_on_the_cpu=offsets
                )
            calls[-1].append(call)
        state_of_last_token = {stretch.start + stretch.length - 1: index for index, stretch in enumerate(level)}

    all_sources = np.concatenate(sources)
    padding = np.concatenate(is_padding)
    real = np.flatnonzero(~padding)
    results = real[all_sources[real].argsort()]

    last_tokens = [stretch.start + stretch.length - 1 for level in levels for stretch in level]
    needed_later = [last_tokens.index(place) for place in tree.needed_later.tolist()]
    return _Schedule(calls, *upload_together([all_sources, np.flatnonzero(padding), results, needed_later], device))


def run_on_the_tree(
    row: FlatRow,
    kernel: Kernel,
    inputs: dict[str, Tensor],
    gates: tuple[str, ...],
    end_to_end: bool = False,
    weights: tuple[Tensor, ...] = (),
) -> Tensor:
    """Returns the recurrence's output for the flat row. That and the inputs are [1,tokens,...].

    Args:
        row: The flat row.
        kernel: Runs one call.
        inputs: Every input that has an entry for each token.
        gates: The names of the inputs that make a token leave the state as it is, if they are all 0.
        end_to_end: The kernel takes sequences of different lengths in one row, so no padding is needed.
        weights: The kernel's other inputs on which its states depend.
    """
    for tensor in inputs.values():
        check_shape(row, *tensor.shape[:2])
    own_tokens = [tensor.squeeze(0) for tensor in inputs.values()]
    inputs = dict(zip(inputs, row.exchange.to_heads(row.length, *own_tokens), strict=True))
    schedule = row.plan(_schedule, _PARENT, end_to_end, inputs[gates[0]].device)
    sizes = [call.rows * call.width for level in schedule.levels for call in level]

    # Each input is gathered once for all calls. The backward of a gather for each call would cost a whole row each.
    parts = {}
    for name, tensor in inputs.items():
        gathered = tensor.index_select(0, schedule.sources)
        if name in gates:
            gathered.index_fill_(0, schedule.padding, 0)
        parts[name] = iter(gathered.split(sizes))

    outputs = []
    earlier_states = row.receive(_PARENT, [*inputs.values(), *weights])
    states_above = torch.cat([*earlier_states, torch.zeros_like(earlier_states[0][:1])]) if earlier_states else None
    all_final_states = []
    for level in schedule.levels:
        final_states = []
        for call in level:
            call_inputs = {name: next(part).unflatten(0, (call.rows, call.width)) for name, part in parts.items()}
            initial_states = (
                None if states_above is None or call.parents is None else copies(states_above, call.parents)
            )
            output, states = kernel(call, call_inputs, initial_states)
            outputs.append(output.flatten(0, 1))
            if call.needs_final_states and states is not None:
                final_states.append(states)
        states_above = torch.cat(final_states) if final_states else None
        all_final_states += final_states if len(schedule.needed_later) else []

    def states_needed_later() -> Tensor:
        return copies(torch.cat(all_final_states), schedule.needed_later)

    output = row.hand_on(_PARENT, states_needed_later, torch.cat(outputs).index_select(0, schedule.results))
    return row.exchange.to_tokens(output)[None]
