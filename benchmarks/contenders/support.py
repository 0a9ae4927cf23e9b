"""This module races the head on a top-p sampler's support, forward plus backward."""

import itertools
from collections.abc import Callable, Iterator

import harness
import torch
from harness import Case, Contender, Outcome, Setup, workloads
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import linear_tepo_loss, linear_token_logprobs

from . import peers
from .head import Shape, random_head

OURS = "tepo: on the support"
DENSE = "tepo: the dense head"

Support = Tensor | tuple[Tensor, Tensor] | None


class HeadWithSupports:
    """Holds one batch and one weight, and makes contenders for them. Low ids are the frequent ones, as in real text."""

    def __init__(self, shape: Shape, setup: Setup) -> None:
        self.shape = shape
        self.hidden, self.weight = random_head(shape, setup)
        self.labels = (shape.vocab ** torch.rand(shape.batch, shape.length, device=setup.device)).long() - 1

    def as_a_pair(self, supports: list[list[int]]) -> tuple[Tensor, Tensor]:
        ids = torch.tensor(list(itertools.chain(*supports)), device=self.labels.device)
        counts = torch.tensor(list(map(len, supports)), device=self.labels.device)
        return ids, counts.view_as(self.labels)

    def as_a_table(self, supports: list[list[int]]) -> Tensor:
        table = pad_sequence(list(map(torch.tensor, supports)), batch_first=True, padding_value=-1)
        return table.unflatten(0, self.labels.shape).to(self.labels.device)

    def neighbouring_ids(self, count: int) -> Tensor:
        """Returns a table with this many ids for each token."""
        like = {"device": self.labels.device, "dtype": torch.int32}
        starts = torch.randint(self.shape.vocab, (*self.labels.shape, 1), **like)
        return (starts + torch.arange(count, **like)) % self.shape.vocab

    def contender(
        self,
        name: str,
        support: Support,
        loss_function: Callable[..., Tensor] = linear_tepo_loss,
        *,
        compared: bool = False,
        frozen: bool = False,
        dtype: torch.dtype | None = None,
    ) -> Contender:
        """Only contenders on the same support can be `compared`."""
        logp = linear_token_logprobs(self.hidden, self.weight, self.labels, support=support)
        torch.manual_seed(0)
        inputs = workloads.loss_inputs(logp, self.labels)

        def run() -> Outcome | None:
            leaves = [self.hidden.detach().requires_grad_(), self.weight.detach().requires_grad_(not frozen)]
            loss = loss_function(*(leaf.to(dtype or leaf.dtype) for leaf in leaves), *inputs, support=support)
            gradients = torch.autograd.grad(loss, leaves[:1] if frozen else leaves)
            return Outcome(gradients[0], loss) if compared else None

        return Contender(name, run, is_a_peer=not name.startswith("tepo"))


def _on_a_usual_support(head: HeadWithSupports, setup: Setup, short_runs: Setup) -> Iterator[Case]:
    supports = workloads.supports(head.labels.flatten().tolist(), head.shape.vocab)
    pair = head.as_a_pair(supports)
    table = head.as_a_table(supports)

    trl_dtype = torch.float32 if setup.on_a_cpu else setup.dtype  # A CPU multiplies it faster.
    trl_name = "TRL with support_ids, fp32" if setup.on_a_cpu else "TRL with support_ids"
    trl = head.contender(trl_name, table, peers.trl_head_loss, compared=True, dtype=trl_dtype)
    trained = [head.contender(OURS, pair, compared=True), head.contender(DENSE, None), trl]
    case = harness.race("A trained head", trained, setup)
    case.notes.append(f"There are {head.shape}, and {len(pair[0]):,} candidates.")
    yield case

    ours = head.contender(OURS, pair, compared=True, frozen=True)
    yield harness.race("A frozen head", [ours, head.contender(DENSE, None, frozen=True)], setup)

    from_a_table = head.contender("tepo: given as a table", table, compared=True, frozen=True)
    plain = head.contender("gathered in plain torch", pair, peers.gathered_head_loss, compared=True, frozen=True)
    yield harness.race("A frozen head, gathered", [ours, from_a_table, plain], short_runs)


def _on_uneven_supports(head: HeadWithSupports, setup: Setup) -> Iterator[Case]:
    def race(title: str, supports: dict[str, list[list[int]]]) -> Case:
        return harness.race(title, [head.contender(name, head.as_a_pair(ids)) for name, ids in supports.items()], setup)

    tokens = head.shape.tokens
    count = max(min(20_000, head.shape.vocab // 8) // tokens, 2)
    even = torch.randint(head.shape.vocab, (tokens, count)).tolist()
    on_one_token = [list(itertools.chain(*even))] + [[]] * (tokens - 1)
    yield race(
        f"{count * tokens:,} candidates", {"tepo: spread evenly": even, "tepo: nearly all on one token": on_one_token}
    )

    one_each = [ids[:1] for ids in even]
    yield race("Two candidates a token", {"tepo: spread evenly": one_each, "tepo: half on one id": [[7]] * tokens})


def races(shape: Shape, setup: Setup) -> Iterator[Case]:
    head = HeadWithSupports(shape, setup)
    short_runs = setup._replace(repeats=7 * setup.repeats)
    yield from _on_a_usual_support(head, setup, short_runs)
    yield from _on_uneven_supports(head, short_runs)

    # On a CPU, these are the largest support that is gathered, the smallest that is not, and the whole vocabulary.
    counts = [shape.vocab // 64, shape.vocab // 64 + 1, shape.vocab]
    large = [head.contender(f"tepo: {count:,} a token", head.neighbouring_ids(count)) for count in counts]
    yield harness.race("Large supports", [head.contender(DENSE, None), *large], setup)
