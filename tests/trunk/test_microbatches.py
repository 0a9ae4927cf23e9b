"""Rows are assigned to ranks and cut into micro-batches by the tokens that run. No model takes part."""

import itertools
import math
import random
from statistics import fmean
from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tepo_kernels.trunk import Keeping, LikeRows, MaxTokens, Mode, RowToPlan, ZeroAdvantage, plan_step
from tepo_kernels.trunk.plan.costs import SortedRows


def distinct(rows):
    """Counts the nodes of the rows' trie."""
    nodes = {}
    for row in rows:
        node = None
        for token in row.tokens:
            node = nodes.setdefault((node, token), len(nodes))
    return len(nodes)


def tokens_of_a_pass(rows, mode):
    if mode is Mode.SHARED:  # A row that is a prefix of another does not run on its own.
        prefixes = {tuple(row.tokens[:n]) for row in rows for n in range(len(row.tokens))}
        rows = [RowToPlan(tokens) for tokens in {tuple(row.tokens) for row in rows} - prefixes]
    padded = len(rows) * max((len(row.tokens) for row in rows), default=0)
    if mode is Mode.FLAT:
        return distinct(rows)
    if mode is Mode.SHARED:
        return max(min(int(distinct(rows) / 0.9), padded), padded // 4)
    return padded


def groups(count, system=0, prompt=40, median=40, unanimous=0.0):
    """Returns shuffled rows, and the group of each."""
    generator = random.Random(0)
    rows = []
    for group, member in itertools.product(range(count), range(8)):
        length = 1 + int(median * generator.lognormvariate(0, 0.6))
        tokens = [1] * system + [2 + group] * prompt + [member] * length
        rows.append((RowToPlan(tokens, has_advantage=(group * unanimous) % 1 >= unanimous), group))
    generator.shuffle(rows)
    return zip(*rows, strict=True)


ROWS = st.lists(
    st.builds(lambda *fields: RowToPlan(*fields), st.lists(st.integers(0, 1), max_size=9), st.booleans()), max_size=12
)


@given(ROWS, st.sampled_from(Mode), st.sampled_from(ZeroAdvantage), st.integers(1, 30), st.integers(1, 5))
def test_every_row_runs_once_and_each_pass_keeps_the_budget(rows, mode, zero_advantage, budget, world_size):
    plan = plan_step(rows, mode, MaxTokens(budget), zero_advantage, world_size)
    parts = list(itertools.chain(*plan.microbatches))
    expected = [n for n, row in enumerate(rows) if row.has_advantage or zero_advantage is not ZeroAdvantage.SKIP]
    assert sorted(itertools.chain(*parts)) == expected
    assert len(plan.microbatches) == world_size and len(set(map(len, plan.microbatches))) == 1

    has_two_passes = zero_advantage is ZeroAdvantage.SCORE and mode is not Mode.WHOLE
    total = 0
    for part, with_a_graph in itertools.product(parts, (True, False)):
        own = [rows[n] for n in part if (rows[n].has_advantage or not has_two_passes) == with_a_graph]
        assert len(own) == 1 or tokens_of_a_pass(own, mode) <= budget
        total += tokens_of_a_pass(own, mode)
    assert plan.tokens == total


@given(ROWS.filter(len), st.sampled_from(Mode), st.integers(1, 12))
def test_an_agreed_count_is_met_with_no_empty_micro_batch_while_rows_last(rows, mode, size):
    asked = []

    def agree_on_count(count):
        asked.append(count)
        return 7 + len(rows) // size

    (parts,) = plan_step(rows, mode, LikeRows(size), ZeroAdvantage.SCORE, agree_on_count=agree_on_count).microbatches
    assert asked[0] <= math.ceil(len(rows) / size)
    assert len(parts) == 7 + len(rows) // size and sum(map(bool, parts)) == min(len(parts), len(rows))
    assert sorted(itertools.chain(*parts)) == list(range(len(rows)))


@pytest.mark.parametrize("system", [0, 500])
@pytest.mark.parametrize(("count", "budget"), [(24, 2000), (120, 12_000)])
def test_micro_batches_are_full_and_keep_groups_whole(system, count, budget):
    rows, _ = groups(count, system)
    plan = plan_step(rows, Mode.FLAT, MaxTokens(budget + system))
    (parts,) = plan.microbatches
    assert len(parts) <= (distinct(rows) - system) / budget + 2
    assert plan.tokens <= distinct(rows) + (len(parts) - 1) * system + 40


@pytest.mark.parametrize("world_size", [2, 8, 64])
@pytest.mark.parametrize(("each", "system", "unanimous"), [(3, 0, 0), (4, 0, 0), (4, 0, 0.4), (4, 200, 0.4)])
def test_ranks_are_level_and_groups_stay_together(world_size, each, system, unanimous):
    rows, group = groups(world_size * each, system, unanimous=unanimous)
    plan = plan_step(rows, Mode.FLAT, MaxTokens(10**6), ZeroAdvantage.SCORE, world_size)
    shares = [share for (share,) in plan.microbatches]
    together = fmean(sum(group[other] == group[row] for other in share) for share in shares for row in share)
    loads = [distinct([rows[n] for n in share if rows[n].has_advantage]) for share in shares]
    assert together >= 7 and max(loads) <= 1.1 * fmean(loads)


@pytest.mark.parametrize("responses", [(2, 1), (1, 2)])
def test_groups_stay_whole_if_a_cut_would_only_repeat_their_prompts(responses):
    rows = [
        RowToPlan([prompt] * prompt + [row] * length) for prompt in (12, 15) for row, length in enumerate(responses)
    ]
    assert plan_step(rows, Mode.FLAT, MaxTokens(100), world_size=2).tokens == distinct(rows)


def test_one_group_is_cut_rather_than_leave_a_rank_idle():
    rows, _ = groups(1)
    assert all(share for (share,) in plan_step(rows, Mode.FLAT, MaxTokens(10**6), world_size=4).microbatches)


@pytest.mark.parametrize("mode", [Mode.FLAT, Mode.PADDED])
@pytest.mark.parametrize("world_size", [1, 4])
def test_the_work_of_planning_a_few_large_micro_batches_grows_with_the_rows(mode, world_size):
    """It counts the rows whose tokens are added up, which needs no clock."""

    def rows_visited(count):
        rows, _ = groups(count, prompt=4, median=4)
        with mock.patch.object(SortedRows, "links", autospec=True, side_effect=SortedRows.links) as links:
            plan_step(rows, mode, LikeRows(len(rows) // 4 // world_size), world_size=world_size)
        return sum(len(call.args[1]) for call in links.call_args_list)

    assert rows_visited(1280) < 13 * rows_visited(128)


@st.composite
def rows_that_may_borrow(draw):
    """Each letter stands for four tokens, so that prefixes are worth keeping."""
    rows = []
    for letters in draw(st.lists(st.lists(st.integers(0, 1), min_size=1, max_size=6), min_size=1, max_size=14)):
        tokens = [letter for letter in letters for _ in range(4)]
        borrowable = len(tokens) - 1 - draw(st.integers(0, min(len(tokens) - 1, 6)))
        rows.append(RowToPlan(tokens, draw(st.booleans()), borrowable=borrowable))
    if draw(st.booleans()):
        rows = [row._replace(bundle=draw(st.integers(0, 8)), has_advantage=True) for row in rows]
    return rows


@given(rows_that_may_borrow(), st.integers(1, 30), st.integers(0, 5))
def test_parts_keep_their_budget_and_borrow_one_path_that_the_next_part_holds(rows, budget, more):
    plan = plan_step(
        rows, Mode.FLAT, MaxTokens(budget), ZeroAdvantage.SCORE, 1, lambda count: count + more, Keeping(0.5)
    )
    (parts,), (itinerary,) = plan.microbatches, plan.itineraries
    assert sorted(itertools.chain(*parts)) == list(range(len(rows)))
    bundle_of = [index if row.bundle is None else row.bundle for index, row in enumerate(rows)]
    assert sum(len({bundle_of[row] for row in part}) for part in parts) == len(set(bundle_of))
    assert sum(map(bool, parts)) == min(len(parts), len(set(bundle_of)))  # TRL cannot run an empty one under ZeRO.

    for borrowings in (itinerary.with_a_graph, dict(reversed(itinerary.without_a_graph.items()))):
        path = []
        for number, borrowing in borrowings.items():
            own = {parts[number][row]: length for row, length in borrowing.borrowed.items()}
            assert rows[parts[number][borrowing.first_row]].tokens[: len(path)] == path
            path = max((rows[row].tokens[:length] for row, length in own.items()), key=len)
            for row, length in own.items():
                assert length <= rows[row].borrowable and rows[row].tokens[:length] == path[:length]
            is_one_bundle = len({bundle_of[row] for row in own}) == 1
            assert is_one_bundle or distinct([rows[row] for row in own]) - len(path) <= budget
        assert path == []


def test_a_long_kept_prefix_takes_room_from_the_budget():
    rows = [RowToPlan([0] * 8000 + [1 + row] * 1000, borrowable=7999) for row in range(16)]

    def largest_borrower(memory_of_a_token):
        plan = plan_step(rows, Mode.FLAT, MaxTokens(9000), keeping=Keeping(memory_of_a_token))
        return max(each.own_tokens for each in plan.itineraries[0].with_a_graph.values() if each.length)

    assert [largest_borrower(memory) for memory in (0, 0.5, 2)] == [8001, 4001, 2001]
