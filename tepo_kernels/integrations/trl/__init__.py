"""TRL's `GRPOTrainer`, set to TEPO and running on the fused head."""

import dataclasses
from typing import Any

import torch
from torch import Tensor, nn
from trl import GRPOConfig, GRPOTrainer
from trl.trainer.utils import nanmax, nanmin, permute_sequence_dict, split_tensor_dict

from ... import tepo_loss
from ...trunk.causal_lm import MODELS_OWN, replaced
from ...trunk.scorer import Scorer
from . import correction

__all__ = ["TEPOConfig", "TEPOTrainer"]

_TEPO = {"importance_sampling_level": "sequence", "loss_type": "dapo"}
_OLD = "old_per_token_logps"
_SIDES = ("low", "high", "region")

# Inputs that only TRL's own head passes on: images, token types, and the support of a top-p or top-k sampler.
_BEYOND_TEXT = ("pixel_values", "token_type_ids", "mm_token_type_ids", "sampling_mask")


def _joined(batch: dict[str, Any]) -> tuple[Tensor, Tensor, Tensor]:
    """Whole rows and their attention mask, and the mask of the completions' trained tokens."""
    ids, attended = (torch.cat([batch[f"prompt_{x}"], batch[f"completion_{x}"]], 1) for x in ("ids", "mask"))
    return ids, attended, batch["completion_mask"] * batch.get("tool_mask", 1)


