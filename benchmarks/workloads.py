"""Rollouts of the usual shapes, and narrow models to run them at a realistic length on a CPU."""

import random
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import trunk

GROUP, SIGMA, VOCAB, END = 8, 0.6, 6144, 0
SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"

# The head is a fifth of the first one's products, as it is of SmolLM2's.
SIZES = {"hidden_size": 384, "intermediate_size": 1024, "num_hidden_layers": 6, "vocab_size": VOCAB, "head_dim": 64}
SIZES |= {"num_attention_heads": 6, "num_key_value_heads": 2, "tie_word_embeddings": True}
SIZES |= {"pad_token_id": END, "bos_token_id": END, "eos_token_id": END}
# These are wider, and their MLPs keep the proportions of the released models.
_WIDER = {"hidden_size": 512, "intermediate_size": 2048, "num_attention_heads": 8, "num_hidden_layers": 4}
_DELTA = {
    "linear_key_head_dim": 64,
    "linear_value_head_dim": 64,
    "linear_num_key_heads": 4,
    "linear_num_value_heads": 8,
}
NARROW: dict[str, dict[str, Any]] = {
    "llama": {},
    "qwen3_5_text": _WIDER | _DELTA | {"intermediate_size": 1792},
    "gpt_oss": _WIDER | {"intermediate_size": 512, "num_local_experts": 8, "num_experts_per_tok": 4},
    "lfm2": _WIDER | {"layer_types": ["conv", "conv", "full_attention", "conv"], "block_auto_adjust_ff_dim": False},
    "gemma2": _WIDER,
    "qwen3_moe": _WIDER | {"moe_intermediate_size": 192, "num_experts": 16, "num_experts_per_tok": 8},
}


def narrow(kind: str) -> Any:
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, **SIZES | NARROW[kind])
    return transformers.AutoModelForCausalLM.from_config(config).eval()


class Batch(NamedTuple):
    ids: Tensor
    attended: Tensor
    mask: Tensor
    adv: Tensor


class Rollout(NamedTuple):
    prompts: list[list[int]]  # one for each row
    responses: list[list[int]]
    rewards: list[float]
    supports: list[list[list[int]]] | None = None  # the ids that each token was drawn from

    def padded(self, device: torch.device) -> Batch:
        """On the right, where it is least. Every row has an advantage."""
        rows = [torch.tensor(p + r) for p, r in zip(self.prompts, self.responses, strict=True)]
        ids = pad_sequence(rows, True, -1)
        mask = (ids >= 0) & (torch.arange(ids.shape[1]) >= torch.tensor([[len(p)] for p in self.prompts]))
        adv = torch.tensor(self.rewards) - 0.4
        return Batch(*(tensor.to(device) for tensor in (ids.clamp(min=0), (ids >= 0).long(), mask, adv)))

    def bare_row(self) -> "Rollout":
        """Returns one row that gives the trunk and the head as many tokens as this rollout's prefix tree does."""
        rows = zip(self.prompts, self.responses, strict=True)
        distinct = trunk.distinct_tokens([np.array(prompt + response[:-1]) for prompt, response in rows])
        trained = sum(map(len, self.responses))
        return strangers(1, distinct - trained, trained)


class _Writer(random.Random):
    def text(self, length: float) -> list[int]:
        return self.choices(range(300, VOCAB), k=round(length))

    def response(self, median: int, sigma: float = SIGMA) -> list[int]:
        return [*self.text(max(median * self.lognormvariate(0, sigma) - 1, 1)), END]


def groups(count: int, prompt: int, median: int, unanimous: int = 0, prefix: int = 0, size: int = GROUP) -> Rollout:
    """Log-normal responses. The first groups are unanimous, and all prompts start with one prefix."""
    writer = _Writer(0)
    responses = [writer.response(median) for _ in range(count * size)]
    start = writer.text(prefix)
    prompts = [start + writer.text(prompt) for _ in range(count)]
    rows = range(count * size)
    return Rollout(
        [prompts[n // size] for n in rows], responses, [float(n % 2 and n // size >= unanimous) for n in rows]
    )


def turns(episodes: int, count: int, system: int, median: int) -> Rollout:
    """A row for each turn, whose prompt is the episode so far. A user or a tool says half as much as the model."""
    writer, found = _Writer(0), Rollout([], [], [])
    start = writer.text(system)
    for episode in range(episodes):
        history = start
        for _ in range(count):
            found.prompts.append(history := history + writer.text(median / 2))
            found.responses.append(writer.response(median))
            found.rewards.append(float(episode % 2))
            history = history + found.responses[-1]
    return found


def agent_turns(scale: float) -> Rollout:
    """Returns a row for each turn of one group of four episodes, in the proportions of tau-bench's airline episodes.

    There the system prompt has 1,350 tokens, an episode has 12 turns on average, and a turn adds 245 tokens.
    """
    writer = _Writer(0)
    found = Rollout([], [], [])
    system = writer.text(1350 * scale)
    for episode, turn_count in enumerate((6, 10, 13, 19)):
        history = system
        for _ in range(turn_count):
            history = history + writer.text(160 * scale)  # what the user or a tool says
            response = writer.response(round(71 * scale))  # The mean is 1.2 times this median.
            found.prompts.append(history)
            found.responses.append(response)
            found.rewards.append(float(episode % 2))
            history = history + response
    return found


def supports(labels: list[int], vocab: int) -> list[list[int]]:
    """As top-p gives them: 46% have one id, the median is 2 and the mean about 8. Frequent ids are in many."""
    writer, found = _Writer(0), []
    for label in labels:
        others = 0 if writer.random() < 0.46 else min(max(round(writer.lognormvariate(1.6, 1.4)), 1), vocab // 4)
        ids = {label: None}
        while len(ids) <= others:
            ids[int(vocab ** writer.random()) - 1] = None
        found.append(list(ids))
    return found


def strangers(count: int, prompt: int, response: int) -> Rollout:
    """Equal lengths, a prompt for each row and no unanimous group: there is nothing to save."""
    writer, rows = _Writer(0), range(count)
    prompts = [[300 + n, *writer.text(prompt - 1)] for n in rows]
    return Rollout(prompts, [writer.response(response, 0) for _ in rows], [float(n % 2) for n in rows])
