"""A padded batch of groups, and its gradient as one unpadded sequence at a time gives it."""

import contextlib
import re
from typing import NamedTuple
from unittest import mock

import torch
import torch.nn.functional as F

from tepo_kernels import reference, trunk
from tepo_kernels._head.tepo import LinearTepoLoss
from tepo_kernels.integrations.transformers import causal_lm_tepo_loss

from .batches import relative_error
from .devices import beside, device_of
from .models import own_logprobs

LONG, SHORT, DEAD = [11, 12, 13, 14, 15, 16, 17], [21, 22], [31, 32, 33]
# A prompt, a response and an advantage. Negative tokens are a tool's output: attended, and not trained.
ROWS = [
    (LONG, [41, 42, 43], 1.0),
    (SHORT, [44, 45, -46, -47, 48, 49, 50, 51], -0.5),
    (DEAD, [52, 53, 54], 0.0),
    (LONG, [55], -1.0),
    (SHORT, [56, 57, 58, -59], 0.7),
    (DEAD, [60, 61], 0.0),
    (LONG, [62, 63, 64, 65, 66], 0.3),
]
LIVE_TOKENS, DEAD_TOKENS = (7 + 2 + 0 + 4) + (2 + 7 + 2), 3 + 2 + 1  # each prompt once, and no last token
# Behind one system prompt: three turns of an episode, responses that open alike, one sampled twice, and a dead one.
SYSTEM = [71, 72, 73]
TREE = [
    ([*SYSTEM, 11], [41, 42], 1.0),
    ([*SYSTEM, 21, 22], [51, 52, 53, 54], -1.0),
    ([*SYSTEM, 11], [-41, -42, -12, 43, 44], -0.6),
    ([*SYSTEM, 21, 22], [51, 52, 55, 56, 57], 0.4),
    ([*SYSTEM, 31], [61, 62], 0.0),
    ([*SYSTEM, 11], [-41, -42, -12, -43, -44, -13, 45, 46], 0.8),
    ([*SYSTEM, 21, 22], [51, 52, 53, 54], -1.0),
]


def distinct_prefixes(rows):
    """Of the rows with an advantage, up to what predicts their last trained token."""
    needed = [p + r[: max(n for n, token in enumerate(r) if token > 0)] for p, r, adv in rows if adv]
    return len({tuple(map(abs, row[: n + 1])) for row in needed for n in range(len(row))})


class Rollout(NamedTuple):
    ids: torch.Tensor
    attended: torch.Tensor
    mask: torch.Tensor
    adv: torch.Tensor


def rollout(rows=ROWS):
    """Prompts are padded on the left, and responses on the right."""
    before = max(7, *(len(prompt) for prompt, _, _ in rows))
    after = max(8, *(len(response) for _, response, _ in rows))
    signed = torch.tensor([[0] * (before - len(p)) + p + r + [0] * (after - len(r)) for p, r, _ in rows])
    is_a_response = torch.arange(before + after) >= before
    return Rollout(signed.abs(), signed != 0, (signed > 0) & is_a_response, torch.tensor([r[2] for r in rows]))


def one_at_a_time(model, batch):
    """[2,B,L]: log-probs and entropy."""
    rows = []
    for ids, attended in zip(batch.ids, batch.attended, strict=True):
        found, first = torch.stack(own_logprobs(model, ids[attended])), int(attended.nonzero()[0])
        rows.append(F.pad(found, (first + 1, len(ids) - first - 1 - found.shape[1])))
    return torch.stack(rows, 1).where(batch.mask, 0)


def gradient(model, loss):
    model.zero_grad()
    loss.backward()
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trained])


def gradient_of_each_weight(model, *losses):
    """Gives each loss a backward pass of its own. A weight that none of them reaches has None."""
    model.zero_grad()
    for loss in losses:
        loss.backward(retain_graph=True)
    return {name: parameter.grad for name, parameter in model.named_parameters() if parameter.requires_grad}


def assert_same_gradients(found, expected):
    """An optimiser treats None and zeros differently, so they must agree too."""
    assert [name for name in found if found[name] is None] == [name for name in expected if expected[name] is None]
    found, expected = (torch.cat([g.flatten() for g in each.values() if g is not None]) for each in (found, expected))
    assert (found - expected).norm() < 1e-5 or relative_error(found, expected) < 1e-4


def assert_as_one_at_a_time(model, tolerance=5e-5, batch=None, **options):
    batch = batch or rollout()
    logp, entropy = one_at_a_time(model, batch)
    old_logp = logp.detach() + 0.05 * torch.randn(logp.shape)
    expected = reference.tepo_loss(logp, old_logp, batch.adv, batch.mask)
    ids, attended, mask, adv = beside(model, batch)
    loss, stats = causal_lm_tepo_loss(
        model, ids, old_logp.to(ids.device), adv, mask, attention_mask=attended, return_stats=True, **options
    )
    ratio = ((logp - old_logp).where(batch.mask, 0).sum(1) / batch.mask.sum(1)).exp()
    bounds = {"rtol": tolerance, "atol": 5 * tolerance, "check_device": False}
    torch.testing.assert_close((loss, *stats[:3]), (expected, logp, entropy, ratio), **bounds)
    assert relative_error(gradient(model, loss), gradient(model, expected)) < tolerance


def observer(hook):
    """Marks a hook as one of torch's own profiling hooks, which do not make a model go through its trials again."""
    hook.__module__ = "torch.utils.observer"
    return hook


def prepared(model):
    return trunk.prepare(model, device_of(model))


@contextlib.contextmanager
def trunk_passes(model):
    """The tokens of each pass, and whether it has a graph."""
    passes = []
    embedding = model.get_input_embeddings()
    note = observer(lambda _, ids: passes.append((ids[0].numel(), torch.is_grad_enabled())))
    with embedding.register_forward_pre_hook(note):
        yield passes


def loss_of(model, batch=None, **options):
    ids, attended, mask, adv = beside(model, batch or rollout())
    return causal_lm_tepo_loss(model, ids, None, adv, mask, attention_mask=attended, **options)


def true_loss(model, batch, **options):
    return reference.tepo_loss(one_at_a_time(model, batch)[0], None, batch.adv, batch.mask, **options)


def watch_tokens(model):
    """A list that grows by the tokens of each call of the last layer's widest product, in backward too."""
    tokens = []
    name = re.compile(r"(up_proj|w3|c_fc|fc1|h_to_4h|experts)$")
    modules = [module for path, module in model.named_modules() if name.search(path)]

    @observer
    @torch.compiler.disable
    def note(module, args):
        if module is modules[-1]:
            tokens.append(args[0].shape[:-1].numel())

    for module in modules:  # Layers share their compiled code, which does not notice a hook on only one of them.
        module.register_forward_pre_hook(note)
    return tokens


def fused_head():
    """Counts the fused loss's calls."""
    return mock.patch.object(LinearTepoLoss, "apply", wraps=LinearTepoLoss.apply)
