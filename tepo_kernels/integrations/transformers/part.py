"""A part is a micro-batch that may borrow a prefix from the other parts of its step."""

from typing import Any, Literal, NamedTuple, overload

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from ... import trunk
from ..._head.options import DEFAULT_MAX_LOGITS_BYTES
from ..._op import keywords
from ..._op.divergence.comparison import KindName
from ..._op.stats import TepoStats
from ..._op.support import SupportLike
from ..._op.transfers import upload
from .whole import divergence_from, scorer_for


class Step(NamedTuple):
    """Holds what all the parts of one step have in common."""

    model: nn.Module
    batch: trunk.Batch
    device: torch.device  # on which the model takes its inputs
    sequences: trunk.SequenceGroup | None


class Part:
    """Its methods are the `causal_lm_` functions for its rows, and their results have one row for each of those.

    A tensor that they take may have those rows too, or all the rows of the step.

    Attributes:
        rows: The indices of its rows, on the CPU and in ascending order. A rank that is short of rows may get none.
        is_last: The gradients should be reduced in its backward pass.
    """

    def __init__(self, step: Step, rows: Tensor, is_last: bool, stop: trunk.Stop | None) -> None:
        self.rows = rows
        self.is_last = is_last
        self._step = step
        self._stop = stop

    def _own(self, values: Any, axis: int = 0) -> Any:
        """Returns this part's rows of a tensor, on the model's device."""
        if not isinstance(values, Tensor) or not values.dim():
            return values
        if values.shape[axis] == len(self._step.batch.all_rows):
            values = values.index_select(axis, upload(self.rows, values.device))
        return upload(values, self._step.device)

    def _scorer(self, pack: bool, max_layer_tokens: int | None, support: SupportLike | None = None) -> trunk.Scorer:
        whole = self._step.batch
        positions = whole.position_ids
        batch = trunk.Batch(
            self._own(whole.input_ids),
            self._own(whole.mask),
            self._own(whole.attention_mask),
            None if positions is None else self._own(positions, axis=max(positions.dim() - 2, 0)),
            self._own(support),
            media=None if whole.media is None else whole.media.take(self.rows.tolist()),
        )
        return scorer_for(self._step.model, batch, pack, max_layer_tokens, self._step.sequences, self._stop)

    @overload
    def logprobs(
        self, *, return_entropy: Literal[False] = False, **options: Unpack[keywords.PartLogprobs]
    ) -> Tensor: ...
    @overload
    def logprobs(
        self, *, return_entropy: Literal[True], **options: Unpack[keywords.PartLogprobs]
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def logprobs(
        self, *, return_entropy: bool, **options: Unpack[keywords.PartLogprobs]
    ) -> Tensor | tuple[Tensor, Tensor]: ...
    def logprobs(
        self,
        *,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        temperature: float = 1.0,
        return_entropy: bool = False,
        backend: str | None = None,
        pack: bool = True,
        fp32_logits: bool = False,
        support: SupportLike | None = None,
        max_layer_tokens: int | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Is `causal_lm_logprobs`."""
        options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
        logp, entropy = trunk.logprobs(self._scorer(pack, max_layer_tokens, support), options, return_entropy)
        return logp if entropy is None else (logp, entropy)

    @overload
    def logprobs_at(
        self, ids: Tensor, *, return_entropy: Literal[False] = False, **options: Unpack[keywords.PartLogprobsAt]
    ) -> Tensor: ...
    @overload
    def logprobs_at(
        self, ids: Tensor, *, return_entropy: Literal[True], **options: Unpack[keywords.PartLogprobsAt]
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def logprobs_at(
        self, ids: Tensor, *, return_entropy: bool, **options: Unpack[keywords.PartLogprobsAt]
    ) -> Tensor | tuple[Tensor, Tensor]: ...
    def logprobs_at(
        self,
        ids: Tensor,
        *,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        temperature: float = 1.0,
        return_entropy: bool = False,
        backend: str | None = None,
        pack: bool = True,
        fp32_logits: bool = False,
        max_layer_tokens: int | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Is `causal_lm_logprobs_at`."""
        options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
        scorer = self._scorer(pack, max_layer_tokens)
        logp, entropy = trunk.logprobs_at(scorer, options, self._own(ids), return_entropy)
        return logp if entropy is None else (logp, entropy)

    @overload
    def tepo_loss(
        self,
        old_logp: Tensor | None,
        adv: Tensor,
        *,
        return_stats: Literal[False] = False,
        **options: Unpack[keywords.PartTepoLoss],
    ) -> Tensor: ...
    @overload
    def tepo_loss(
        self,
        old_logp: Tensor | None,
        adv: Tensor,
        *,
        return_stats: Literal[True],
        **options: Unpack[keywords.PartTepoLoss],
    ) -> tuple[Tensor, TepoStats]: ...
    @overload
    def tepo_loss(
        self, old_logp: Tensor | None, adv: Tensor, *, return_stats: bool, **options: Unpack[keywords.PartTepoLoss]
    ) -> Tensor | tuple[Tensor, TepoStats]: ...
    def tepo_loss(
        self,
        old_logp: Tensor | None,
        adv: Tensor,
        *,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        eps: float = 0.2,
        eps_high: float | None = None,
        temperature: float = 1.0,
        num_tokens: float | Tensor | None = None,
        return_stats: bool = False,
        backend: str | None = None,
        pack: bool = True,
        fp32_logits: bool = False,
        support: SupportLike | None = None,
        max_layer_tokens: int | None = None,
    ) -> Tensor | tuple[Tensor, TepoStats]:
        """Is `causal_lm_tepo_loss`. By default `num_tokens` counts the whole step, so the parts' losses add up."""
        if num_tokens is None:
            num_tokens = int(self._step.batch.cpu_mask.sum())
        scorer = self._scorer(pack, max_layer_tokens, support)
        options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
        inputs = trunk.TepoInputs(self._own(old_logp), self._own(adv), num_tokens, eps, eps_high)
        if return_stats:
            return trunk.tepo_loss_and_stats(scorer, options, inputs)
        return trunk.tepo_loss(scorer, options, inputs)

    @overload
    def divergence(
        self,
        target_model: nn.Module | None,
        *,
        return_entropy: Literal[False] = False,
        **options: Unpack[keywords.PartDivergence],
    ) -> Tensor: ...
    @overload
    def divergence(
        self,
        target_model: nn.Module | None,
        *,
        return_entropy: Literal[True],
        **options: Unpack[keywords.PartDivergence],
    ) -> tuple[Tensor, Tensor]: ...
    @overload
    def divergence(
        self,
        target_model: nn.Module | None,
        *,
        return_entropy: bool,
        **options: Unpack[keywords.PartDivergence],
    ) -> Tensor | tuple[Tensor, Tensor]: ...
    def divergence(
        self,
        target_model: nn.Module | None,
        *,
        kind: KindName = "reverse_kl",
        beta: float = 0.5,
        vocab_size: int | None = None,
        max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
        temperature: float = 1.0,
        return_entropy: bool = False,
        backend: str | None = None,
        pack: bool = True,
        fp32_logits: bool = False,
        max_layer_tokens: int | None = None,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Is `causal_lm_divergence`. The target keeps its own prefixes between the parts."""
        scorer = self._scorer(pack, max_layer_tokens)
        options = trunk.HeadOptions(temperature, backend, max_logits_bytes, fp32_logits)
        comparison = trunk.DivergenceOptions(kind, beta, vocab_size)
        return divergence_from(target_model, scorer, options, comparison, return_entropy)
