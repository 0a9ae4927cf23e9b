"""The TEPO loss as users compute it today. Each is a function of (logits or head, old_logp, adv, mask, labels)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from tepo_kernels import reference

LIGER_AS_TEPO = {"loss_type": "dapo", "importance_sampling_level": "sequence", "beta": 0.0, "temperature": 1.0}


def log_softmax_loss(logits: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
    logp = logits.float().log_softmax(-1).gather(-1, labels[..., None]).squeeze(-1)
    return reference.tepo_loss(logp, old_logp, adv, mask)


def cross_entropy_loss(logits: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
    logp = -F.cross_entropy(logits.float().flatten(0, 1), labels.flatten(), reduction="none").view_as(mask)
    return reference.tepo_loss(logp, old_logp, adv, mask)


def trl_loss(logits: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
    from trl.trainer.utils import selective_log_softmax

    return reference.tepo_loss(selective_log_softmax(logits, labels, row_mask=mask).float(), old_logp, adv, mask)


def trl_triton_loss(logits: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor) -> Tensor:
    from trl.kernels import selective_log_softmax_and_entropy

    return reference.tepo_loss(selective_log_softmax_and_entropy(logits, labels, row_mask=mask)[0], old_logp, adv, mask)


def liger_triton_loss(
    logits: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor, inplace: bool = False
) -> Tensor:
    """Liger takes logits as [B,T+1,V]."""
    from liger_kernel.transformers.grpo_loss import triton_grpo_loss

    options = {"eps_low": 0.2, "eps_high": 0.2, "reduce": True, "inplace": inplace, **LIGER_AS_TEPO}
    return triton_grpo_loss(logits, old_logp, None, labels, adv, mask.int(), **options)[0]


def unfused_head_loss(hidden: Tensor, weight: Tensor, *batch: Tensor) -> Tensor:
    return cross_entropy_loss(F.linear(hidden, weight), *batch)


def liger_head_loss(
    hidden: Tensor, weight: Tensor, old_logp: Tensor, adv: Tensor, mask: Tensor, labels: Tensor, **setting: int
) -> Tensor:
    from liger_kernel.chunked_loss import LigerFusedLinearGRPOLoss

    loss = LigerFusedLinearGRPOLoss(use_ref_model=False, **setting, **LIGER_AS_TEPO)
    return loss(hidden, weight, labels, mask, adv, old_per_token_logps=old_logp)[0]


def trl_head_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor,
    chunk_size: int = 8192,
    support: Tensor | None = None,
) -> Tensor:
    from trl.kernels import ChunkedLogProbFunction

    options = 1.0, chunk_size, None, 1.0, (), None if support is None else support[mask]
    logp = ChunkedLogProbFunction.apply(hidden[mask], weight, None, labels[mask], *options)[0]
    return reference.tepo_loss(torch.zeros_like(old_logp).masked_scatter(mask, logp), old_logp, adv, mask)


def gathered_head_loss(
    hidden: Tensor,
    weight: Tensor,
    old_logp: Tensor,
    adv: Tensor,
    mask: Tensor,
    labels: Tensor,
    support: tuple[Tensor, Tensor],
) -> Tensor:
    """Plain torch on the candidates' rows alone. It is given them distinct, with the label first."""
    ids, counts = support[0], support[1].flatten()
    tokens = torch.repeat_interleave(counts)
    logits = (hidden.flatten(0, 1).index_select(0, tokens).float() * weight.index_select(0, ids).float()).sum(1)
    logits = logits - torch.segment_reduce(logits.detach(), "max", lengths=counts)[tokens]
    logp = logits[counts.cumsum(0) - counts] - logits.new_zeros(len(counts)).index_add(0, tokens, logits.exp()).log()
    return reference.tepo_loss(logp.view_as(mask), old_logp, adv, mask)
