"""This module runs a transformers model one token at a time, in the fastest way that gives its own log-probs."""

import inspect
import itertools
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers.cache_utils import DynamicLayer

from tepo_kernels import token_logprobs
from tepo_kernels.trunk import without_cudnn

from ..errors import UserError
from .base import Sample, Truncation
from .drawing import draw

_CACHE_NAMES = ("cache_params", "cache", "past_key_values")
WORTH_A_PASS = 32  # Reading the prompts' shared start apart must save this many tokens.

# This maps the number of each response that still grows to its row of the model's batch. Equal ones may share a row.
_Rows = dict[int, int]


class Request(NamedTuple):
    prompt: list[int]
    copies: int
    room: int  # for tokens in each response


def _extend(samples: list[Sample], tokens: Tensor, logp: Tensor, support: Tensor | None) -> None:
    for sample, token, value in zip(samples, tokens.tolist(), logp.tolist(), strict=True):
        sample.tokens.append(token)
        sample.logp.append(value)
    if support is None:
        return
    for sample, candidates in zip(samples, support.int().cpu().numpy(), strict=True):
        if sample.support is not None:
            sample.support.append(candidates[candidates >= 0])


class Decoder(NamedTuple):
    model: Any
    accepted: frozenset[str]  # the names of the arguments that its forward takes
    cached: bool  # Otherwise every step reads the whole text again.
    pads: bool  # Otherwise the prompts of a batch must be equally long.
    shares: bool = False  # It reads once what all prompts start with, and what a prompt's responses start with.

    @torch.no_grad()
    def __call__(
        self,
        requests: list[Request],
        ended: Callable[[list[int]], bool],
        temperature: float,
        generator: torch.Generator,
        truncation: Truncation | None = None,
    ) -> list[Sample]:
        """Returns the responses to all requests, in order."""
        prompts = [request.prompt for request in requests]
        padded = pad_sequence(list(map(torch.tensor, prompts)), True, -1, "left").to(generator.device)
        ids = padded.clamp(min=0)
        attended = (padded >= 0).long()
        logits, cache = self._read(prompts, ids, attended)

        rows: _Rows = dict(enumerate(row for row, request in enumerate(requests) for _ in range(request.copies)))
        room = [requests[row].room for row in rows.values()]
        keeps_support = truncation is not None and truncation.keep_support and temperature > 0
        samples = [Sample([], [], [] if keeps_support else None) for _ in rows]

        for length in itertools.count(1):
            if len(logits) < len(rows):  # Otherwise each response has its own row, in order.
                logits = logits[list(rows.values())]
            _extend([samples[number] for number in rows], *draw(logits, temperature, generator, truncation))

            rows = {n: row for n, row in rows.items() if length < room[n] and not ended(samples[n].tokens)}
            if not rows:
                break
            rows, parents, newest_tokens = self._branch(rows, samples)
            if parents != list(range(len(ids))):
                order = ids.new_tensor(parents)
                ids = ids[order]
                attended = attended[order]
                if self.cached:
                    cache.reorder_cache(order)
            ids = torch.cat([ids, ids.new_tensor(newest_tokens)[:, None]], 1)
            attended = F.pad(attended, (0, 1), value=1)
            logits, cache = self._forward(ids, attended, cache)
        return samples

    def _branch(self, rows: _Rows, samples: list[Sample]) -> tuple[_Rows, list[int], list[int]]:
        """Returns each response's next row. For each of those, it also returns the row before and the new token."""
        row_of_branch: dict[tuple[int, int, int], int] = {}
        next_rows = {}
        for number, row in rows.items():
            branch = (row, samples[number].tokens[-1], 0 if self.shares else number)
            next_rows[number] = row_of_branch.setdefault(branch, len(row_of_branch))
        return next_rows, [row for row, _, _ in row_of_branch], [token for _, token, _ in row_of_branch]

    def _forward(self, ids: Tensor, attended: Tensor, cache: Any, unread: int = 1) -> tuple[Tensor, Any]:
        """Returns the next token's logits, and the cache. A given cache has read all of `ids` but the last `unread`."""
        if cache is not None:
            ids = ids[:, -unread:]
        inputs: dict[str, Any] = {}
        if "logits_to_keep" in self.accepted:
            inputs["logits_to_keep"] = 1
        if self.pads and "position_ids" in self.accepted:
            inputs["position_ids"] = (attended.cumsum(1)[:, -ids.shape[1] :] - 1).clamp_(min=0)
        if self.pads or cache is None or unread > 1:
            inputs["attention_mask"] = attended

        with without_cudnn():
            if not self.cached:
                return self.model(ids, use_cache=False, **inputs).logits[:, -1], None
            cache_name = next(name for name in _CACHE_NAMES if name in self.accepted)
            output = self.model(ids, use_cache=True, **{cache_name: cache}, **inputs)
        return output.logits[:, -1], output[cache_name]

    def _read(self, prompts: list[list[int]], ids: Tensor, attended: Tensor) -> tuple[Tensor, Any]:
        """Returns the prompts' logits and their cache. `ids` is padded on the left."""
        shared = min(len(os.path.commonprefix(prompts)), min(map(len, prompts)) - 1)  # noqa: RUF071 (not paths)
        if not self.shares or shared * (len(prompts) - 1) < WORTH_A_PASS:
            return self._forward(ids, attended, None)

        start = ids.new_tensor([prompts[0][:shared]])
        _, cache = self._forward(start, torch.ones_like(start), None)
        padding = ids.shape[1] - attended.sum(1, keepdim=True)
        if padding.any() and not all(type(layer) is DynamicLayer for layer in cache.layers):
            return self._forward(ids, attended, None)  # A window or a state keeps too little to be moved.

        # Each row gets a copy of the start, which its padding moves to the right.
        cache.reorder_cache(torch.zeros_like(padding[:, 0]))
        if padding.any():
            columns = (torch.arange(shared, device=ids.device) - padding).clamp_(min=0)[:, None, :, None]
            for layer in cache.layers:
                layer.keys = layer.keys.take_along_dim(columns, 2)
                layer.values = layer.values.take_along_dim(columns, 2)
        return self._forward(ids, attended, cache, ids.shape[1] - shared)


