"""Times log-probs at K chosen ids, forward plus backward, beside the ops for one id and beside torch.compile."""

import functools
from collections.abc import Callable, Iterator

import harness
import torch
from harness import Case, Contender, Outcome, Setup
from torch import Tensor

from tepo_kernels import linear_logprobs_at, linear_token_logprobs, logprobs_at, token_logprobs

TOLERANCE = 0.01  # This allows for gradients that were rounded to bf16.


def log_softmax_and_gather(logits: Tensor, ids: Tensor) -> Tensor:
    return logits.float().log_softmax(-1).gather(-1, ids)


def unfused(hidden: Tensor, weight: Tensor, ids: Tensor) -> Tensor:
    return logprobs_at(hidden @ weight.T, ids)


def contender(
    name: str, function: Callable[..., Tensor], leaves: list[Tensor], ids: Tensor, compared: bool
) -> Contender:
    """Each log-prob has a weight of its own in the loss. Only contenders at the same ids can be `compared`."""
    weights = torch.rand(ids.shape, generator=torch.Generator().manual_seed(0)).to(ids.device)

    def run() -> Outcome | None:
        gradients = torch.autograd.grad(function(*leaves, ids), leaves, weights)
        return Outcome(gradients[-1]) if compared else None

    return Contender(name, run)


def from_logits(tokens: int, vocab: int, setup: Setup) -> Case:
    leaves = [torch.randn(1, tokens, vocab, dtype=setup.dtype, device=setup.device).mul_(3).requires_grad_()]
    ids = torch.randint(vocab, (1, tokens, 32), device=setup.device)
    contenders = [
        contender("token_logprobs", token_logprobs, leaves, ids[..., 0].contiguous(), compared=False),
        contender("logprobs_at, K = 32", logprobs_at, leaves, ids, compared=True),
        contender("torch.compile, K = 32", torch.compile(log_softmax_and_gather), leaves, ids, compared=True),
        contender("eager, K = 32", log_softmax_and_gather, leaves, ids, compared=True),
    ]
    return harness.race(f"{tokens:,} x {vocab:,} logits in {setup.dtype_name}", contenders, setup, TOLERANCE)


def from_hidden_states(tokens: int, width: int, vocab: int, setup: Setup) -> Case:
    draw = functools.partial(torch.randn, dtype=setup.dtype, device=setup.device)
    leaves = [draw(1, tokens, width).requires_grad_(), draw(vocab, width).mul_(width**-0.5).requires_grad_()]
    ids = torch.randint(vocab, (1, tokens, 128), device=setup.device)
    contenders = [
        contender("linear_token_logprobs", linear_token_logprobs, leaves, ids[..., 0].contiguous(), compared=False),
        contender("linear_logprobs_at, K = 32", linear_logprobs_at, leaves, ids[..., :32].contiguous(), compared=False),
        contender("linear_logprobs_at, K = 128", linear_logprobs_at, leaves, ids, compared=True),
        contender("a product, then logprobs_at, K = 128", unfused, leaves, ids, compared=True),
    ]
    title = f"{tokens:,} tokens and a head of {width:,} x {vocab:,} in {setup.dtype_name}"
    return harness.race(title, contenders, setup, TOLERANCE)


def cases(tokens: int, width: int, vocab: int, setup: Setup) -> Iterator[Case]:
    torch.manual_seed(0)
    yield from_logits(tokens, vocab, setup)
    yield from_hidden_states(tokens, width, vocab, setup)


def main() -> None:
    parser = harness.parser(__doc__, repeats=9, cpu_dtype="bf16")
    parser.add_argument("--tokens", type=int, default=1024)
    parser.add_argument("--hidden", type=int, default=896)
    parser.add_argument("--vocab", type=int, default=152_064)
    args, setup = harness.arguments(parser)
    sizes = (16, 32, 3000) if setup.quick else (args.tokens, args.hidden, args.vocab)
    harness.run(cases(*sizes, setup), args.output, setup)


if __name__ == "__main__":
    main()
