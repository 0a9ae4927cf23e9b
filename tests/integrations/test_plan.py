"""The plan, by what each token attends to. No model takes part."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tepo_kernels.trunk import plan

# A row is its left padding, its prompt, and its response's tokens: each with an id, and trained, attended or neither.
RESPONSES = st.lists(st.tuples(st.integers(1, 3), st.sampled_from(["trained", "trained", "tool", "hole"])), max_size=60)
PROMPTS = st.sampled_from([[1], [1, 2], [2, 1], [1, 2] * 30])
BATCHES = st.lists(st.tuples(st.integers(0, 2), PROMPTS, RESPONSES), min_size=1, max_size=7)


def tensors(rows):
    cells = [[(0, "hole")] * pad + [(n, "tool") for n in prompt] + response for pad, prompt, response in rows]
    cells = [row + [(0, "hole")] * (max(map(len, cells)) - len(row)) for row in cells]
    ids = torch.tensor([[n for n, _ in row] for row in cells])
    return ids, *(
        torch.tensor([[kind in kinds for _, kind in row] for row in cells]) for kinds in ("trained tool", "trained")
    )


def contexts(ids, attended, trained):
    return [ids[row, :column][attended[row, :column]].tolist() for row, column in trained.nonzero().tolist()]


def seen_by_each_token(attention):
    keys, queries, seen = iter(attention.keys.tolist()), iter(attention.queries.tolist()), []
    for segments, width, skipped in attention.buckets:
        for _ in range(segments):
            row = [next(keys) for _ in range(width)]
            assert [next(queries) for _ in row[skipped:]] == row[skipped:]
            seen += [row[: column + 1] for column in range(skipped, width)]
    return [seen[slot] for slot in attention.results]


@settings(max_examples=150)
@given(BATCHES.filter(lambda rows: any(kind == "trained" for *_, response in rows for _, kind in response)))
def test_every_trained_token_is_predicted_from_exactly_its_own_context(rows):
    ids, attended, trained = tensors(rows)
    expected, positions = contexts(ids, attended, trained), attended.cumsum(1) - 1
    assert plan.is_regular(attended, trained, positions)

    packed = plan.packed(ids, attended, trained, positions)
    flat, seen = ids.flatten()[packed.tokens[0]], seen_by_each_token(packed.attention)
    assert [flat[seen[scorer]].tolist() for scorer in packed.scorers] == expected
    assert [(len(row) - 1, row[-1]) for row in seen] == [
        (positions.flatten()[t], n) for n, t in enumerate(packed.tokens[0])
    ]
    own = [contexts(*(part[row : row + 1] for part in (ids, attended, trained))) for row in range(len(ids))]
    prompts = {tuple(found[0]) for found in own if found}
    assert len(flat) == sum(map(len, prompts)) + sum(len(found[-1]) - len(found[0]) for found in own if found)

    aligned = plan.trimmed(attended, trained, aligned=True)
    table, width = ids.flatten()[aligned.tokens], aligned.tokens.shape[1]
    assert [table[scorer // width, : scorer % width + 1].tolist() for scorer in aligned.scorers] == expected


def test_equal_prompts_at_other_positions_are_not_shared():
    ids, attended, trained = tensors([(pad, [1, 2], [(3, "trained")]) for pad in (0, 1, 1)])
    assert plan.packed(ids, attended, trained, torch.arange(4).expand(3, 4)).tokens.tolist() == [[0, 1, 5, 6]]


@pytest.mark.parametrize(
    ("attended", "positions"),
    [([1, 1, 1, 1], [0, 1, 0, 1]), ([1, 1, 1, 0], [0, 1, 2, 3]), ([0, 0, 1, 1], [0, 0, 0, 1])],
)
def test_a_row_that_is_not_one_sequence_is_irregular(attended, positions):
    assert not plan.is_regular(torch.tensor([attended]) > 0, torch.arange(4)[None] >= 2, torch.tensor([positions]))


@pytest.mark.parametrize(("rows", "median"), [(64, 100), (640, 100), (64, 1000)])
def test_attention_takes_few_calls_and_slots_in_proportion_to_the_tokens(rows, median):
    lengths = (median * (0.6 * torch.randn(rows, 1)).exp()).long() + 17
    columns = torch.arange(int(lengths.max())).expand(rows, -1)
    ids = torch.arange(rows)[:, None].expand_as(columns) // 8
    attention = plan.packed(ids, columns < lengths, (columns >= 16) & (columns < lengths), columns).attention
    assert len(attention.buckets) <= 12 and len(attention.keys) < 1.25 * lengths.sum()
