"""This section sweeps the kinds of attention on the flat row, and the size of a piece."""

import itertools
import math
from collections.abc import Iterator
from unittest import mock

import harness
import numpy as np
import torch
from contenders import updates
from harness import Case, Contender, Outcome, Setup, models, workloads
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from tepo_kernels.trunk.passes.flat import prefixes
from tepo_kernels.trunk.passes.flat.attention import Kernels
from tepo_kernels.trunk.passes.flat.segments import Reach
from tepo_kernels.trunk.plan import tree


class _Layer:
    """Holds one layer's queries, keys and values for a group of rows, and makes contenders for their attention."""

    def __init__(self, model: str, rows: int, prompt: int, response: int, setup: Setup) -> None:
        _, sizes = models.REAL[model]
        self.title = f"{model}'s attention on {rows} x ({prompt:,} + {response:,})"
        self.tree = tree.grow([np.array([0] * prompt + [1 + row] * response) for row in range(rows)])

        def draw(heads: str) -> Tensor:
            shape = len(self.tree.first), sizes[heads], sizes["head_dim"]
            return torch.randn(shape, dtype=setup.dtype, device=setup.device)

        self.upstream = draw("num_attention_heads")
        self.leaves = [draw("num_attention_heads"), draw("num_key_value_heads"), draw("num_key_value_heads")]
        for leaf in self.leaves:
            leaf.requires_grad_()

    def ours(
        self, name: str, bytes_of_a_call: float = prefixes.BYTES_OF_A_CALL, allow_varlen: bool = True
    ) -> Contender:
        """The plan is made in the first run, which is not timed. In a model, all layers share it."""
        kernels = Kernels(self.tree, allow_varlen)

        @mock.patch.object(prefixes, "BYTES_OF_A_CALL", bytes_of_a_call)
        def run() -> Outcome:
            output = kernels.attend(*self.leaves, Reach(), None, 0.0)
            return Outcome(torch.autograd.grad(output, self.leaves, self.upstream)[1])

        return Contender(name, run)

    def torchs_own(self, name: str, lengths: Iterator[int]) -> Contender:
        """This serves a single row. Each run takes the next of the lengths."""

        def run() -> None:
            length = next(lengths)
            states = [leaf[None, :length].transpose(1, 2) for leaf in self.leaves]
            output = scaled_dot_product_attention(*states, is_causal=True, enable_gqa=True)
            torch.autograd.grad(output, states, self.upstream[None, :length].transpose(1, 2))

        return Contender(name, run)


def _attention(setup: Setup) -> Iterator[Case]:
    many_turns = setup if setup.quick else setup._replace(repeats=3 * setup.repeats)
    shapes = [(16, 4096, 256), (16, 1024, 256), (16, 512, 64), (16, 140, 707)]
    for model, shape in itertools.product(("Qwen3-1.7B", "Qwen2.5-7B"), [(3, 8, 2)] if setup.quick else shapes):
        layer = _Layer(model, *shape, setup)
        contenders = [
            layer.ours("the default"),
            layer.ours("the prompt gathered for each row", bytes_of_a_call=math.inf),
            layer.ours("the prompt in a call of its own", bytes_of_a_call=-math.inf),
            layer.ours("buckets, as without the flash kernel's ragged calls", allow_varlen=False),
        ]
        yield harness.race(layer.title, contenders, many_turns)

    length = 32 if setup.quick else 8192
    layer = _Layer("Qwen2.5-7B", 1, length - 1, 1, setup)
    contenders = [
        layer.torchs_own("torch's own choice, which is the default for such a row", itertools.repeat(length)),
        layer.torchs_own("the same, at a new length each time", itertools.cycle(range(length - 1, length // 2, -1))),
        layer.ours("ours"),
    ]
    yield harness.race(layer.title, contenders, many_turns)


def _pieces(setup: Setup) -> Case:
    unit = 4 if setup.quick else 1024
    model = models.real("Qwen2.5-7B", setup, layers=4)
    rollout = workloads.groups(2, 4 * unit, unit, size=12, sigma=0)
    contenders = [updates.packed(model, rollout, True, "the default")]
    for piece in (2 * unit, 4 * unit, 8 * unit, 16 * unit, 32 * unit):
        contenders.append(updates.packed(model, rollout, True, f"{piece:,}", max_layer_tokens=piece))
    return harness.race("max_layer_tokens, for 4 layers of Qwen2.5-7B", contenders, setup._replace(repeats=2), 0.1)


def sweeps(setup: Setup) -> Iterator[Case]:
    harness.silence_transformers()
    yield from _attention(setup)
    yield _pieces(setup)
