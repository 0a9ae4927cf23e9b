"""These types list the keyword arguments of the public functions, so that their overloads need not repeat them.

`return_entropy` and `return_stats` are missing on purpose. Each overload names those itself, since they decide what
the function returns.
"""

from collections.abc import Mapping
from typing import Any, TypedDict

from torch import Tensor

from .divergence.comparison import KindName
from .support import SupportLike


class _Softmax(TypedDict, total=False):
    temperature: float
    backend: str | None


class _Support(TypedDict, total=False):
    support: SupportLike | None


class _Objective(TypedDict, total=False):
    eps: float
    eps_high: float | None
    num_tokens: float | Tensor | None


class _Sequences(TypedDict, total=False):
    cu_seqlens: Tensor | None
    sequence_group: Any


class _FusedHead(TypedDict, total=False):
    max_logits_bytes: int
    fp32_logits: bool


class _Comparison(TypedDict, total=False):
    kind: KindName
    beta: float
    vocab_size: int | None


class LogprobsAt(_Softmax, total=False):
    softcap: float | None
    vocab_group: Any
    vocab_start: int | None


class TokenLogprobs(LogprobsAt, _Support, total=False):
    pass


class TepoLoss(TokenLogprobs, _Objective, _Sequences, total=False):
    inplace: bool
    one_pass: bool


class TokenDivergence(LogprobsAt, _Comparison, total=False):
    target_softcap: float | None


class LinearLogprobsAt(LogprobsAt, _FusedHead, total=False):
    bias: Tensor | None
    logit_scale: float


class LinearTokenLogprobs(LinearLogprobsAt, _Support, total=False):
    pass


class LinearTepoLoss(LinearTokenLogprobs, _Objective, _Sequences, total=False):
    pass


class LinearDivergenceLoss(LinearLogprobsAt, TokenDivergence, total=False):
    target_bias: Tensor | None
    target_logit_scale: float
    num_tokens: float | Tensor | None


class PartLogprobsAt(_Softmax, _FusedHead, total=False):
    pack: bool
    max_layer_tokens: int | None


class PartLogprobs(PartLogprobsAt, _Support, total=False):
    pass


class PartTepoLoss(PartLogprobs, _Objective, total=False):
    pass


class PartDivergence(PartLogprobsAt, _Comparison, total=False):
    pass


class CausalLmLogprobsAt(PartLogprobsAt, total=False):
    attention_mask: Tensor | None
    position_ids: Tensor | None
    model_inputs: Mapping[str, Any] | None
    sequence_group: Any


class CausalLmLogprobs(CausalLmLogprobsAt, _Support, total=False):
    pass


class CausalLmTepoLoss(CausalLmLogprobs, _Objective, total=False):
    pass


class CausalLmDivergence(CausalLmLogprobsAt, _Comparison, total=False):
    pass
