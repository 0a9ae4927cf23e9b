"""Time log-probs at K chosen ids, forward plus backward, beside the ops for one id and beside torch.compile."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import harness
import torch
from torch import Tensor
from turns import Cases, interleaved, show_and_save

from tepo_kernels import linear_logprobs_at, linear_token_logprobs, logprobs_at, token_logprobs


def log_softmax_and_gather(logits: Tensor, ids: Tensor) -> Tensor:
    return logits.float().log_softmax(-1).gather(-1, ids)


def forward_and_backward(function: Callable[..., Tensor], inputs: list[Tensor], ids: Tensor) -> Callable[[], Any]:
    """Returns a call that gives the inputs' gradients. Each log-prob has a weight of its own in the loss."""
    weights = torch.rand(ids.shape, generator=torch.Generator().manual_seed(0)).to(ids.device)
    return lambda: torch.autograd.grad(function(*inputs, ids), inputs, weights)


def check_agreement(ours: Callable[[], Any], theirs: Callable[[], Any]) -> None:
    """The bound allows for gradients that were rounded to bf16."""
    for mine, expected in zip(ours(), theirs(), strict=True):
        if not (mine - expected).float().norm() < 0.01 * expected.float().norm():
            raise SystemExit("The gradients disagree.")


def from_logits(args: argparse.Namespace) -> Cases:
    logits = torch.randn(1, args.tokens, args.vocab, dtype=torch.bfloat16, device=args.device).mul_(3).requires_grad_()
    ids = torch.randint(args.vocab, (1, args.tokens, 32), device=args.device)
    runs = {
        "logprobs_at, K = 32": forward_and_backward(logprobs_at, [logits], ids),
        "token_logprobs": forward_and_backward(token_logprobs, [logits], ids[..., 0].contiguous()),
        "torch.compile, K = 32": forward_and_backward(torch.compile(log_softmax_and_gather), [logits], ids),
        "eager, K = 32": forward_and_backward(log_softmax_and_gather, [logits], ids),
    }
    for peer in ("torch.compile, K = 32", "eager, K = 32"):
        check_agreement(runs["logprobs_at, K = 32"], runs[peer])
    yield f"{args.tokens:,} x {args.vocab:,} logits in bf16", interleaved(runs, args)


def from_hidden_states(args: argparse.Namespace) -> Cases:
    random = functools.partial(torch.randn, dtype=torch.bfloat16, device=args.device)
    hidden = random(1, args.tokens, args.hidden).requires_grad_()
    weight = random(args.vocab, args.hidden).mul_(args.hidden**-0.5).requires_grad_()
    ids = torch.randint(args.vocab, (1, args.tokens, 128), device=args.device)

    def unfused(hidden: Tensor, weight: Tensor, ids: Tensor) -> Tensor:
        return logprobs_at(hidden @ weight.T, ids)

    inputs = [hidden, weight]
    runs = {
        "linear_token_logprobs": forward_and_backward(linear_token_logprobs, inputs, ids[..., 0].contiguous()),
        "linear_logprobs_at, K = 32": forward_and_backward(linear_logprobs_at, inputs, ids[..., :32].contiguous()),
        "linear_logprobs_at, K = 128": forward_and_backward(linear_logprobs_at, inputs, ids),
    }
    check_agreement(runs["linear_logprobs_at, K = 128"], forward_and_backward(unfused, inputs, ids))
    yield f"{args.tokens:,} tokens and a head of {args.hidden:,} x {args.vocab:,} in bf16", interleaved(runs, args)


def main() -> None:
    parser = harness.parser(__doc__, "bench_chosen")
    parser.add_argument("--tokens", type=int, default=1024)
    parser.add_argument("--hidden", type=int, default=896)
    parser.add_argument("--vocab", type=int, default=152_064)
    parser.set_defaults(repeats=9)
    args = parser.parse_args()
    if args.quick:
        args.tokens, args.hidden, args.vocab, args.repeats = 16, 32, 3000, 1
    torch.manual_seed(0)
    show_and_save((case for part in (from_logits, from_hidden_states) for case in part(args)), args)


if __name__ == "__main__":
    main()
