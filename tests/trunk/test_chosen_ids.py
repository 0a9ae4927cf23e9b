"""`causal_lm_logprobs_at` gives what the model's own logits give, and runs each distinct prefix once."""

from unittest import mock

import pytest
import torch
from support.batches import relative_error
from support.models import tiny_model
from support.rollouts import TREE, distinct_prefixes, gradient, loss_of, prepared, rollout, trunk_passes

from tepo_kernels._head.chosen import ChosenWork
from tepo_kernels.integrations.transformers import causal_lm_logprobs, causal_lm_logprobs_at

ROWS = [(prompt, response, 1.0) for prompt, response, _ in TREE]


def chosen_ids(batch, count=5):
    """Some are missing, some repeat, and rows that share a prefix have different ones."""
    ids = torch.randint(97, (*batch.mask.shape, count), generator=torch.Generator().manual_seed(0))
    ids[::2, :, 1] = -1
    ids[..., 2] = ids[..., 0]
    return ids


def from_full_logits(model, batch, ids, temperature):
    """Runs one unpadded row at a time."""
    logp, entropy = torch.zeros(ids.shape), torch.zeros(batch.mask.shape)
    for row, attended in enumerate(batch.attended):
        logits = model(batch.ids[row, attended][None]).logits[0, :-1]
        everything = (logits / temperature).log_softmax(-1)
        places = attended.nonzero()[1:, 0]
        logp[row, places] = everything.gather(1, ids[row, places].clamp(min=0))
        entropy[row, places] = -(everything.exp() * everything).sum(1)
    return logp.where(batch.mask[..., None] & (ids >= 0), 0), entropy.where(batch.mask, 0)


@pytest.mark.parametrize("pack", [True, False])
@pytest.mark.parametrize("kind", ["qwen2", "gemma2", "cohere", "phi"])
def test_values_and_gradient_are_the_models_own(kind, pack):
    model, batch = tiny_model(kind), rollout(ROWS)
    ids = chosen_ids(batch)
    weights = torch.randn(ids.shape)
    expected = from_full_logits(model, batch, ids, temperature=0.7)
    prepared(model)

    options = {"attention_mask": batch.attended, "temperature": 0.7, "return_entropy": True, "pack": pack}
    with mock.patch.object(ChosenWork, "finish", autospec=True, side_effect=ChosenWork.finish) as fused:
        found = causal_lm_logprobs_at(model, batch.ids, ids, batch.mask, **options)

    assert fused.call_count == 1
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    ours, theirs = (gradient(model, (logp * weights).sum() + entropy.sum()) for logp, entropy in (found, expected))
    assert relative_error(ours, theirs) < 5e-5


def test_each_distinct_prefix_runs_once():
    model, batch = tiny_model(), rollout(ROWS)
    loss_of(model, batch)  # The first batch also runs the trials.
    with trunk_passes(model) as passes:
        causal_lm_logprobs_at(model, batch.ids, chosen_ids(batch), batch.mask, attention_mask=batch.attended)
    assert passes == [(distinct_prefixes(ROWS), True)]


def test_the_sampled_id_gets_its_own_logprob_with_a_mask_for_the_responses_alone():
    model, batch = tiny_model(), rollout(ROWS)
    mask, sampled = batch.mask[:, 7:], batch.ids[:, 7:, None]
    found = causal_lm_logprobs_at(model, batch.ids, sampled, mask, attention_mask=batch.attended)
    torch.testing.assert_close(found[..., 0], causal_lm_logprobs(model, batch.ids, mask, attention_mask=batch.attended))


def test_an_id_outside_the_vocabulary_is_named():
    model, batch = tiny_model(), rollout(ROWS)
    ids = chosen_ids(batch)
    ids[0, 7, 3] = 1234
    with pytest.raises(ValueError, match="1234"):
        causal_lm_logprobs_at(model, batch.ids, ids, batch.mask, attention_mask=batch.attended)


def test_ids_of_another_shape_are_refused():
    model, batch = tiny_model(), rollout(ROWS)
    with pytest.raises(ValueError, match="ids"):
        causal_lm_logprobs_at(model, batch.ids, chosen_ids(batch)[:, 1:], batch.mask, attention_mask=batch.attended)
