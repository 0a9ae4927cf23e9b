"""This sampler uses the model itself. Unlike `generate`, it reads shared text once and drops responses as they end."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch

from .. import models, ranks
from ..codec import Codec
from ..settings import Settings
from . import decoding
from .base import Sample, Truncation, Weights


class TransformersSampler:
    def __init__(self, settings: Settings, codec: Codec, shared_model: Any, training: bool) -> None:
        """Without the trainer's model to share, it loads one of its own."""
        self.codec = codec
        self.truncation = Truncation.of(settings, training)
        self.batch_size = settings.sampler_batch_size
        self.has_its_own_model = shared_model is None
        self.model = models.load_model(settings).to(ranks.device()) if self.has_its_own_model else shared_model
        self.decode = decoding.choose(self.model, ranks.device())

    def sleep(self) -> None:
        if self.has_its_own_model:
            self.model.cpu()

    def wake(self, weights: Weights) -> None:
        if self.has_its_own_model:
            own_weights = self.model.to(ranks.device()).state_dict()
            for name, weight in weights:
                own_weights[name].copy_(weight)

    def check_room(self, more_bytes: int) -> None:
        """This sampler sets no memory aside."""

    def sample(
        self, prompts: list[list[int]], count: int, temperature: float, seed: int, limit: int | None = None
    ) -> list[list[Sample]]:
        generator = torch.Generator(ranks.device()).manual_seed(seed)
        samples_of_prompt: list[list[Sample]] = [[] for _ in prompts]
        for batch in self._batches(prompts, count):
            requests = []
            for index, copies in itertools.groupby(batch):
                prompt = prompts[index]
                requests.append(decoding.Request(prompt, len(list(copies)), self.codec.room(prompt, limit)))
            samples = self.decode(requests, self.codec.ended, temperature, generator, self.truncation)
            for index, sample in zip(batch, samples, strict=True):
                samples_of_prompt[index].append(sample)
        return samples_of_prompt

    def _batches(self, prompts: list[list[int]], count: int) -> Iterator[list[int]]:
        """Yields the prompt's index for each response of a batch. Prompts of similar length go together."""

        def length_of(index: int) -> int:
            return len(prompts[index])

        by_length = sorted(range(len(prompts)), key=length_of)
        lots = [by_length] if self.decode.pads else [list(lot) for _, lot in itertools.groupby(by_length, length_of)]
        for lot in lots:
            responses = [index for index in lot for _ in range(count)]
            for start in range(0, len(responses), self.batch_size):
                yield responses[start : start + self.batch_size]