@dataclasses.dataclass
class TEPOConfig(GRPOConfig):
    """`GRPOConfig`, with the defaults that make its loss TEPO."""

    importance_sampling_level: str = _TEPO["importance_sampling_level"]
    loss_type: str = _TEPO["loss_type"]
    pack: bool = dataclasses.field(
        default=True, metadata={"help": "Keep padding, repeated prompts and rows with no advantage out of the trunk."}
    )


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
        self._pack: bool = getattr(args, "pack", True)
        self._rollout: dict[str, Any] | None = None  # until it is regrouped
        self._generating = self._old_logp_is_ours = False
        super().__init__(model, reward_funcs, args, *others, **named)

    def _needs_trl_head(self, inputs: dict[str, Any]) -> bool:
        beyond_text = any(inputs.get(name) is not None for name in _BEYOND_TEXT)
        return beyond_text or self.aux_loss_enabled or self.args.cast_lm_head_to_fp32

    def _depends_on_the_micro_batch(self) -> bool:
        return bool(self.top_entropy_quantile < 1 or self._entropy_bonus_enabled)

    def _needs_trl_loss(self) -> bool:
        masks = self.args.delta is not None or self.off_policy_mask_threshold is not None
        return bool(self.beta) or masks or self._depends_on_the_micro_batch()

    def _corrects_vllm(self) -> bool:
        return bool(self.use_vllm and self.vllm_importance_sampling_correction)

    def _generate_and_score_completions(self, inputs: Any) -> dict[str, Any]:
        self._old_logp_is_ours &= not self.model.training
        with replaced(self.__dict__, "_generating", self.model.training):
            rollout = super()._generate_and_score_completions(inputs)
        free = not self._needs_trl_head(rollout) and not self._depends_on_the_micro_batch()
        if self._pack and self.model.training and free:
            self._rollout = rollout = {**rollout, "row": torch.arange(len(rollout["prompt_ids"]))}
        return rollout

    def _prepare_inputs(self, generation_batch: Any) -> dict[str, Any]:
        inputs = super()._prepare_inputs(generation_batch)
        if self._rollout is not None:
            inputs, self._rollout = self._regroup(self._rollout), None
        if self._old_logp_is_ours and self.model.training and self.accelerator.sync_gradients:  # the weights move next
            for batch in self._buffered_inputs:
                if batch is not inputs and _OLD not in batch:
                    batch[_OLD] = self._old_logp(batch)
        return inputs

    @torch.no_grad()
    def _old_logp(self, batch: dict[str, Any]) -> Tensor:
        """A row with no advantage needs none, unless its gap to vLLM is to be logged."""
        ids, attended, mask = _joined(batch)
        needed = mask if self._corrects_vllm() else mask * batch["advantages"].view(len(mask), -1).any(1, keepdim=True)
        with self.accelerator.autocast():
            return self._scorer(self.model, ids, attended, needed).logprobs(entropy=False)[0]

    def _keep_as_old(self, logp: Tensor) -> None:
        """A micro-batch that has no old log-probs is on-policy, and any later pass over it compares with these."""
        if self._old_logp_is_ours and self.model.training:
            self._buffered_inputs[self._step % self.args.steps_per_generation].setdefault(_OLD, logp)

    def _regroup(self, rollout: dict[str, Any]) -> dict[str, Any]:
        """TRL shuffles a rollout. Among the micro-batches that share all their steps, groups come together again."""
        count = self.args.steps_per_generation
        rows = torch.cat([batch["row"] for batch in self._buffered_inputs])
        turns = torch.arange(count * self.num_iterations) + self._step - self._step % (count * self.num_iterations)
        steps = (turns // self.args.gradient_accumulation_steps).view(-1, count).sum(0)
        prompts = rollout["prompt_ids"].unique(dim=0, return_inverse=True)[1].cpu()
        order = (steps.repeat_interleave(len(rows) // count) * len(prompts) + prompts[rows]).argsort(stable=True)
        self._buffered_inputs: list[Any] = split_tensor_dict(permute_sequence_dict(rollout, rows[order]), count)
        return self._buffered_inputs[self._step % count]

    def _scorer(self, model: nn.Module, ids: Tensor, attended: Tensor, mask: Tensor) -> Scorer:
        return Scorer(model, ids, mask, attended, MODELS_OWN, temperature=self.temperature, pack=self._pack)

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
        if self._generating and self._pack and not self.beta:
            # TRL wants old log-probs for a whole rollout. The first step finds its own, and the rest can wait.
            self._old_logp_is_ours = True
            return None, None, None
        size, parts = batch_size or len(input_ids), []
        for ids, attended in zip(input_ids.split(size), attention_mask.split(size), strict=True):
            with self.accelerator.autocast():
                parts.append(
                    self._scorer(model, ids, attended, attended[:, -logits_to_keep:]).logprobs(compute_entropy)
                )
        logp, *entropy = map(torch.cat, zip(*parts, strict=True))
        if torch.is_grad_enabled():
            self._keep_as_old(logp.detach())
        return logp, entropy[0] if entropy else None, None

    def _compute_loss(self, model: nn.Module, inputs: dict[str, Any]) -> Tensor:
        if self._needs_trl_head(inputs) or self._needs_trl_loss():
            return super()._compute_loss(model, inputs)
        mode = "train" if self.model.training else "eval"
        num_tokens = inputs["num_items_in_batch"].clamp(min=1) / self.accelerator.num_processes
        if mode == "train":  # TRL counts the tokens of a whole rollout, which may span several steps
            num_tokens = num_tokens * self.current_gradient_accumulation_steps / self.args.steps_per_generation
        (ids, attended, mask), old_logp = _joined(inputs), inputs.get(_OLD)
        adv, metrics = inputs["advantages"].view(len(mask), -1), {}
        options = {
            "eps": self.epsilon_low,
            "eps_high": self.epsilon_high,
            "num_tokens": num_tokens,
            "return_stats": True,
        }

        def corrected(logp: Tensor) -> Tensor:
            weights, found = correction.weigh(self, logp, inputs["sampling_per_token_logps"], mask)
            metrics.update(found)
            return adv * weights

        with self.accelerator.autocast():
            scorer = self._scorer(model, ids, attended, mask)
            if not self._corrects_vllm():
                loss, stats = scorer.loss(old_logp, adv, **options)
            elif old_logp is not None:
                loss, stats = scorer.loss(old_logp, corrected(old_logp), **options)
            else:  # the weights need this very pass's log-probs
                logp, entropy = scorer.logprobs_for(adv)
                loss, stats = tepo_loss(logp, None, corrected(logp.detach()), mask, **options)
                stats = stats._replace(entropy=entropy.detach())
        self._keep_as_old(stats.logp)
        for name, value in (metrics | self._measure(stats, adv, mask)).items():
            self._metrics[mode][name].append(value)
        return loss

    def _measure(self, stats: Any, adv: Tensor, mask: Tensor) -> dict[str, float]:
        ratio = stats.ratio[:, None]
        low, high = (ratio < 1 - self.epsilon_low) & (adv < 0), (ratio > 1 + self.epsilon_high) & (adv > 0)
        weight = torch.ones_like(ratio) if adv.shape[1] == 1 else mask  # TRL counts sequences where it can
        clipped = [(part * weight).sum(1) for part in (low, high, low | high)]
        sums = torch.stack([part.sum() for part in (stats.entropy, mask, weight, *clipped)])
        entropy, tokens, total, *counts = self.accelerator.reduce(sums, "sum").tolist()
        metrics = {f"clip_ratio/{side}_mean": n / max(total, 1) for side, n in zip(_SIDES, counts, strict=True)}
        for name, extreme, part in (("low_min", nanmin, clipped[0]), ("high_max", nanmax, clipped[1])):
            metrics[f"clip_ratio/{name}"] = extreme(self.accelerator.gather(part / weight.sum(1))).item()
        return metrics | {"entropy": entropy / max(tokens, 1)}
