"""This module makes rollouts of the usual shapes."""

import random
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

GROUP = 8  # rows
SIGMA = 0.6  # of the logarithm of a response's length
VOCAB = 6144
END = 0
_FIRST_WORD = 300


class Batch(NamedTuple):
    ids: Tensor
    attended: Tensor
    mask: Tensor
    adv: Tensor


class Rollout(NamedTuple):
    """Each field has an entry for each row."""

    prompts: list[list[int]]
    responses: list[list[int]]
    rewards: list[float]
    supports: list[list[list[int]]] | None = None  # the ids that each token was drawn from

    @property
    def rows(self) -> list[list[int]]:
        return [prompt + response for prompt, response in zip(self.prompts, self.responses, strict=True)]

    @property
    def distinct_tokens(self) -> int:
        """This is the size of the prefix tree. A row's last token predicts nothing, and does not run."""
        from tepo_kernels import trunk  # This imports transformers, which the ops' benchmarks do not need.

        return trunk.distinct_tokens([np.array(row[:-1]) for row in self.rows])

    def padded(self, device: torch.device) -> Batch:
        """Pads on the right, which takes the least padding. Every row gets an advantage."""
        ids = pad_sequence(list(map(torch.tensor, self.rows)), batch_first=True, padding_value=-1)
        attended = ids >= 0
        prompt_lengths = torch.tensor(list(map(len, self.prompts)))
        mask = attended & (torch.arange(ids.shape[1]) >= prompt_lengths[:, None])
        adv = torch.tensor(self.rewards) - 0.4
        return Batch(*(tensor.to(device) for tensor in (ids.clamp(min=0), attended.long(), mask, adv)))

    def bare_row(self) -> "Rollout":
        """Returns one row that gives the trunk and the head as many tokens as this rollout's prefix tree does."""
        trained = sum(map(len, self.responses))
        return strangers(1, self.distinct_tokens - trained, trained)


class _Writer(random.Random):
    def text(self, length: float) -> list[int]:
        return self.choices(range(_FIRST_WORD, VOCAB), k=round(length))

    def response(self, median: int, sigma: float = SIGMA) -> list[int]:
        length = median * self.lognormvariate(0, sigma)
        return [*self.text(max(length - 1, 1)), END]


def groups(
    count: int, prompt: int, median: int, unanimous: int = 0, prefix: int = 0, size: int = GROUP, sigma: float = SIGMA
) -> Rollout:
    """Returns groups with log-normal responses. The first ones are unanimous, and all prompts start with one prefix."""
    writer = _Writer(0)
    rows = range(count * size)
    responses = [writer.response(median, sigma) for _ in rows]
    start = writer.text(prefix)
    prompts = [start + writer.text(prompt) for _ in range(count)]
    rewards = [float(row % 2 and row // size >= unanimous) for row in rows]
    return Rollout([prompts[row // size] for row in rows], responses, rewards)


def _episodes(turn_counts: list[int], system: int | float, user: float, median: int) -> Rollout:
    """Returns a row for each turn, whose prompt is the episode so far. A user or a tool speaks before each turn."""
    writer = _Writer(0)
    rollout = Rollout([], [], [])
    system_prompt = writer.text(system)
    for episode, turn_count in enumerate(turn_counts):
        history = system_prompt
        for _ in range(turn_count):
            history = history + writer.text(user)
            response = writer.response(median)
            rollout.prompts.append(history)
            rollout.responses.append(response)
            rollout.rewards.append(float(episode % 2))
            history = history + response
    return rollout


def turns(episodes: int, count: int, system: int, median: int) -> Rollout:
    """Returns episodes of `count` turns, in which a user or a tool says half as much as the model."""
    return _episodes([count] * episodes, system, median / 2, median)


def agent_turns(scale: float) -> Rollout:
    """Returns one group of four episodes, in the proportions of tau-bench's airline episodes.

    There the system prompt has 1,350 tokens, an episode has 12 turns on average, and a turn adds 245 tokens. A
    response's mean length is 1.2 times its median.
    """
    return _episodes([6, 10, 13, 19], 1350 * scale, 160 * scale, round(71 * scale))


def strangers(count: int, prompt: int, response: int) -> Rollout:
    """Returns rows of one length, each with a prompt of its own and an advantage. There is nothing to save."""
    writer = _Writer(0)
    rows = range(count)
    prompts = [[_FIRST_WORD + row, *writer.text(prompt - 1)] for row in rows]
    responses = [writer.response(response, sigma=0) for _ in rows]
    return Rollout(prompts, responses, [float(row % 2) for row in rows])


def supports(labels: list[int], vocab: int) -> list[list[int]]:
    """Returns supports as top-p gives them: 46% have one id, the median is 2, and the mean is about 8.

    The label comes first in each. Frequent ids are in many of them.
    """
    draw = random.Random(0)
    all_supports = []
    for label in labels:
        others = 0
        if draw.random() >= 0.46:
            others = min(max(round(draw.lognormvariate(1.6, 1.4)), 1), vocab // 4)
        ids = {label: None}
        while len(ids) <= others:
            ids[int(vocab ** draw.random()) - 1] = None
        all_supports.append(list(ids))
    return all_supports


class LossInputs(NamedTuple):
    """These are the arguments of `tepo_loss` that follow the logits."""

    old_logp: Tensor | None
    adv: Tensor
    mask: Tensor
    labels: Tensor


def loss_inputs(logp: Tensor, labels: Tensor, ragged: bool = False) -> LossInputs:
    """Returns a batch whose ratios are near 1.

    In a ragged one, the lengths run evenly from an eighth of the width to all of it, and every fourth row has no
    advantage.
    """
    batch, length = logp.shape
    rows = torch.arange(batch, device=logp.device)
    adv = torch.where(rows % 3 == 0, 1.0, -0.5)
    lengths = torch.full_like(rows, length)
    if ragged:
        adv = adv.masked_fill(rows % 4 == 3, 0)
        lengths = torch.linspace(length / 8, length, batch, device=logp.device).ceil()
    mask = torch.arange(length, device=logp.device) < lengths[:, None]
    return LossInputs(logp + 0.05 * torch.randn_like(logp), adv, mask, labels)
