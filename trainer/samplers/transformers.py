"""Sampling with the model itself. Unlike `generate`, it reads shared text once and drops responses as they end."""

import itertools
from typing import Any

import torch

from .. import models, ranks
from ..codec import Codec
from ..settings import Settings
from . import decoding
from .base import Sample, Truncation, Weights


class TransformersSampler:
    def __init__(self, settings: Settings, codec: Codec, shared_model: Any, training: bool) -> None:
        self.truncation = Truncation.of(settings, training)
        self.codec, self.batch_size, self.shared = codec, settings.sampler_batch_size, shared_model is not None
        self.model = shared_model if self.shared else models.load_model(settings).to(ranks.device())
        self.decode = decoding.choose(self.model, ranks.device())

    def sleep(self) -> None:
        if not self.shared:
            self.model.cpu()

    def wake(self, weights: Weights) -> None:
        if not self.shared:
            own = self.model.to(ranks.device()).state_dict()
            for name, weight in weights:
                own[name].copy_(weight)

    def check_room(self, more_bytes: int) -> None:
        """It sets no memory aside."""

    def sample(
        self, prompts: list[list[int]], count: int, temperature: float, seed: int, limit: int | None = None
    ) -> list[list[Sample]]:
        generator = torch.Generator(ranks.device()).manual_seed(seed)
        by_length = sorted(range(len(prompts)), key=lambda index: len(prompts[index]))
        found: list[list[Sample]] = [[] for _ in prompts]
        for _, alike in itertools.groupby(by_length, lambda index: self.decode.pads or len(prompts[index])):
            owners = [index for index in alike for _ in range(count)]
            for start in range(0, len(owners), self.batch_size):
                batch = owners[start : start + self.batch_size]
                requests = [
                    decoding.Request(prompts[index], len(list(run)), self.codec.room(prompts[index], limit))
                    for index, run in itertools.groupby(batch)
                ]
                samples = self.decode(requests, self.codec.ended, temperature, generator, self.truncation)
                for index, sample in zip(batch, samples, strict=True):
                    found[index].append(sample)
        return found
