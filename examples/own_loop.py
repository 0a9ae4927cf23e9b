"""A complete training loop of one's own: several turns with a tool, a clipped loss with a KL term, and accumulation.

    python examples/own_loop.py                                 # one rank
    torchrun --nproc-per-node 2 examples/own_loop.py            # two ranks

The model plays a guessing game. After each guess, a tool says whether the secret digit is higher or lower.
Only `update` uses this package for speed. The rest is what any such loop has.
"""

import argparse
import contextlib
import copy
import os
import random
import re
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoModelForCausalLM, AutoTokenizer

from tepo_kernels import group_advantages
from tepo_kernels.integrations.transformers import causal_lm_parts

PROMPT = "Guess my digit, and I will say higher or lower.\nGuess: 5\nLower.\nGuess: 2\nRight!\n\nA new digit.\nGuess:"
GAMES_PER_RANK = 2
GROUP_SIZE = 4
TURNS = 3
TOKENS_PER_TURN = 2
CLIP = 0.2
KL_WEIGHT = 0.04


class Episode(NamedTuple):
    ids: list[int]
    trained: list[bool]  # true on the model's own tokens, and false on the prompt and on what the tool says
    reward: float


class Rollout(NamedTuple):
    ids: Tensor  # [B,L]
    attention_mask: Tensor  # [B,L], 0 on padding
    response_mask: Tensor  # [B,L], 1 on the model's own tokens
    adv: Tensor  # [B]


@torch.no_grad()
def play(model: Any, tokenizer: Any, secret: int) -> Episode:
    """Plays one game. The reward grows as the best guess gets nearer to the secret."""
    ids = tokenizer.encode(PROMPT)
    trained = [False] * len(ids)
    reward = 0.0
    for _ in range(TURNS):
        for _ in range(TOKENS_PER_TURN):
            logits = model(torch.tensor([ids], device=model.device), logits_to_keep=1).logits[0, -1]
            ids.append(int(torch.multinomial(logits.softmax(-1), 1)))
            trained.append(True)

        guess = re.search("[0-9]", tokenizer.decode(ids[-TOKENS_PER_TURN:]))
        if guess is None:
            hint = "That is no digit."
        else:
            reward = max(reward, 1 - abs(int(guess[0]) - secret) / 10)
            if int(guess[0]) == secret:
                break
            hint = "Higher." if int(guess[0]) < secret else "Lower."
        tool_output = tokenizer.encode(f"\n{hint}\nGuess:", add_special_tokens=False)
        ids += tool_output
        trained += [False] * len(tool_output)
    return Episode(ids, trained, reward)


def as_a_rollout(episodes: list[Episode], device: torch.device) -> Rollout:
    ids = pad_sequence([torch.tensor(episode.ids) for episode in episodes], batch_first=True, padding_value=-1)
    response_mask = pad_sequence([torch.tensor(episode.trained) for episode in episodes], batch_first=True)
    rewards = torch.tensor([episode.reward for episode in episodes])
    adv = group_advantages(rewards.view(-1, GROUP_SIZE)).flatten()
    return Rollout(*(tensor.to(device) for tensor in (ids.clamp(min=0), ids >= 0, response_mask, adv)))


def token_losses(logp: Tensor, old_logp: Tensor, reference_logp: Tensor, adv: Tensor) -> Tensor:
    """This is the loss of our own: PPO's clipped objective for each token, plus a KL term."""
    ratio = (logp - old_logp).exp()
    gain = torch.minimum(ratio * adv[:, None], ratio.clamp(1 - CLIP, 1 + CLIP) * adv[:, None])
    kl = (reference_logp - logp).exp() - (reference_logp - logp) - 1
    return KL_WEIGHT * kl - gain


def update(model: nn.Module, reference: nn.Module, rollout: Rollout, max_tokens: int) -> float:
    """Accumulates the gradient of one optimiser step, and returns this rank's loss."""
    # DDP averages the ranks' gradients, so each rank divides by the mean number of trained tokens.
    num_tokens = rollout.response_mask.sum().float()
    group = dist.group.WORLD if dist.is_initialized() else None
    if group is not None:
        dist.all_reduce(num_tokens)
        num_tokens /= dist.get_world_size()

    # Without a KL term, also pass adv=rollout.adv. The rows whose advantage is zero are then left out.
    ids, attention_mask, response_mask, adv = rollout
    options = {"attention_mask": attention_mask, "max_tokens": max_tokens, "group": group}

    reference_logp = torch.zeros(ids.shape, device=ids.device)
    with torch.no_grad():
        for part in causal_lm_parts(reference, ids, response_mask, **options):
            reference_logp[part.rows] = part.logprobs()

    total = 0.0
    for part in causal_lm_parts(model, ids, response_mask, **options):
        only_accumulates = isinstance(model, DistributedDataParallel) and not part.is_last
        with model.no_sync() if only_accumulates else contextlib.nullcontext():
            logp = part.logprobs()
            old_logp = logp.detach()  # Each rollout serves one step, so these are still the weights that sampled it.
            losses = token_losses(logp, old_logp, reference_logp[part.rows], adv[part.rows])
            loss = (losses * response_mask[part.rows]).sum() / num_tokens
            loss.backward()
        total += loss.item()
    return total


def train(args: argparse.Namespace, device: torch.device) -> None:
    rank = dist.get_rank() if dist.is_initialized() else 0
    random.seed(rank)
    torch.manual_seed(rank)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    policy = AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32).to(device).eval()  # no dropout
    reference = copy.deepcopy(policy).requires_grad_(False)
    model = DistributedDataParallel(policy) if dist.is_initialized() else policy
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5)

    for step in range(1, args.steps + 1):
        secrets = [random.randrange(10) for _ in range(GAMES_PER_RANK)]
        episodes = [play(policy, tokenizer, secret) for secret in secrets for _ in range(GROUP_SIZE)]
        loss = update(model, reference, as_a_rollout(episodes, device), args.max_tokens)
        optimizer.step()
        optimizer.zero_grad()
        if rank == 0:
            reward = sum(episode.reward for episode in episodes) / len(episodes)
            print(f"step {step}: reward {reward:.2f}, loss {loss:.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=3)
    parser.add_argument("--max-tokens", type=int, default=128, help="in one part of a step")
    args = parser.parse_args()

    has_other_ranks = int(os.environ.get("WORLD_SIZE", 1)) > 1
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if has_other_ranks:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    train(args, device)
    if has_other_ranks:
        dist.destroy_process_group()  # The DDP model must be gone by now, or freeing it can deadlock under gloo.


if __name__ == "__main__":
    main()
