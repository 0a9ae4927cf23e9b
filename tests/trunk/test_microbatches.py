"""Rows are dealt and cut by the tokens that run. No model takes part."""

import itertools
import random
from statistics import fmean

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tepo_kernels.trunk import Mode, Planner


def distinct(rows):
    return len({tuple(row[: n + 1]) for row in rows for n in range(len(row))})


def groups(count, system=0, prompt=40, median=40, seed=0):
    """Shuffled rows, and the group of each."""
    generator, rows = random.Random(seed), []
    for group, member in itertools.product(range(count), range(8)):
        length = 1 + int(median * generator.lognormvariate(0, 0.6))
        rows.append(([1] * system + [2 + group] * prompt + [member] * length, group))
    generator.shuffle(rows)
    return zip(*rows, strict=True)


ROWS = st.lists(st.tuples(st.lists(st.integers(0, 1), max_size=9), st.booleans()), min_size=1, max_size=12)


@given(ROWS, st.sampled_from(Mode), st.integers(1, 30), st.integers(1, 5))
def test_every_row_runs_once_and_each_pass_keeps_the_budget(cases, mode, budget, hands):
    rows, live = zip(*cases, strict=True)
    planner = Planner(rows, mode, live)
    shares = [planner.cut(share, budget) for share in planner.deal(hands)]
    assert len(shares) == hands and sorted(row for share in shares for part in share for row in part) == [
        *range(len(rows))
    ]
    for part, alive in itertools.product(itertools.chain(*shares), (True, False)):
        own = [row for row in part if (live[row] or mode is Mode.WHOLE) == alive]
        padded = len(own) * max((len(rows[row]) for row in own), default=0)
        true = distinct([rows[row] for row in own])
        assert planner.tokens(own) == {Mode.FLAT: true, Mode.SHARED: max(true, padded // 4)}.get(mode, padded)
        assert len(own) == 1 or planner.tokens(own) <= budget


@given(ROWS, st.sampled_from(Mode), st.integers(1, 12))
def test_a_given_count_is_met_with_no_empty_micro_batch_while_rows_last(cases, mode, count):
    rows, live = zip(*cases, strict=True)
    planner, everyone = Planner(rows, mode, live), range(len(rows))
    parts = planner.stretch(planner.cut(everyone, planner.even_budget(everyone, count), at_most=count), count)
    assert len(parts) == count and sum(map(bool, parts)) == min(count, len(rows))
    assert sorted(itertools.chain(*parts)) == list(everyone)


@pytest.mark.parametrize("system", [0, 500])
def test_micro_batches_are_full_and_keep_groups_whole(system):
    rows, _ = groups(24, system)
    planner, budget = Planner(rows, Mode.FLAT), 2000 + system
    parts = planner.cut(range(len(rows)), budget)
    assert len(parts) <= (distinct(rows) - system) / 2000 + 2
    assert sum(map(planner.tokens, parts)) <= distinct(rows) + (len(parts) - 1) * system + 40


@pytest.mark.parametrize("hands", [2, 8, 64])
@pytest.mark.parametrize(("each", "system", "dead"), [(3, 0, 0), (4, 0, 0), (4, 0, 0.4), (4, 200, 0.4)])
def test_ranks_are_level_and_groups_stay_together(hands, each, system, dead):
    rows, group = groups(hands * each, system)
    live = [(n * dead) % 1 >= dead for n in group]
    planner = Planner(rows, Mode.FLAT, live)
    shares = planner.deal(hands)
    together = fmean(sum(group[other] == group[row] for other in share) for share in shares for row in share)
    loads = [planner.tokens([row for row in share if live[row]]) for share in shares]
    assert together >= 7 and max(loads) <= 1.1 * fmean(loads)


def test_one_group_is_cut_rather_than_leave_a_rank_idle():
    rows, _ = groups(1)
    assert all(Planner(rows, Mode.FLAT).deal(4))
