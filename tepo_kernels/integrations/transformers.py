"""The TEPO loss and log-probs straight from a transformers causal language model, which never builds its logits."""

from typing import Any

from torch import Tensor, nn

from .._head.linear import DEFAULT_MAX_LOGITS_BYTES
from .._op.support import SupportLike
from ..trunk import Scorer

__all__ = ["causal_lm_logprobs", "causal_lm_tepo_loss"]


def causal_lm_logprobs(
    model: nn.Module,
    input_ids: Tensor,
    response_mask: Tensor,
    *,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
    max_logits_bytes: int = DEFAULT_MAX_LOGITS_BYTES,
    temperature: float = 1.0,
    return_entropy: bool = False,
    backend: str | None = None,
    pack: bool = True,
    fp32_logits: bool = False,
    support: SupportLike | None = None,
) -> Any:
    """Each response token's log-prob, or `(logp, entropy)`, shaped like the mask. See `causal_lm_tepo_loss`."""
    scorer = Scorer(
        model,
        input_ids,
        response_mask,
        attention_mask=attention_mask,
        position_ids=position_ids,
        max_logits_bytes=max_logits_bytes,
        temperature=temperature,
        backend=backend,
        pack=pack,
        fp32_logits=fp32_logits,
        support=support,
    )
    found = scorer.logprobs(return_entropy)
    return tuple(found) if return_entropy else found[0]


def causal_lm_tepo_loss(
    model: nn.Module,
    input_ids: Tensor,
    old_logp: Tensor | None,
    adv: Tensor,
    response_mask: Tensor,
    *,
    attention_mask: Tensor | None = None,
    position_ids: Tensor | None = None,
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
) -> Any:
    """`linear_tepo_loss` on a model, with the head's bias, scale and softcap read from it.

    Args:
        model: A causal language model, bare or inside PEFT, DDP, FSDP or a DeepSpeed engine. If its head is more than
            a matrix, a bias, a scale and a softcap, its own logits are used, with a warning.
        input_ids: [B,L] prompts and responses.
        response_mask: [B,L], or [B,T] for the last T tokens: 1 on the tokens to train. `old_logp`, a per-token `adv`
            and the stats line up with it, and so with the tokens themselves. Do not shift anything.
        attention_mask: [B,L], 0 on padding.
        position_ids: By default they count the attended tokens.
        pack: The trunk runs each distinct prefix once, and no row whose advantage is all zero. A model that would
            not stay exact keeps its rows apart, with a warning. False runs the batch as it is.
        fp32_logits: A 16-bit head gives fp32 logits, which are never rounded. It needs the fused head.
        support: As in `tepo_loss`. It lines up with `response_mask`.
    """
    scorer = Scorer(
        model,
        input_ids,
        response_mask,
        attention_mask=attention_mask,
        position_ids=position_ids,
        max_logits_bytes=max_logits_bytes,
        temperature=temperature,
        backend=backend,
        pack=pack,
        fp32_logits=fp32_logits,
        support=support,
    )
    return (scorer.loss_and_stats if return_stats else scorer.loss)(
        old_logp, adv, num_tokens, eps=eps, eps_high=eps_high
    )
