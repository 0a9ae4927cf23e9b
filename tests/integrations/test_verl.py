"""The `tepo` policy loss, reached through verl's own registry. Nothing here imports our plugin."""

import pytest
import torch
from torch.testing import assert_close
from verl.trainer.ppo.core_algos import get_policy_loss_fn
from verl.workers.config import ActorConfig

from tepo_kernels import reference


def actor(**global_batch_info):
    config = ActorConfig(strategy="fsdp", rollout_n=1, ppo_micro_batch_size_per_gpu=1, clip_ratio_high=0.28)
    config.global_batch_info.update(global_batch_info)
    return config


@pytest.fixture
def batch():
    logp = -torch.rand(4, 5)
    old_logp = logp - torch.tensor([[0.22], [0.5], [-0.5], [0.0]])
    adv, mask = (
        torch.tensor([[1.0], [1.0], [0.5], [-1.0]]).expand(4, 5),
        torch.arange(5) < torch.tensor([[5, 2, 4, 3]]).T,
    )
    return old_logp, logp.requires_grad_(), adv, mask.long()


def test_two_ranks_with_rollout_weights_average_to_the_whole_batch(batch):
    old_logp, logp, adv, mask = batch
    weights, config = 2 * torch.rand(4, 5), actor(dp_size=2, batch_num_tokens=14)
    halves = zip(*(tensor.chunk(2) for tensor in (*batch, weights)), strict=True)
    found = sum(get_policy_loss_fn("tepo")(*half[:4], "token-mean", config, half[4])[0] for half in halves) / 2
    expected = reference.tepo_loss(logp, old_logp, adv * weights, mask, eps_high=0.28)
    assert_close(*[(loss, torch.autograd.grad(loss, logp)) for loss in (found, expected)])


def test_the_loss_and_metrics_are_those_of_verls_gspo_with_a_token_mean(batch):
    (loss, metrics), (expected, theirs) = (
        get_policy_loss_fn(n)(*batch, "token-mean", actor()) for n in ("tepo", "gspo")
    )
    assert_close(loss, expected)
    assert metrics == pytest.approx({name: theirs[name] for name in ("actor/pg_clipfrac", "actor/ppo_kl")}, abs=1e-6)


def test_settings_that_are_not_tepo_are_refused(batch):
    with pytest.raises(ValueError, match="loss_agg_mode"):
        get_policy_loss_fn("tepo")(*batch, "seq-mean-token-mean", actor())
    with pytest.raises(ValueError, match="batch_num_tokens"):
        get_policy_loss_fn("tepo")(*batch, "token-mean", actor(dp_size=2))
