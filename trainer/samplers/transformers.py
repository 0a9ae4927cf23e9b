"""Sampling with the model itself. Unlike `generate`, it reads each prompt once and drops responses as they end."""

import inspect
import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import token_logprobs

from .. import models, ranks
from ..errors import UserError
from ..settings import Settings
from .base import Sample, Weights


def _draw(logits: Tensor, temperature: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """One token for each row, and its log-prob. Inverting the CDF takes one random number a row, not one a logit."""
    if temperature:
        cdf = (logits.float() / temperature).softmax(-1).cumsum_(-1)
        level = (1 - torch.rand(len(cdf), 1, device=cdf.device, generator=generator)) * cdf[:, -1:]
        tokens = torch.searchsorted(cdf, level)[:, 0].clamp_(max=cdf.shape[1] - 1)
    else:
        tokens = logits.argmax(-1)
    return tokens, token_logprobs(logits, tokens, temperature=temperature or 1.0)


class TransformersSampler:
    def __init__(self, settings: Settings, codec: models.Codec, shared_model: Any) -> None:
        self.codec, self.batch_size, self.shared = codec, settings.sampler_batch_size, shared_model is not None
        self.model = shared_model if self.shared else models.load_model(settings).to(ranks.device())
        self.accepted = inspect.signature(self.model.forward).parameters

    def sleep(self) -> None:
        if not self.shared:
            self.model.cpu()

    def wake(self, weights: Weights) -> None:
        if not self.shared:
            own = self.model.to(ranks.device()).state_dict()
            for name, weight in weights:
                own[name].copy_(weight)

    def sample(self, prompts: list[list[int]], count: int, temperature: float, seed: int) -> list[list[Sample]]:
        generator = torch.Generator(ranks.device()).manual_seed(seed)
        by_length = sorted(range(len(prompts)), key=lambda index: len(prompts[index]))
        owners = [index for index in by_length for _ in range(count)]
        found: list[list[Sample]] = [[] for _ in prompts]
        for start in range(0, len(owners), self.batch_size):
            batch = owners[start : start + self.batch_size]
            copies = {index: len(list(run)) for index, run in itertools.groupby(batch)}
            samples = self._decode([prompts[index] for index in copies], list(copies.values()), temperature, generator)
            for index, sample in zip(batch, samples, strict=True):
                found[index].append(sample)
        return found

    def _forward(self, ids: Tensor, attended: Tensor, cache: Any) -> tuple[Tensor, Any]:
        positions = (attended.cumsum(1)[:, -ids.shape[1] :] - 1).clamp_(min=0)  # left padding shifts nothing
        optional = {"position_ids": positions, "logits_to_keep": 1}
        optional = {name: value for name, value in optional.items() if name in self.accepted}
        key = "cache" if "cache" in self.accepted else "past_key_values"  # its name in earlier transformers
        output = self.model(ids, attention_mask=attended, use_cache=True, **{key: cache}, **optional)
        if output.get(key) is None:
            raise UserError(f"A {type(self.model).__name__} has no key-value cache to sample with; set sampler=vllm.")
        return output.logits[:, -1], output[key]

    @torch.no_grad()
    def _decode(
        self, prompts: list[list[int]], copies: list[int], temperature: float, generator: torch.Generator
    ) -> list[Sample]:
        device = ranks.device()
        ids = pad_sequence([torch.tensor(prompt) for prompt in prompts], True, -1, "left").to(device)
        attended = (ids >= 0).long()
        logits, cache = self._forward(ids.clamp(min=0), attended, None)

        source = torch.repeat_interleave(torch.tensor(copies, device=device))
        cache.reorder_cache(source)
        logits, attended = logits[source], attended[source]
        room = torch.tensor([self.codec.room(prompt) for prompt in prompts], device=device)[source]
        ends, active = torch.tensor(self.codec.end_ids, device=device), torch.arange(len(source), device=device)
        samples = [Sample([], []) for _ in source]
        for length in itertools.count(1):
            tokens, logp = _draw(logits, temperature, generator)
            for row, token, value in zip(active.tolist(), tokens.tolist(), logp.tolist(), strict=True):
                samples[row].tokens.append(token)
                samples[row].logp.append(value)
            going = (~torch.isin(tokens, ends) & (room[active] > length)).nonzero()[:, 0]
            if not len(going):
                break
            if len(going) < len(active):
                cache.reorder_cache(going)
                tokens, attended, active = tokens[going], attended[going], active[going]
            attended = torch.nn.functional.pad(attended, (0, 1), value=1)
            logits, cache = self._forward(tokens[:, None], attended, cache)
        return samples
