"""This module races `token_divergence` and `linear_divergence_loss`, forward plus backward, beside their peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import torch
import torch.nn.functional as F
from harness import Case, Contender, Outcome, Setup
from torch import Tensor

from tepo_kernels import backends, linear_divergence_loss, token_divergence, token_logprobs

OP = "token_divergence"
HEAD = "linear_divergence_loss"
LOGPROBS = "token_logprobs"
FLOOR = "four bare products"
COMPILED = "torch.compile"
TRL = "TRL's fused loss"

BETAS = {"reverse_kl": 1.0, "forward_kl": 0.0, "jsd": 0.5}  # as TRL and Liger name each kind


class Shape(NamedTuple):
    tokens: int
    vocab: int
    hidden: int = 0
    target_hidden: int = 0


def _kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    return F.kl_div(log_q, log_p, reduction="batchmean", log_target=True)


def eager(logits: Tensor, target_logits: Tensor, kind: str) -> Tensor:
    """This is how users write the loss today."""
    log_p = logits.float().log_softmax(-1)
    log_q = target_logits.float().log_softmax(-1)
    if kind != "jsd":
        return _kl(log_p, log_q) if kind == "reverse_kl" else _kl(log_q, log_p)
    log_m = torch.logaddexp(log_p, log_q) - 0.6931471805599453
    return (_kl(log_p, log_m) + _kl(log_q, log_m)) / 2


def _liger(logits: Tensor, target_logits: Tensor, kind: str) -> Tensor:
    from liger_kernel.transformers import LigerJSD

    return LigerJSD(BETAS[kind])(logits.float().log_softmax(-1), target_logits.float().log_softmax(-1))


def _contender(name: str, loss_function: Callable[..., Tensor], *trained: Tensor) -> Contender:
    def run() -> Outcome:
        leaves = [tensor.detach().requires_grad_() for tensor in trained]
        loss = loss_function(*leaves)
        return Outcome(torch.autograd.grad(loss, leaves)[0], loss)

    return Contender(name, run, is_a_peer=not name.startswith((OP, HEAD)))


def _timed(title: str, contenders: list[Contender], setup: Setup, only: tuple[str, ...]) -> Case:
    contenders = [each for each in contenders if not each.is_a_peer or each.name.startswith(only)]
    case = harness.race(title, contenders, setup)
    harness.add_queued_times(case, contenders, setup)
    return case


def race_the_op(shape: Shape, kind: str, setup: Setup, only: tuple[str, ...] = ("",)) -> Case:
    """Of the peers, it takes those whose names start with one of `only`."""
    torch.manual_seed(0)
    logits = torch.randn(shape.tokens, shape.vocab, dtype=setup.dtype, device=setup.device).mul_(2)
    targets = torch.randn_like(logits).add_(logits)
    labels = torch.randint(shape.vocab, (shape.tokens,), device=setup.device)

    def ours(leaf: Tensor, **options: Any) -> Tensor:
        return token_divergence(leaf, targets, kind=kind, **options).mean()

    def logprobs() -> None:
        leaf = logits.detach().requires_grad_()
        torch.autograd.grad(token_logprobs(leaf, labels).mean(), leaf)

    torch.compiler.reset()
    peers = {COMPILED: torch.compile(eager, dynamic=False), "eager": eager}
    if not backends.why_not("triton", setup.device, setup.dtype):
        peers["Liger"] = _liger

    contenders = [_contender(OP, ours, logits), Contender(LOGPROBS, logprobs)]
    if not backends.why_not("cuda", setup.device, setup.dtype):
        contenders.append(_contender(f"{OP}, CUDA back end", functools.partial(ours, backend="cuda"), logits))
    for name, peer in peers.items():
        contenders.append(_contender(name, functools.partial(peer, target_logits=targets, kind=kind), logits))
    return _timed(f"{kind} on {shape.tokens:,} x {shape.vocab:,} logits, {setup.dtype_name}", contenders, setup, only)


class _Heads:
    """Holds a student's and a teacher's head, and their hidden states for the same tokens."""

    def __init__(self, shape: Shape, kind: str, setup: Setup) -> None:
        torch.manual_seed(0)
        draw = functools.partial(torch.randn, dtype=setup.dtype, device=setup.device)
        self.kind = kind
        self.hidden = draw(shape.tokens, shape.hidden)
        self.weight = draw(shape.vocab, shape.hidden).mul_(2 / shape.hidden**0.5)
        self.target_hidden = draw(shape.tokens, shape.target_hidden)
        self.target_weight = draw(shape.vocab, shape.target_hidden).mul_(2 / shape.target_hidden**0.5)
        self.mask = torch.ones(shape.tokens, dtype=torch.bool, device=setup.device)

    def ours(self, hidden: Tensor, weight: Tensor) -> Tensor:
        return linear_divergence_loss(hidden, weight, self.target_hidden, self.target_weight, self.mask, kind=self.kind)

    def unfused(self, hidden: Tensor, weight: Tensor) -> Tensor:
        targets = F.linear(self.target_hidden, self.target_weight)
        return token_divergence(F.linear(hidden, weight), targets, kind=self.kind).mean()

    def eager(self, hidden: Tensor, weight: Tensor) -> Tensor:
        return eager(F.linear(hidden, weight), F.linear(self.target_hidden, self.target_weight), self.kind)

    def trl(self, hidden: Tensor, weight: Tensor) -> Tensor:
        """This is the kernel behind `DistillationTrainer`. Importing the trainer would need more packages."""
        from trl.kernels.chunked_divergence import ChunkedDivergenceFunction

        operands = (hidden, weight, None, self.target_hidden, self.target_weight, None)
        return ChunkedDivergenceFunction.apply(*operands, BETAS[self.kind], 1.0, 1.0, None, 1.0, None, None)[0].mean()

    def liger(self, hidden: Tensor, weight: Tensor) -> Tensor:
        from liger_kernel.transformers import LigerFusedLinearJSD

        return LigerFusedLinearJSD(BETAS[self.kind])(hidden, weight, self.target_hidden, self.target_weight, None)

    def bare_products(self) -> Contender:
        """Returns the four products alone, into results that already exist."""
        logits = self.hidden.new_zeros(len(self.hidden), len(self.weight))
        dhidden = torch.zeros_like(self.hidden)
        dweight = torch.zeros_like(self.weight)

        def run() -> None:
            torch.mm(self.target_hidden, self.target_weight.T, out=logits)
            torch.mm(self.hidden, self.weight.T, out=logits)
            torch.mm(logits, self.weight, out=dhidden)
            torch.mm(logits.T, self.hidden, out=dweight)

        return Contender(FLOOR, run)


def race_the_head(shape: Shape, kind: str, setup: Setup, only: tuple[str, ...] = ("",)) -> Case:
    heads = _Heads(shape, kind, setup)
    torch.compiler.reset()
    losses = {
        HEAD: heads.ours,
        f"{OP} on F.linear": heads.unfused,
        TRL: heads.trl,
        COMPILED: torch.compile(heads.eager, dynamic=False),
    }
    if not backends.why_not("triton", setup.device, setup.dtype):
        losses["Liger's fused loss"] = heads.liger

    contenders = [_contender(name, loss, heads.hidden, heads.weight) for name, loss in losses.items()]
    contenders.insert(1, heads.bare_products())
    title = (
        f"{kind} on {shape.tokens:,} tokens, heads of {shape.hidden:,} and {shape.target_hidden:,} x {shape.vocab:,}"
    )
    return _timed(title, contenders, setup, only)