@torch.no_grad()
def _is_exact(decoder: Decoder, device: torch.device) -> bool:
    """Says whether a few short responses, which end at different steps, have the log-probs of a plain forward pass."""
    start = [3 + place % 5 for place in range(WORTH_A_PASS)] if decoder.shares else []
    first = Request([*start, 5, 6, 7, 8], copies=2, room=2)
    second = Request(start + ([9] if decoder.pads else [9, 8, 6, 5]), copies=3, room=4)
    samples = decoder([first, second], lambda _: False, 1.0, torch.Generator(device).manual_seed(0))

    gaps = []
    prompts = [first.prompt] * first.copies + [second.prompt] * second.copies
    for prompt, sample in zip(prompts, samples, strict=True):
        ids = torch.tensor([prompt + sample.tokens], device=device)
        logits = decoder.model(ids, attention_mask=torch.ones_like(ids), use_cache=False).logits
        expected = token_logprobs(logits, ids[:, 1:])[0, -len(sample.tokens) :]
        gaps.append(expected.cpu() - torch.tensor(sample.logp))
    tolerance = 2e-4 if decoder.model.dtype.itemsize > 2 else 0.15
    return bool(torch.cat(gaps).abs().mean() < tolerance)


def choose(model: Any, device: torch.device) -> Decoder:
    """Tries the ways of decoding from the fastest to the plainest."""
    name = type(model).__name__
    plainest = Decoder(model, frozenset(inspect.signature(model.forward).parameters), cached=False, pads=False)
    with_a_cache = [
        plainest._replace(cached=True, pads=pads, shares=shares)
        for pads, shares in itertools.product((True, False), repeat=2)
    ]

    reason = "a token's log-prob depends on the tokens after it"
    for decoder in [*with_a_cache, plainest]:
        try:
            if not _is_exact(decoder, device):
                continue
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Each architecture refuses a cache or a mask in its own way.
            if decoder is plainest:
                reason = f"{type(error).__name__}: {error}"
            continue
        if decoder is plainest:
            warnings.warn(f"A {name}'s cache cannot be used, so sampling is slow; try sampler=vllm.", stacklevel=2)
        return decoder
    raise UserError(f"A {name} cannot be sampled from as a causal language model: {reason}.")
