"""From a model and a [B,L] batch to log-probs or the loss, with a graph only for the rows that need one."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor, nn

from .. import TepoStats, linear_tepo_loss, linear_token_logprobs, tepo_loss, token_logprobs
from .._head.linear import DEFAULT_MAX_LOGITS_BYTES
from .._op import shapes
from .._op.support import SupportLike, read
from .._op.support.logits import spread
from .._op.values import boolean_mask
from .batch import Batch
from .causal_lm import CausalLM
from .forward import Head
from .layout import Mode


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


class Scorer:
    """The arguments are those of `causal_lm_tepo_loss`, and two more.

    With `whole_entropy`, entropy is not the support's, but the whole vocabulary's, for a dense product. `router_loss`
    maps each layer's router logits, for all attended tokens, to a loss that is left in `aux_loss`; every row then runs
    with a graph.

    Below, a row is live if it has an advantage, and `rows` is a [B] mask on the CPU.
    """

    def __init__(
        self,
        model: nn.Module,
        input_ids: Tensor,
        response_mask: Tensor,
        *,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        temperature: float = 1.0,
        backend: str | None = None,
        pack: bool = True,
        fp32_logits: bool = False,
        support: SupportLike | None = None,
        whole_entropy: Literal["detached", "differentiable"] | None = None,
        router_loss: Callable[[list[Tensor]], Tensor] | None = None,
    ) -> None:
        self.mask = _checked_mask(input_ids, response_mask)
        self.trained, self.prompt_width = self.mask.cpu(), input_ids.shape[1] - self.mask.shape[1]
        self.labels, self.all_rows = input_ids[:, self.prompt_width :], torch.ones(len(input_ids), dtype=torch.bool)
        self.batch = Batch(CausalLM(model), input_ids, attention_mask, position_ids, pack)
        self.softmax: dict[str, Any] = {"temperature": temperature, "backend": backend}
        self.linear: dict[str, Any] = {"max_logits_bytes": max_logits_bytes, "fp32_logits": fp32_logits}
        self.support = None if support is None else read(support, "response_mask", self.mask)
        self.whole_entropy, self.router_loss = whole_entropy, router_loss
        self.aux_loss: Tensor | None = None
        self.can_drop = self.batch.verdict.agreed is not Mode.WHOLE and router_loss is None  # alike on all ranks

    @property
    def tokens_run(self) -> int:
        """Through the trunk's weights, in all passes so far."""
        return self.batch.tokens_run

    def live_rows(self, adv: Tensor) -> Tensor:
        adv = adv if shapes.adv_is_per_token(adv, self.mask, len(self.mask)) else adv.reshape(-1, 1)
        return ((adv != 0) & self.mask).any(1).cpu()

    def logprobs(self, entropy: bool, rows: Tensor | None = None) -> list[Tensor]:
        """`[logp]` or `[logp, entropy]`, shaped like the mask, and 0 outside `rows`."""
        rows = self.all_rows if rows is None else rows
        index = self._tokens_of(rows)
        labels = self.labels.flatten()[index]
        found = self._run(rows, linear_token_logprobs, token_logprobs, labels=labels, return_entropy=entropy)
        return [spread(values, index, self.labels) for values in (found if entropy else [found])]

    def logprobs_for(self, live: Tensor, entropy: bool, of_the_dead: bool) -> list[Tensor]:
        """`logprobs`, for a loss whose gradient only the `live` rows reach. The others get no graph, or no pass."""
        if not (of_the_dead and self.can_drop):
            return self.logprobs(entropy, self.all_rows if of_the_dead else live)
        dead = self._without_a_graph(~live)
        return [mine + other for mine, other in zip(self.logprobs(entropy, live), dead, strict=False)]

    def loss(
        self, old_logp: Tensor | None, adv: Tensor, num_tokens: float | Tensor | None = None, **clip: Any
    ) -> Tensor:
        return self._loss(self.live_rows(adv), old_logp, adv, num_tokens, return_stats=False, **clip)

    def loss_and_stats(
        self,
        old_logp: Tensor | None,
        adv: Tensor,
        num_tokens: float | Tensor | None = None,
        *,
        of_the_dead: bool = True,
        all_live: bool = False,
        **clip: Any,
    ) -> tuple[Tensor, TepoStats]:
        """Without `of_the_dead`, the stats take dead rows for masked. `all_live` promises that no rank has one."""
        apart = of_the_dead and self.can_drop and torch.is_grad_enabled() and not all_live
        rows = self.live_rows(adv) if apart or not of_the_dead else self.all_rows
        dead = self._without_a_graph(~rows) if apart else [0, 0]
        loss, stats = self._loss(rows, old_logp, adv, num_tokens, return_stats=True, **clip)

        index = self._tokens_of(rows)
        logp, entropy = (spread(mine, index, self.labels) + other for mine, other in zip(stats[:2], dead, strict=True))
        mask = self.mask if of_the_dead else self.mask & rows[:, None].to(self.mask.device)
        _, stats = tepo_loss(logp, old_logp, adv, mask, return_stats=True, backend=self.softmax["backend"], **clip)
        return loss, stats._replace(entropy=entropy)

    def _tokens_of(self, rows: Tensor) -> Tensor:
        """The flat places of their trained tokens."""
        return (self.trained & rows[:, None]).flatten().nonzero()[:, 0].to(self.mask.device)

    def _run(self, rows: Tensor, fused: Callable[..., Any], plain: Callable[..., Any], **arguments: Any) -> Any:
        """One pass, into an op or its linear twin."""
        arguments |= self.softmax | {"support": self.support and self.support.take(self._tokens_of(rows))}
        head = Head(functools.partial(fused, **self.linear, **arguments), functools.partial(plain, **arguments))
        if self.support and self.whole_entropy and (arguments.get("return_entropy") or arguments.get("return_stats")):
            head = Head(
                self._with_whole_entropy(head.from_hidden, linear_token_logprobs, arguments["labels"], **self.linear),
                self._with_whole_entropy(head.from_logits, token_logprobs, arguments["labels"]),
            )
        trained = F.pad(self.trained & rows[:, None], (self.prompt_width, 0))
        value, self.aux_loss, _ = self.batch.run(trained, head._replace(from_routers=self.router_loss))
        return value

    def _with_whole_entropy(
        self, op: Callable[..., Any], dense: Callable[..., Any], labels: Tensor, **options: Any
    ) -> Any:
        def both(*inputs: Tensor, **own: Any) -> Any:
            first, second = op(*inputs, **own)
            with torch.set_grad_enabled(torch.is_grad_enabled() and self.whole_entropy == "differentiable"):
                _, entropy = dense(*inputs, labels=labels, return_entropy=True, **self.softmax | options | own)
            return first, second._replace(entropy=entropy) if isinstance(second, TepoStats) else entropy

        return both

    @torch.no_grad()
    def _without_a_graph(self, rows: Tensor) -> list[Any]:
        """Log-probs and entropy. Among several ranks this pass always runs, since a sharded model needs all in step."""
        several = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
        return self.logprobs(True, rows) if several or self.trained[rows].any() else [0, 0]

    def _loss(
        self, rows: Tensor, old_logp: Tensor | None, adv: Tensor, num_tokens: float | Tensor | None, **options: Any
    ) -> Any:
        """The op on these rows' trained tokens, laid end to end. N still counts the others'."""
        if old_logp is not None:
            shapes.check_like("old_logp", old_logp, "response_mask", self.mask)
        rows = rows & self.trained.any(1)
        index, per_token = self._tokens_of(rows), shapes.adv_is_per_token(adv, self.mask, len(self.mask))
        return self._run(
            rows,
            linear_tepo_loss,
            tepo_loss,
            old_logp=None if old_logp is None else old_logp.flatten()[index],
            adv=adv.flatten()[index if per_token else rows.nonzero()[:, 0].to(adv.device)],
            mask=torch.ones_like(index, dtype=torch.bool),
            labels=self.labels.flatten()[index],
            cu_seqlens=F.pad(self.trained[rows].sum(1).cumsum(0), (1, 0)),
            num_tokens=int(self.trained.sum()) if num_tokens is None else num_tokens,
            **options,
        )
