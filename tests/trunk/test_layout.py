"""The layouts, by what each token attends to. No model takes part."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tepo_kernels.trunk import Mode
from tepo_kernels.trunk.passes.flat.segments import Reach, segments_of
from tepo_kernels.trunk.plan import layout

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


@settings(max_examples=150)
@given(BATCHES.filter(lambda rows: any(kind == "trained" for *_, response in rows for _, kind in response)))
def test_every_trained_token_is_predicted_from_exactly_its_own_context(rows):
    ids, attended, trained = tensors(rows)
    expected, batch = contexts(ids, attended, trained), layout.Rows(ids, attended, attended.cumsum(1) - 1)
    assert batch.positions_count_tokens()

    flat = layout.packed(batch, trained, Mode.FLAT, drop_padding=True)
    segments = segments_of(flat.tree, Reach())
    tokens = ids.take(flat.tokens[0])
    seen = [s.keys[: column + 1] for s in segments for column in range(s.context, s.width)]
    assert [tokens[seen[place]].tolist() for place in flat.predictors] == expected
    assert [(len(keys) - 1, keys[-1]) for keys in seen] == list(
        zip(batch.positions.take(flat.tokens[0]).tolist(), range(flat.tokens_run), strict=True)
    )
    assert flat.tokens_run == len({tuple(context[: n + 1]) for context in expected for n in range(len(context))})

    for mode in (Mode.SHARED, Mode.PADDED):
        padded = layout.packed(batch, trained, mode, drop_padding=True)
        table, width = ids.take(padded.tokens), padded.tokens.shape[1]
        assert [table[place // width, : place % width + 1].tolist() for place in padded.predictors] == expected
        if padded.tree:
            assert (
                padded.tokens_run == flat.tokens_run
                and table.numpy().take(padded.tree.first[padded.tree.node]).tolist() == table.tolist()
            )


def test_equal_prompts_at_other_positions_are_not_shared():
    ids, attended, trained = tensors([(pad, [1, 2], [(3, "trained")]) for pad in (0, 1, 1)])
    rows = layout.Rows(ids, attended, torch.arange(4).expand(3, 4))
    assert layout.packed(rows, trained, Mode.FLAT, drop_padding=True).tokens.tolist() == [[0, 1, 5, 6]]


@pytest.mark.parametrize(
    ("attended", "positions", "counts", "padding_predicts"),
    [
        ([1, 1, 1, 1], [0, 1, 0, 1], False, False),
        ([1, 0, 1, 1], [0, 1, 2, 3], False, True),
        ([1, 1, 1, 0], [0, 1, 2, 3], True, False),
        ([0, 0, 1, 1], [0, 0, 0, 1], True, True),
    ],
)
def test_rows_that_are_not_one_plain_sequence_are_recognised(attended, positions, counts, padding_predicts):
    rows = layout.Rows(torch.ones(1, 4), torch.tensor([attended]) > 0, torch.tensor([positions]))
    assert rows.positions_count_tokens() == counts
    assert rows.padding_predicts(torch.arange(4)[None] >= 2) == padding_predicts
