"""This module races `linear_tepo_loss`, forward plus backward, beside three bare products and the peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import harness
import torch
import torch.nn.functional as F
from harness import Case, Contender, Outcome, Setup
from harness.workloads import loss_inputs
from torch import Tensor

from tepo_kernels import linear_tepo_loss, linear_token_logprobs, tepo_loss

from . import peers

OURS = "tepo: linear_tepo_loss"
ON_POLICY = "tepo: on-policy"
FLOOR = "three bare products"


class Shape(NamedTuple):
    batch: int
    length: int
    hidden: int
    vocab: int

    def __str__(self) -> str:
        return f"{self.batch} x {self.length:,} tokens, head {self.hidden:,} x {self.vocab:,}"

    @property
    def tokens(self) -> int:
        return self.batch * self.length


def random_head(shape: Shape, setup: Setup) -> tuple[Tensor, Tensor]:
    """Returns hidden states and a weight, whose logits have a standard deviation of 2."""
    torch.manual_seed(0)
    draw = functools.partial(torch.randn, dtype=setup.dtype, device=setup.device)
    return draw(shape.batch, shape.length, shape.hidden), draw(shape.vocab, shape.hidden).mul_(2 / shape.hidden**0.5)


def fastest_dtype(setup: Setup) -> torch.dtype:
    """A CPU without bf16 instructions multiplies far faster in fp32. Our op widens there, so the peers may too."""
    if not setup.on_a_cpu or setup.dtype == torch.float32:
        return setup.dtype
    contenders = []
    for name, dtype in harness.DTYPES.items():
        square = torch.ones(1024, 1024, dtype=dtype)
        contenders.append(Contender(name, functools.partial(torch.mm, square, square)))
    case = harness.race("dtypes", contenders, setup._replace(repeats=5))
    return harness.DTYPES[min(case.timed, key=lambda result: result.median).name]


def _unfused(hidden: Tensor, weight: Tensor, *inputs: Tensor) -> Tensor:
    return tepo_loss(F.linear(hidden, weight), *inputs, inplace=True)


class Head:
    """Holds one batch and one weight, and makes contenders for them."""

    def __init__(self, shape: Shape, setup: Setup) -> None:
        self.shape = shape
        self.hidden, self.weight = random_head(shape, setup)
        labels = torch.randint(shape.vocab, (shape.batch, shape.length), device=setup.device)
        self.inputs = loss_inputs(linear_token_logprobs(self.hidden, self.weight, labels), labels)

    def contender(
        self, name: str, loss_function: Callable[..., Tensor], dtype: torch.dtype | None = None, **options: Any
    ) -> Contender:
        """Given a `dtype`, the operands are converted to it, and that is timed too."""
        dtype = dtype or self.weight.dtype

        def run() -> Outcome:
            leaves = [self.hidden.detach().requires_grad_(), self.weight.detach().requires_grad_()]
            loss = loss_function(*(leaf.to(dtype) for leaf in leaves), *self.inputs, **options)
            return Outcome(torch.autograd.grad(loss, leaves)[0], loss)

        is_a_peer = not name.startswith("tepo")
        return Contender(name if dtype == self.weight.dtype else f"{name}, fp32", run, is_a_peer=is_a_peer)

    def on_other_inputs(self, name: str, **changes: Any) -> Contender:
        """Returns our op on a changed batch. Its result is not comparable with the others."""
        inputs = self.inputs._replace(**changes)

        def run() -> None:
            leaves = [self.hidden.detach().requires_grad_(), self.weight.detach().requires_grad_()]
            torch.autograd.grad(linear_tepo_loss(*leaves, *inputs), leaves)

        return Contender(name, run)

    def bare_products(self, dtype: torch.dtype) -> Contender:
        """Returns the three products alone, from operands and into results that already exist."""
        hidden = self.hidden.flatten(0, 1).to(dtype)
        weight = self.weight.to(dtype)
        logits = hidden.new_zeros(len(hidden), len(weight))
        dhidden = torch.zeros_like(hidden)
        dweight = torch.zeros_like(weight)

        def run() -> None:
            torch.mm(hidden, weight.T, out=logits)
            torch.mm(logits, weight, out=dhidden)
            torch.mm(logits.T, hidden, out=dweight)

        return Contender(FLOOR, run)

    def contenders(self, peers_dtype: torch.dtype, compiled: bool) -> list[Contender]:
        every_other_row = torch.arange(self.shape.batch, device=self.weight.device) % 2
        peer = functools.partial(self.contender, dtype=peers_dtype)
        contenders = [
            self.contender(OURS, linear_tepo_loss),
            self.on_other_inputs(ON_POLICY, old_logp=None),
            self.on_other_inputs("tepo: half with no advantage", adv=self.inputs.adv * every_other_row),
            self.bare_products(peers_dtype),
            peer("tepo: F.linear, tepo_loss", _unfused),
            peer("eager", peers.unfused_head_loss),
        ]
        if compiled:
            torch.compiler.reset()
            contenders.append(peer("torch.compile", torch.compile(peers.unfused_head_loss, dynamic=False)))
            contenders.append(
                peer("Liger, compiled", peers.liger_head_loss, chunk_size=self.shape.batch, compiled=True)
            )
        contenders.append(peer("Liger", peers.liger_head_loss, chunk_size=self.shape.batch, compiled=False))
        contenders += [peer(f"TRL, {size:,} columns", peers.trl_head_loss, chunk_size=size) for size in (2048, 8192)]
        if peers_dtype != self.weight.dtype:
            contenders.append(self.contender("eager, bf16", peers.unfused_head_loss))
        return contenders


def race(shape: Shape, setup: Setup, compiled: bool = True, only: tuple[str, ...] = ("",)) -> Case:
    """Of the peers, it takes those whose names start with one of `only`."""
    bytes_of_the_hungriest_peer = shape.vocab * (28 * shape.hidden + 22 * shape.tokens)
    if not harness.fits(bytes_of_the_hungriest_peer, setup.device):
        return Case(str(shape), notes=["It was skipped, since the peers would not fit this device's memory."])

    peers_dtype = fastest_dtype(setup)
    contenders = Head(shape, setup).contenders(peers_dtype, compiled)
    contenders = [each for each in contenders if not each.is_a_peer or each.name.startswith(only)]
    case = harness.race(str(shape), contenders, setup)
    harness.add_queued_times(case, contenders, setup)
    if peers_dtype != setup.dtype:
        case.notes.append("The peers and the bare products multiply in fp32, which is faster on this CPU.")
    return case
