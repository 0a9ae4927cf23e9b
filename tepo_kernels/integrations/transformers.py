"""The TEPO loss and log-probs straight from a transformers causal language model, which never builds its logits."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from .. import _inputs, linear_tepo_loss, linear_token_logprobs, tepo_loss, token_logprobs
from .._head import DEFAULT_MAX_LOGITS_BYTES
from ._causal_lm import CausalLM

__all__ = ["causal_lm_logprobs", "causal_lm_tepo_loss"]


class _Shift:
    """Position t scores token t + 1. So the very first token has no log-prob, and is cut from every argument."""

    def __init__(self, input_ids: Tensor, response_mask: Tensor) -> None:
        _inputs.check_tensor("input_ids", input_ids)
        _inputs.check_tensor("response_mask", response_mask, input_ids.device)
        ids_shape, mask_shape = _inputs.shape(input_ids), _inputs.shape(response_mask)
        if not (len(ids_shape) == len(mask_shape) == 2 and ids_shape[0] == mask_shape[0] and ids_shape >= mask_shape):
            raise ValueError(
                f"response_mask is {mask_shape} but input_ids is {ids_shape}; for input_ids [B,L], pass it as [B,L], "
                "or as [B,T] for the last T tokens."
            )
        self.shape, self.cut = response_mask.shape, int(ids_shape == mask_shape)
        if self.cut and response_mask[:, :1].any():
            raise ValueError("response_mask includes the first token, which nothing predicts; start with a prompt.")
        self.mask = response_mask[:, self.cut :]
        self.labels = input_ids[:, ids_shape[1] - self.mask.shape[1] :]

    def argument(self, values: Any) -> Any:
        return values[:, self.cut :] if isinstance(values, Tensor) and values.shape == self.shape else values

    def rows(self, hidden_or_logits: Tensor) -> Tensor:
        return hidden_or_logits[:, -self.mask.shape[1] - 1 :]

    def result(self, values: Tensor) -> Tensor:
        return F.pad(values, (self.cut, 0))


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
) -> Any:
    """Each response token's log-prob, or `(logp, entropy)`, shaped like the mask. See `causal_lm_tepo_loss`."""
    shift = _Shift(input_ids, response_mask)
    options: dict[str, Any] = {"temperature": temperature, "return_entropy": return_entropy, "backend": backend}

    def from_hidden(hidden: Tensor, weight: Tensor, **head: Any) -> Any:
        head["max_logits_bytes"] = max_logits_bytes
        return linear_token_logprobs(shift.rows(hidden), weight, shift.labels, shift.mask, **head, **options)

    def from_logits(logits: Tensor) -> Any:
        return token_logprobs(shift.rows(logits), shift.labels, shift.mask, **options)

    lm = CausalLM(model)
    found = lm.run(lm.inputs(input_ids, attention_mask, position_ids), from_hidden, from_logits)
    return tuple(map(shift.result, found)) if return_entropy else shift.result(found)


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
) -> Any:
    """`linear_tepo_loss` on a model, with the head's bias, scale and softcap read from it.

    Args:
        model: A causal language model, bare or inside PEFT, DDP, FSDP2 or a DeepSpeed engine. If its head is more than
            a matrix, a bias, a scale and a softcap, its own logits are used, with a warning.
        input_ids: [B,L] prompts and responses.
        response_mask: [B,L], or [B,T] for the last T tokens: 1 on the tokens to train. `old_logp`, a per-token `adv`
            and the stats line up with it, and so with the tokens themselves. Do not shift anything.
        attention_mask: [B,L], 0 on padding.
        position_ids: By default they count the attended tokens.
    """
    shift = _Shift(input_ids, response_mask)
    if old_logp is not None:
        _inputs.check_like("old_logp", old_logp, "response_mask", response_mask)
    _inputs.adv_is_per_token(adv, response_mask, len(response_mask))
    batch: tuple[Any, ...] = (shift.argument(old_logp), shift.argument(adv), shift.mask, shift.labels)
    options: dict[str, Any] = {"eps": eps, "eps_high": eps_high, "temperature": temperature, "num_tokens": num_tokens}
    options.update(return_stats=return_stats, backend=backend)

    def from_hidden(hidden: Tensor, weight: Tensor, **head: Any) -> Any:
        head.update(options, max_logits_bytes=max_logits_bytes)
        return linear_tepo_loss(shift.rows(hidden), weight, *batch, **head)

    def from_logits(logits: Tensor) -> Any:
        return tepo_loss(shift.rows(logits), *batch, **options)

    lm = CausalLM(model)
    found = lm.run(lm.inputs(input_ids, attention_mask, position_ids), from_hidden, from_logits)
    if not return_stats:
        return found
    loss, stats = found
    return loss, stats._replace(logp=shift.result(stats.logp), entropy=shift.result(stats.entropy))
