"""Runs a transformers model one token at a time, in the fastest way that gives the model's own log-probs."""

import inspect
import itertools
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers.cache_utils import DynamicLayer

from tepo_kernels import token_logprobs
from tepo_kernels.trunk import without_cudnn

from ..errors import UserError
from .base import Sample, Truncation
from .drawing import draw

_CACHE_NAMES = ("cache_params", "cache", "past_key_values")
WORTH_A_PASS = 32  # tokens that reading a shared start apart must save


class Request(NamedTuple):
    prompt: list[int]
    copies: int
    room: int  # for tokens in each response


class Decoder(NamedTuple):
    model: Any
    accepted: frozenset[str]  # by its forward
    cached: bool  # or else every step reads the whole text again
    pads: bool  # or else the prompts of a batch must be equally long
    shares: bool = False  # reads once what all prompts start with, and what a prompt's responses start with

    def _forward(self, ids: Tensor, attended: Tensor, cache: Any, unread: int = 1) -> tuple[Tensor, Any]:
        """The next token's logits. With a cache, all of `ids` but the last `unread` have been read."""
        ids = ids if cache is None else ids[:, -unread:]
        positions = (attended.cumsum(1)[:, -ids.shape[1] :] - 1).clamp_(min=0)  # left padding shifts nothing
        optional = {"logits_to_keep": 1, **({"position_ids": positions} if self.pads else {})}
        inputs = {name: value for name, value in optional.items() if name in self.accepted}
        if self.pads or cache is None or unread > 1:
            inputs["attention_mask"] = attended
        with without_cudnn():
            if not self.cached:
                return self.model(ids, use_cache=False, **inputs).logits[:, -1], None
            name = next(name for name in _CACHE_NAMES if name in self.accepted)
            output = self.model(ids, use_cache=True, **{name: cache}, **inputs)
        return output.logits[:, -1], output[name]

    def _read(self, prompts: list[list[int]], ids: Tensor, attended: Tensor) -> tuple[Tensor, Any]:
        """The prompts' logits and cache. `ids` is padded on the left, so each row's start lies further right."""
        common = min(len(os.path.commonprefix(prompts)), min(map(len, prompts)) - 1)  # noqa: RUF071 (not paths)
        if not self.shares or common * (len(prompts) - 1) < WORTH_A_PASS:
            return self._forward(ids, attended, None)
        start, padding = ids.new_tensor([prompts[0][:common]]), ids.shape[1] - attended.sum(1, keepdim=True)
        _, cache = self._forward(start, torch.ones_like(start), None)
        if padding.any() and not all(type(layer) is DynamicLayer for layer in cache.layers):
            return self._forward(ids, attended, None)  # a window or a state keeps too little to be moved
        cache.reorder_cache(torch.zeros_like(padding[:, 0]))
        columns = (torch.arange(common, device=ids.device) - padding).clamp_(min=0)[:, None, :, None]
        for layer in cache.layers if padding.any() else ():
            layer.keys, layer.values = (states.take_along_dim(columns, 2) for states in (layer.keys, layer.values))
        return self._forward(ids, attended, cache, ids.shape[1] - common)

    def _branch(self, rows: dict[int, int], samples: list[Sample]) -> tuple[dict[int, int], list[int], list[int]]:
        """Each response's next row, and each of those rows' last row and new token."""
        found: dict[tuple[int, int, int], int] = {}
        keys = {n: (row, samples[n].tokens[-1], 0 if self.shares else n) for n, row in rows.items()}
        rows = {n: found.setdefault(key, len(found)) for n, key in keys.items()}
        return rows, [row for row, _, _ in found], [token for _, token, _ in found]

    @torch.no_grad()
    def __call__(
        self,
        requests: list[Request],
        ended: Callable[[list[int]], bool],
        temperature: float,
        generator: torch.Generator,
        truncation: Truncation | None = None,
    ) -> list[Sample]:
        device = generator.device
        ids = pad_sequence([torch.tensor(request.prompt) for request in requests], True, -1, "left").to(device)
        ids, attended = ids.clamp(min=0), (ids >= 0).long()
        logits, cache = self._read([request.prompt for request in requests], ids, attended)

        # Each response that still grows, and its row of the model's batch.
        rows = dict(enumerate(row for row, request in enumerate(requests) for _ in range(request.copies)))
        room = [requests[row].room for row in rows.values()]
        samples = [Sample([], [], [] if truncation and truncation.keep_support and temperature else None) for _ in rows]
        for length in itertools.count(1):
            if len(logits) < len(rows):  # otherwise each response has its own row, in order
                logits = logits[list(rows.values())]
            tokens, logp, support = draw(logits, temperature, generator, truncation)
            for n, token, value in zip(rows, tokens.tolist(), logp.tolist(), strict=True):
                samples[n].tokens.append(token)
                samples[n].logp.append(value)
            for n, drawn_from in zip(rows, () if support is None else support.int().cpu().numpy(), strict=False):
                if (kept := samples[n].support) is not None:
                    kept.append(drawn_from[drawn_from >= 0])
            going = {n: row for n, row in rows.items() if length < room[n] and not ended(samples[n].tokens)}
            if not going:
                break
            rows, parents, newest = self._branch(going, samples)
            if parents != list(range(len(ids))):
                source = ids.new_tensor(parents)
                ids, attended = ids[source], attended[source]
                if self.cached:
                    cache.reorder_cache(source)
            ids = torch.cat([ids, ids.new_tensor(newest)[:, None]], 1)
            attended = torch.nn.functional.pad(attended, (0, 1), value=1)
            logits, cache = self._forward(ids, attended, cache)
        return samples


@torch.no_grad()
def _is_exact(decoder: Decoder, device: torch.device) -> bool:
    """Whether a few short responses, which end at different steps, have the log-probs of a plain forward pass."""
    requests = [Request([5, 6, 7, 8], 2, 2), Request([9] if decoder.pads else [9, 8, 6, 5], 3, 4)]
    if decoder.shares:
        start = [3 + n % 5 for n in range(WORTH_A_PASS)]
        requests = [request._replace(prompt=start + request.prompt) for request in requests]
    samples = decoder(requests, lambda _: False, 1.0, torch.Generator(device).manual_seed(0))
    prompts, gaps = [request.prompt for request in requests for _ in range(request.copies)], []
    for prompt, (tokens, logp, _) in zip(prompts, samples, strict=True):
        ids = torch.tensor([prompt + tokens], device=device)
        logits = decoder.model(ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
        gaps.append(token_logprobs(logits, ids[:, 1:])[0, -len(tokens) :].cpu() - torch.tensor(logp))
    return bool(torch.cat(gaps).abs().mean() < (2e-4 if decoder.model.dtype.itemsize > 2 else 0.15))


def choose(model: Any, device: torch.device) -> Decoder:
    accepted, name = frozenset(inspect.signature(model.forward).parameters), type(model).__name__
    cause = "a token's log-prob depends on the tokens after it"
    for ways in ((True, True, True), (True, True), (True, False, True), (True, False), (False, False)):
        cached = ways[0]
        try:
            exact = _is_exact(decoder := Decoder(model, accepted, *ways), device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # each architecture refuses a cache or a mask in its own way
            exact, cause = False, cause if cached else f"{type(error).__name__}: {error}"
        if exact and not cached:
            warnings.warn(f"A {name}'s cache cannot be used, so sampling is slow; try sampler=vllm.", stacklevel=2)
        if exact:
            return decoder
    raise UserError(f"A {name} cannot be sampled from as a causal language model: {cause}.")
