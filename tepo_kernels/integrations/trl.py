"""TRL's `GRPOTrainer`, set to TEPO and running on the fused head."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn
from trl import GRPOConfig, GRPOTrainer
from trl.trainer.utils import nanmax, nanmin

from ._causal_lm import MODELS_OWN
from .transformers import causal_lm_logprobs, causal_lm_tepo_loss

__all__ = ["TEPOConfig", "TEPOTrainer"]

_TEPO = {"importance_sampling_level": "sequence", "loss_type": "dapo"}

# Inputs that only TRL's own head passes on: images, token types, and the support of a top-p or top-k sampler.
_BEYOND_TEXT = ("pixel_values", "token_type_ids", "mm_token_type_ids", "sampling_mask")


@dataclasses.dataclass
class TEPOConfig(GRPOConfig):
    """`GRPOConfig`, with the defaults that make its loss TEPO."""

    importance_sampling_level: str = _TEPO["importance_sampling_level"]
    loss_type: str = _TEPO["loss_type"]


class TEPOTrainer(GRPOTrainer):
    """Takes `GRPOTrainer`'s arguments, and gives its gradients.

    Plain TEPO is one fused op. An option that adds to the loss or masks it runs TRL's own loss on fused log-probs.
    """

    def __init__(
        self, model: Any, reward_funcs: Any = None, args: GRPOConfig | None = None, *others: Any, **named: Any
    ) -> None:
        args = args or TEPOConfig("tepo")
        for option, value in _TEPO.items():
            if getattr(args, option) != value:
                raise ValueError(
                    f"{option} is {getattr(args, option)!r}, but TEPO needs {value!r}; set it so, or use TEPOConfig."
                )
        super().__init__(model, reward_funcs, args, *others, **named)

    def _needs_trl_head(self, inputs: dict[str, Any]) -> bool:
        beyond_text = any(inputs.get(name) is not None for name in _BEYOND_TEXT)
        return beyond_text or self.aux_loss_enabled or self.args.cast_lm_head_to_fp32

    def _needs_trl_loss(self) -> bool:
        return bool(
            self.beta
            or self.args.delta is not None
            or self.top_entropy_quantile < 1
            or self._entropy_bonus_enabled
            or self.off_policy_mask_threshold is not None
            or (self.use_vllm and self.vllm_importance_sampling_correction)
        )

    def _model_options(self, attention_mask: Tensor) -> dict[str, Any]:
        return {"attention_mask": attention_mask, "position_ids": MODELS_OWN, "temperature": self.temperature}

    def _get_per_token_logps_and_entropies(
        self,
        model: nn.Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        **inputs: Any,
    ) -> Any:
        if self._needs_trl_head(inputs):
            arguments = (model, input_ids, attention_mask, logits_to_keep, batch_size, compute_entropy)
            return super()._get_per_token_logps_and_entropies(*arguments, **inputs)
        size, parts = batch_size or len(input_ids), []
        for ids, attended in zip(input_ids.split(size), attention_mask.split(size), strict=True):
            options = {"return_entropy": compute_entropy, **self._model_options(attended)}
            with self.accelerator.autocast():
                found = causal_lm_logprobs(model, ids, attended[:, -logits_to_keep:], **options)
            parts.append(found if compute_entropy else (found,))
        logp, *entropy = map(torch.cat, zip(*parts, strict=True))
        return logp, entropy[0] if entropy else None, None

    def _compute_loss(self, model: nn.Module, inputs: dict[str, Any]) -> Tensor:
        if self._needs_trl_head(inputs) or self._needs_trl_loss():
            return super()._compute_loss(model, inputs)
        mode = "train" if self.model.training else "eval"
        num_tokens = inputs["num_items_in_batch"].clamp(min=1) / self.accelerator.num_processes
        if mode == "train":  # TRL counts the tokens of a whole rollout, which may span several steps
            num_tokens = num_tokens * self.current_gradient_accumulation_steps / self.args.steps_per_generation
        mask = inputs["completion_mask"] * inputs.get("tool_mask", 1)
        with self.accelerator.autocast():
            loss, stats = causal_lm_tepo_loss(
                model,
                torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], 1),
                inputs.get("old_per_token_logps"),
                inputs["advantages"],
                mask,
                eps=self.epsilon_low,
                eps_high=self.epsilon_high,
                num_tokens=num_tokens,
                return_stats=True,
                **self._model_options(torch.cat([inputs["prompt_mask"], inputs["completion_mask"]], 1)),
            )
        self._log_stats(mode, stats, inputs["advantages"].view(len(mask), -1), mask)
        return loss

    def _log_stats(self, mode: str, stats: Any, adv: Tensor, mask: Tensor) -> None:
        ratio = stats.ratio[:, None]
        low, high = (ratio < 1 - self.epsilon_low) & (adv < 0), (ratio > 1 + self.epsilon_high) & (adv > 0)
        shares = [part.float().mean() for part in (low, high, low | high)]
        entropy, tokens, *shares = self.accelerator.reduce(
            torch.stack([stats.entropy.sum(), mask.sum(), *shares]), "mean"
        )
        self._metrics[mode]["entropy"].append((entropy / tokens).nan_to_num().item())
        for side, share in zip(("low", "high", "region"), shares, strict=True):
            self._metrics[mode][f"clip_ratio/{side}_mean"].append(share.item())
        for name, extreme, part in (("low_min", nanmin, low), ("high_max", nanmax, high)):
            self._metrics[mode][f"clip_ratio/{name}"].append(extreme(self.accelerator.gather(part.float())).item())
