"""From a model and a [B,L] batch to log-probs or the loss, with a graph only for the rows that need one."""

from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from .. import linear_tepo_loss, linear_token_logprobs, tepo_loss, token_logprobs
from .._head.linear import DEFAULT_MAX_LOGITS_BYTES, spread
from .._op import shapes
from .._op.values import boolean_mask
from . import proof
from .batch import Batch
from .causal_lm import CausalLM
from .trunk import Head


def _checked_mask(input_ids: Tensor, response_mask: Tensor) -> Tensor:
    shapes.check_tensor("input_ids", input_ids)
    shapes.check_tensor("response_mask", response_mask, input_ids.device)
    ids_shape, mask_shape = shapes.shape(input_ids), shapes.shape(response_mask)
    if not (len(ids_shape) == len(mask_shape) == 2 and ids_shape[0] == mask_shape[0] and ids_shape >= mask_shape):
        raise ValueError(
            f"response_mask is {mask_shape} but input_ids is {ids_shape}; for input_ids [B,L], pass it as [B,L], "
            "or as [B,T] for the last T tokens."
        )
    if ids_shape == mask_shape and response_mask[:, :1].any():
        raise ValueError("response_mask includes the first token, which nothing predicts; start with a prompt.")
    return boolean_mask(response_mask.detach())


def packs(model: nn.Module, device: torch.device) -> bool:
    """Whether this model's trunk will be spared all padding."""
    return proof.verdict(CausalLM(model), device).packs


class Scorer:
    """The arguments are those of `causal_lm_tepo_loss`. A `rows` below is a [B] mask on the CPU."""

    def __init__(
        self,
        model: nn.Module,
        input_ids: Tensor,
        response_mask: Tensor,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        temperature: float = 1.0,
        backend: str | None = None,
        pack: bool = True,
    ) -> None:
        self.mask = _checked_mask(input_ids, response_mask)
        self.trained, self.before = self.mask.cpu(), input_ids.shape[1] - self.mask.shape[1]
        self.labels, self.all_rows = input_ids[:, self.before :], torch.ones(len(input_ids), dtype=torch.bool)
        self.batch = Batch(CausalLM(model), input_ids, attention_mask, position_ids, pack)
        self.pack, self.max_logits_bytes, self.temperature, self.backend = pack, max_logits_bytes, temperature, backend

    def _index(self, rows: Tensor) -> Tensor:
        return (self.trained & rows[:, None]).flatten().nonzero()[:, 0].to(self.mask.device)

    def _run(self, rows: Tensor, from_hidden: Any, from_logits: Any, *arguments: Any, **options: Any) -> Any:
        options.update(temperature=self.temperature, backend=self.backend)
        head = Head(
            lambda *head, **own: from_hidden(
                *head, *arguments, max_logits_bytes=self.max_logits_bytes, **own, **options
            ),
            lambda logits: from_logits(logits, *arguments, **options),
        )
        return self.batch.run(F.pad(self.trained & rows[:, None], (self.before, 0)), head)

    def _live_rows(self, adv: Tensor) -> Tensor:
        adv = adv if shapes.adv_is_per_token(adv, self.mask, len(self.mask)) else adv.reshape(-1, 1)
        return ((adv != 0) & self.mask).any(1).cpu() if self.pack else self.all_rows

    def _logprobs(self, rows: Tensor, entropy: bool) -> list[Tensor]:
        index = self._index(rows)
        labels = self.labels.flatten()[index]
        found = self._run(rows, linear_token_logprobs, token_logprobs, labels, return_entropy=entropy)
        return [spread(values, index, self.labels) for values in (found if entropy else [found])]

    @torch.no_grad()
    def _of_the_others(self, live: Tensor) -> list[Any]:
        """Log-probs and entropy. Among several ranks this pass always runs, since a sharded model needs all in step."""
        in_step = self.pack and dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        return self._logprobs(~live, True) if in_step or self.trained[~live].any() else [0, 0]

    def logprobs(self, entropy: bool) -> list[Tensor]:
        """`[logp]` or `[logp, entropy]`, shaped like the mask."""
        return self._logprobs(self.all_rows, entropy)

    def logprobs_for(self, adv: Tensor) -> list[Tensor]:
        """`[logp, entropy]`, for a loss that is a multiple of `adv`."""
        others = self._of_the_others(live := self._live_rows(adv))
        return [mine + other for mine, other in zip(self._logprobs(live, True), others, strict=True)]

    def loss(
        self,
        old_logp: Tensor | None,
        adv: Tensor,
        num_tokens: float | Tensor | None,
        return_stats: bool,
        drop: bool = True,
        **clip: Any,
    ) -> Any:
        """`drop=False` keeps rows with no advantage in the one pass. It must be the same on all ranks."""
        if old_logp is not None:
            shapes.check_like("old_logp", old_logp, "response_mask", self.mask)
        live, drop = self._live_rows(adv), drop and torch.is_grad_enabled()
        live = (live if drop or not return_stats else self.all_rows) & self.trained.any(1)
        others = self._of_the_others(live) if drop and return_stats else [0, 0]

        index, per_token = self._index(live), shapes.adv_is_per_token(adv, self.mask, len(self.mask))
        labels = self.labels.flatten()[index]
        found = self._run(
            live,
            linear_tepo_loss,
            tepo_loss,
            None if old_logp is None else old_logp.flatten()[index],
            adv.flatten()[index if per_token else live.nonzero()[:, 0].to(adv.device)],
            torch.ones_like(labels, dtype=torch.bool),
            labels,
            cu_seqlens=F.pad(self.trained[live].sum(1).cumsum(0), (1, 0)),
            num_tokens=int(self.trained.sum()) if num_tokens is None else num_tokens,
            return_stats=return_stats,
            **clip,
        )
        if not return_stats:
            return found
        loss, stats = found
        logp, entropy = (
            spread(mine, index, self.labels) + other for mine, other in zip(stats[:2], others, strict=True)
        )
        _, stats = tepo_loss(logp, old_logp, adv, self.mask, return_stats=True, backend=self.backend, **clip)
        return loss, stats._replace(entropy=entropy)
