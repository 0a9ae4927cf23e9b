"""This module computes what verl's top-k distillation loss reads, from log-probs at the teacher's ids.

verl's own engine gets those values from full logits. The loss itself stays verl's.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from verl.trainer.distillation import distillation_ppo_loss

from ... import trunk
from .rows import Row


def loss_config(loss_function: Any) -> Any:
    """Returns the settings of verl's top-k distillation, or None if this is another loss."""
    if getattr(loss_function, "func", None) is not distillation_ppo_loss:
        return None
    config = loss_function.keywords["distillation_config"].distillation_loss
    return config if config.loss_mode == "forward_kl_topk" else None


def _for_each_token(rows: list[Row], field: str, device: torch.device) -> Tensor:
    """Returns [B,L,K] values that line up with the tokens themselves."""
    values = [torch.nn.functional.pad(torch.tensor(row.fields[field]), (0, 0, row.prompt_length, 0)) for row in rows]
    return pad_sequence(values, batch_first=True).to(device)


def outputs(
    scorer: trunk.Scorer, rows: list[Row], options: trunk.HeadOptions, with_entropy: bool, config: Any
) -> dict[str, Tensor]:
    """Returns [B,L] values of each token, under verl's names. One pass scores the sampled ids and the teacher's."""
    batch = scorer.batch
    teacher_ids = _for_each_token(rows, "teacher_ids", batch.device).long()
    teacher_logp = _for_each_token(rows, "teacher_logprobs", batch.device).float()
    ids = torch.cat([batch.labels[..., None], teacher_ids], 2)
    logp, entropy = trunk.logprobs_at(scorer, options, ids, with_entropy)
    student_logp = logp[..., 1:]

    teacher_mass = teacher_logp.exp().sum(2)
    student_mass = student_logp.exp().sum(2).where(batch.mask, teacher_mass)  # A filler must not log a mass of K.
    if config.log_prob_min_clamp is not None:
        student_logp = student_logp.clamp(min=config.log_prob_min_clamp)
        teacher_logp = teacher_logp.clamp(min=config.log_prob_min_clamp)
    divergence = (teacher_logp.exp() * (teacher_logp - student_logp)).sum(2)

    found = {
        "log_probs": logp[..., 0],
        "distillation_losses": divergence.where(batch.mask, 0),
        "student_mass": student_mass,
        "teacher_mass": teacher_mass,
    }
    return found if entropy is None else found | {"entropy": entropy}
