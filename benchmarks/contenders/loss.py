"""This module races `tepo_loss`, forward plus backward, beside the memory floor and every peer that runs here."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import harness
import torch
from harness import Case, Contender, Outcome, Setup
from harness.workloads import loss_inputs
from torch import Tensor

from tepo_kernels import backends, tepo_loss, token_logprobs

from . import peers

OURS = "tepo_loss"
ONE_PASS = "tepo_loss, one pass"
COPY = "a copy of the logits"
FLOOR = "floor: a read and a rewrite"
ONE_PASS_FLOOR = "floor of one pass: a rewrite"

_EAGER_BYTES_PER_LOGIT = 24  # our two copies of the logits, and the fp32 tensors that eager holds at once


class Shape(NamedTuple):
    batch: int
    length: int
    vocab: int
    ragged: bool = False
    on_policy: bool = False

    def title(self, setup: Setup) -> str:
        kind = ("ragged" if self.ragged else "dense") + (", on-policy" if self.on_policy else "")
        return f"{self.batch} x {self.length:,} x {self.vocab:,}, {setup.dtype_name}, {kind}"


def _rewrite(logits: Tensor, read_first: bool) -> None:
    """Makes the traffic that no implementation avoids, by the cheapest arithmetic on the widest words."""
    flat = logits.detach().view(-1).view(torch.uint8)
    words = flat[: len(flat) // 8 * 8].view(torch.int64)
    if read_first:
        words.sum()
    words.bitwise_not_()


class Logits:
    """Holds one batch, and makes contenders for it. They may overwrite the logits, which are restored for each run."""

    def __init__(self, shape: Shape, setup: Setup) -> None:
        torch.manual_seed(0)
        self.shape = shape
        self.device = setup.device

        # Liger needs a spare position in each row. The others get contiguous logits without it, in the same memory.
        size = (shape.batch, shape.length + 1, shape.vocab)
        self._original = torch.randn(size, dtype=setup.dtype, device=setup.device).mul_(2)
        self._with_a_spare = self._original.clone()
        without_the_spare = self._original[:, :-1]
        self.values = self._with_a_spare.view(-1)[: without_the_spare.numel()].view(without_the_spare.shape)
        self._restore()

        labels = torch.randint(shape.vocab, (shape.batch, shape.length), device=setup.device)
        self.inputs = loss_inputs(token_logprobs(self.values, labels), labels, shape.ragged)
        if shape.on_policy:
            self.inputs = self.inputs._replace(old_logp=None)

    def _restore(self) -> None:
        self.values.copy_(self._original[:, :-1])

    def bytes_moved(self, one_pass: bool) -> int:
        """Forward reads the unmasked rows. Backward reads those with an advantage again, and writes every row."""
        _, adv, mask, _ = self.inputs
        rows = int(mask[adv != 0].sum()) + mask.numel() + (0 if one_pass else int(mask.sum()))
        return rows * self.shape.vocab * self.values.itemsize

    def contender(
        self, name: str, loss_function: Callable[..., Tensor], spare: bool = False, **options: Any
    ) -> Contender:
        def run() -> Outcome:
            leaf = (self._with_a_spare if spare else self.values).detach().requires_grad_()
            loss = loss_function(leaf, *self.inputs, **options)
            (gradient,) = torch.autograd.grad(loss, leaf)
            return Outcome(gradient[0, : self.shape.length], loss)

        reset = (lambda: self._with_a_spare.copy_(self._original)) if spare else self._restore
        return Contender(name, run, reset, is_a_peer=not name.startswith(OURS))

    def ours(self) -> list[Contender]:
        contenders = [self.contender(OURS, tepo_loss), self.contender(f"{OURS}, in place", tepo_loss, inplace=True)]
        if self.shape.on_policy:
            contenders.append(self.contender(ONE_PASS, tepo_loss, one_pass=True))
            contenders.append(self.contender(f"{ONE_PASS}, in place", tepo_loss, one_pass=True, inplace=True))
        if self._can_run("cpu") and getattr(backends.load("cpu"), "isa", None) == "avx512":
            for name, inplace in {f"{OURS}, AVX2": False, f"{OURS}, AVX2, in place": True}.items():
                contender = self.contender(name, tepo_loss, inplace=inplace)
                contender.run = mock.patch.dict(os.environ, TEPO_CPU_ISA="avx2")(contender.run)
                contenders.append(contender)
        if self._can_run("cuda"):
            contenders.append(self.contender(f"{OURS}, CUDA back end", tepo_loss, backend="cuda"))
        return contenders

    def floors(self) -> list[Contender]:
        floors = [Contender(FLOOR, lambda: _rewrite(self.values, read_first=True))]
        if self.shape.on_policy:
            floors.append(Contender(ONE_PASS_FLOOR, lambda: _rewrite(self.values, read_first=False)))
        as_many = self._original.view(-1)[: self.values.numel()]
        return [*floors, Contender(COPY, lambda: self.values.view(-1).copy_(as_many))]

    def compiled_peers(self) -> list[Contender]:
        torch.compiler.reset()
        functions = {"cross_entropy": peers.cross_entropy_loss, "log_softmax": peers.log_softmax_loss}
        return [
            self.contender(f"torch.compile, {name}", torch.compile(function, dynamic=False))
            for name, function in functions.items()
        ]

    def peers(self) -> list[Contender]:
        contenders = []
        if self._can_run("triton"):
            contenders.append(self.contender("Liger", peers.liger_triton_loss, spare=True))
            contenders.append(self.contender("Liger, in place", peers.liger_triton_loss, spare=True, inplace=True))
            contenders.append(self.contender("TRL, Triton", peers.trl_triton_loss))
        return [*contenders, self.contender("TRL", peers.trl_loss), self.contender("eager", peers.log_softmax_loss)]

    def _can_run(self, backend: str) -> bool:
        return not backends.why_not(backend, self.device, self.values.dtype)


def race(shape: Shape, setup: Setup, with_peers: bool = True, compiled: bool = True) -> Case:
    """Returns a case whose figures give the bytes that must move, over each contender's time."""
    bytes_per_logit = _EAGER_BYTES_PER_LOGIT if with_peers else 4 * setup.dtype.itemsize
    if not harness.fits(shape.batch * shape.length * shape.vocab * bytes_per_logit, setup.device):
        return Case(shape.title(setup), notes=["It was skipped, since it would not fit this device's memory."])

    logits = Logits(shape, setup)
    contenders = logits.ours() + logits.floors()
    if with_peers:
        contenders += (logits.compiled_peers() if compiled else []) + logits.peers()
    case = harness.race(shape.title(setup), contenders, setup)
    harness.add_queued_times(case, contenders, setup)

    for result in case.timed:
        moved = logits.bytes_moved(one_pass=result.name.startswith(ONE_PASS))
        if result.name in (COPY, ONE_PASS_FLOOR, FLOOR):
            moved = (3 if result.name == FLOOR else 2) * logits.values.nbytes
        result.figures["GB/s"] = moved / result.median / 1e9
    return case
