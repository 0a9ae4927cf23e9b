"""Runs a transformers model one token at a time, in the fastest way that gives the model's own log-probs."""

import inspect
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tepo_kernels import token_logprobs
from tepo_kernels.trunk import without_cudnn

from ..errors import UserError
from .base import Sample

_CACHE_NAMES = ("cache_params", "cache", "past_key_values")


def _draw(logits: Tensor, temperature: float, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """One token for each row, and its log-prob. Inverting the CDF takes one random number a row, not one a logit."""
    if temperature:
        cdf = (logits.float() / temperature).softmax(-1).cumsum_(-1)
        level = (1 - torch.rand(len(cdf), 1, device=cdf.device, generator=generator)) * cdf[:, -1:]
        tokens = torch.searchsorted(cdf, level)[:, 0].clamp_(max=cdf.shape[1] - 1)
    else:
        tokens = logits.argmax(-1)
    return tokens, token_logprobs(logits, tokens, temperature=temperature or 1.0)


class Request(NamedTuple):
    prompt: list[int]
    copies: int
    room: int  # for tokens in each response


class Decoder(NamedTuple):
    model: Any
    accepted: frozenset[str]  # by its forward
    cached: bool  # or else every step reads the whole text again
    pads: bool  # or else the prompts of a batch must be equally long

    def _forward(self, ids: Tensor, attended: Tensor, cache: Any) -> tuple[Tensor, Any]:
        """The next token's logits. With a cache, all of `ids` but the last have been read."""
        ids = ids if cache is None else ids[:, -1:]
        positions = (attended.cumsum(1)[:, -ids.shape[1] :] - 1).clamp_(min=0)  # left padding shifts nothing
        optional = {"logits_to_keep": 1, **({"position_ids": positions} if self.pads else {})}
        inputs = {name: value for name, value in optional.items() if name in self.accepted}
        if self.pads or cache is None:
            inputs["attention_mask"] = attended
        with without_cudnn():
            if not self.cached:
                return self.model(ids, use_cache=False, **inputs).logits[:, -1], None
            name = next(name for name in _CACHE_NAMES if name in self.accepted)
            output = self.model(ids, use_cache=True, **{name: cache}, **inputs)
        return output.logits[:, -1], output[name]

    @torch.no_grad()
    def __call__(
        self,
        requests: list[Request],
        ended: Callable[[list[int]], bool],
        temperature: float,
        generator: torch.Generator,
    ) -> list[Sample]:
        device = generator.device
        ids = pad_sequence([torch.tensor(request.prompt) for request in requests], True, -1, "left").to(device)
        ids, attended = ids.clamp(min=0), (ids >= 0).long()
        logits, cache = self._forward(ids, attended, None)

        source = torch.repeat_interleave(torch.tensor([request.copies for request in requests], device=device))
        if self.cached:
            cache.reorder_cache(source)
        ids, attended, logits = ids[source], attended[source], logits[source]
        room = [request.room for request in requests for _ in range(request.copies)]
        active = list(range(len(source)))
        samples = [Sample([], []) for _ in source]
        for length in itertools.count(1):
            tokens, logp = _draw(logits, temperature, generator)
            for row, token, value in zip(active, tokens.tolist(), logp.tolist(), strict=True):
                samples[row].tokens.append(token)
                samples[row].logp.append(value)
            places = [n for n, row in enumerate(active) if length < room[row] and not ended(samples[row].tokens)]
            if not places:
                break
            going = torch.tensor(places, device=device)
            if self.cached and len(going) < len(active):
                cache.reorder_cache(going)
            ids, active = torch.cat([ids, tokens[:, None]], 1)[going], [active[n] for n in places]
            attended = torch.nn.functional.pad(attended[going], (0, 1), value=1)
            logits, cache = self._forward(ids, attended, cache)
        return samples


@torch.no_grad()
def _is_exact(decoder: Decoder, device: torch.device) -> bool:
    """Whether a few short responses, which end at different steps, have the log-probs of a plain forward pass."""
    requests = [Request([5, 6, 7, 8], 2, 2), Request([9] if decoder.pads else [9, 8, 6, 5], 3, 4)]
    samples = decoder(requests, lambda _: False, 1.0, torch.Generator(device).manual_seed(0))
    prompts, gaps = [request.prompt for request in requests for _ in range(request.copies)], []
    for prompt, (tokens, logp) in zip(prompts, samples, strict=True):
        ids = torch.tensor([prompt + tokens], device=device)
        logits = decoder.model(ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
        gaps.append(token_logprobs(logits, ids[:, 1:])[0, -len(tokens) :].cpu() - torch.tensor(logp))
    return bool(torch.cat(gaps).abs().mean() < (2e-4 if decoder.model.dtype.itemsize > 2 else 0.15))


def choose(model: Any, device: torch.device) -> Decoder:
    accepted, name = frozenset(inspect.signature(model.forward).parameters), type(model).__name__
    cause = "a token's log-prob depends on the tokens after it"
    for cached, pads in ((True, True), (True, False), (False, False)):
        try:
            exact = _is_exact(decoder := Decoder(model, accepted, cached, pads), device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each architecture refuses a cache or a mask in its own way
            exact, cause = False, cause if cached else f"{type(error).__name__}: {error}"
        if exact:
            if not cached:
                warnings.warn(f"A {name}'s cache cannot be used, so sampling is slow; try sampler=vllm.", stacklevel=2)
            return decoder
    raise UserError(f"A {name} cannot be sampled from as a causal language model: {cause}.")
