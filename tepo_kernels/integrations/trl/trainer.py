"""`TEPOTrainer`. TRL samples and scores as ever. What changes is the micro-batch of each turn, and its loss."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers.models.mixtral.modeling_mixtral import load_balancing_loss_func
from trl import GRPOConfig, GRPOTrainer

from ... import tepo_loss, trunk
from ...trunk import MODELS_OWN, Scorer
from . import correction, metrics
from .config import TEPO, TEPOConfig
from .old_logp import OldLogp
from .rollout import OLD, Inputs, Rollout, joined

# Inputs that only TRL's own head passes on: images and token types.
_BEYOND_TEXT = ("pixel_values", "token_type_ids", "mm_token_type_ids")


def _needs_trl_head(inputs: Inputs) -> bool:
    return any(inputs.get(name) is not None for name in _BEYOND_TEXT)


class TEPOTrainer(GRPOTrainer):
    """Takes `GRPOTrainer`'s arguments, and gives its gradients.

    Plain TEPO is one fused op. An option that adds to the loss or masks it runs TRL's own loss on fused log-probs.
    """

    def __init__(
        self, model: Any, reward_funcs: Any = None, args: GRPOConfig | None = None, *others: Any, **named: Any
    ) -> None:
        args = args or TEPOConfig("tepo")
        for option, value in TEPO.items():
            if getattr(args, option) != value:
                raise ValueError(
                    f"{option} is {getattr(args, option)!r}, but TEPO needs {value!r}; set it so, or use TEPOConfig."
                )
        self._pack: bool = getattr(args, "pack", True)
        self._logs_all = getattr(args, "log_entropy", "all") == "all"
        self._pools = {"train": metrics.Pools(), "eval": metrics.Pools()}
        self._generating = self._owes_old_logp = False
        self._rollout: Rollout | None = None
        self._old: OldLogp | None = None  # if TRL wanted them, and left them to us
        self._turns_left = 0  # in this optimiser step
        self._planned: list[list[int]] = []  # the rollout's rows for the coming turns
        self._rows: list[int] = []  # and for this one
        super().__init__(model, reward_funcs, args, *others, **named)
        if args.cast_lm_head_to_fp32:  # TRL has patched the head's forward to cast, which the fused head can do
            for owner in (self.model, self.ref_model):
                if owner is not None:
                    trunk.note_cast_to_fp32(owner)

    # What TRL's options rule out.

    def _has_terms_of_a_micro_batch(self) -> bool:
        return bool(self.top_entropy_quantile < 1 or self._entropy_bonus_enabled)

    def _needs_trl_loss(self) -> bool:
        masks = self.args.delta is not None or self.off_policy_mask_threshold is not None
        return bool(self.beta) or masks or self._has_terms_of_a_micro_batch()

    def _may_regroup(self) -> bool:
        tied = self._has_terms_of_a_micro_batch() or self.aux_loss_enabled or self.args.neftune_noise_alpha
        return not tied and trunk.mode(self.model_wrapped, self.accelerator.device).shares

    def _corrects_vllm(self) -> bool:
        return bool(self.use_vllm and self.vllm_importance_sampling_correction)

    # Which rows each turn runs.

    def _generate_and_score_completions(self, inputs: Any) -> Inputs:
        self._generating = self.model.training
        self._owes_old_logp &= not self._generating
        try:
            return dict(super()._generate_and_score_completions(inputs))
        finally:
            self._generating = False

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        """Starts each optimiser step. Only this knows of a short one at an epoch's end."""
        turns, num_items = super().get_batch_samples(*args, **kwargs)
        self._turns_left, self._planned = len(turns), []
        return turns, num_items

    def _prepare_inputs(self, generation_batch: Any) -> Inputs:
        """Empty for a turn whose rows have all gone to others."""
        inputs: Inputs = super()._prepare_inputs(generation_batch)
        if not self.model.training:
            return inputs
        self._pools["train"].padded_tokens += inputs["prompt_ids"].numel() + inputs["completion_ids"].numel()
        if not self._pack or _needs_trl_head(inputs):
            return inputs
        if self._rollout is None or self._rollout.batches is not self._buffered_inputs:
            self._rollout, self._planned = Rollout(self._buffered_inputs), []
            self._old = OldLogp(self._rollout) if self._owes_old_logp else None
        rollout, turn = self._rollout, self._step % self.args.steps_per_generation

        if not self._planned:  # for the turns that are left, both of this step and of this pass over the rollout
            batches = list(range(turn, min(turn + max(self._turns_left, 1), len(rollout.batches))))
            parts = self._cut(rollout, batches)
            self._planned = [[] for _ in batches[len(parts) :]] + parts  # the last turn must reduce the gradients
        self._rows, self._turns_left = self._planned.pop(0), self._turns_left - 1
        rollout.unseen.discard(turn)
        if not self._rows:
            return {}
        inputs = inputs if self._rows == rollout.rows_of([turn]) else rollout.take(self._rows)
        if self._old is None:
            return inputs
        if self._old.on_policy and self.accelerator.sync_gradients:  # the weights move after this turn
            self._find_old_logp(rollout, self._old)
        return self._old.added_to(inputs, self._rows)

    def _cut(self, rollout: Rollout, batches: list[int]) -> list[list[int]]:
        with self.accelerator.autocast():
            if len(batches) < 2 or not self._may_regroup():
                return [rollout.rows_of([batch]) for batch in batches]

        def agree(count: int) -> int:
            if self.is_deepspeed_enabled:  # which expects a backward pass at every turn
                return len(batches)
            return int(self.accelerator.gather(torch.tensor([count], device=self.accelerator.device)).max())

        mode = trunk.mode(self.model_wrapped, self.accelerator.device)
        return rollout.cut(batches, mode, not self._needs_trl_loss(), agree)

    @torch.no_grad()
    def _find_old_logp(self, rollout: Rollout, old: OldLogp) -> None:
        """For the rows that later steps train. One with no advantage needs none, unless its gap to vLLM is logged."""
        for rows in self._cut(rollout, sorted(rollout.unseen)):
            ids, attended, mask, adv = joined(inputs := rollout.take(rows))
            with self.accelerator.autocast():
                scorer = self._scorer(self.model_wrapped, ids, attended, mask, inputs.get("sampling_mask"))
                needed = None if self._corrects_vllm() and self._logs_all else scorer.live_rows(adv)
                old.keep(rows, *scorer.logprobs(entropy=False, rows=needed))

    def _keep_as_old(self, logp: Tensor) -> None:
        if self._old and self.model.training:
            self._old.keep(self._rows, logp)

    # Log-probs and the loss.

    def _router_loss(self, logits: list[Tensor]) -> Tensor:
        """As TRL's, whatever the architecture."""
        if not logits:
            return torch.zeros((), device=self.accelerator.device)
        chosen = self.accelerator.unwrap_model(self.model).config.get_text_config().num_experts_per_tok
        return load_balancing_loss_func(tuple(logits), logits[0].shape[-1], chosen)

    def _scorer(
        self,
        model: nn.Module,
        ids: Tensor,
        attended: Tensor,
        mask: Tensor,
        support: Tensor | None,
        aux_loss: bool = False,
    ) -> Scorer:
        whole_entropy: Any = "detached" if self._logs_all or self.top_entropy_quantile < 1 else None
        return Scorer(
            model,
            ids,
            mask,
            attention_mask=attended,
            position_ids=MODELS_OWN,
            temperature=self.temperature,
            pack=self._pack,
            support=support,
            whole_entropy="differentiable" if self._entropy_bonus_enabled else whole_entropy,
            router_loss=self._router_loss if aux_loss else None,
        )

    def _get_per_token_logps_and_entropies(
        self,
        model: nn.Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        compute_aux_loss: bool = False,
        **inputs: Any,
    ) -> Any:
        if _needs_trl_head(inputs):
            self._pools["train"].tokens_run += input_ids.numel() * torch.is_grad_enabled()
            arguments = (model, input_ids, attention_mask, logits_to_keep, batch_size, compute_entropy)
            return super()._get_per_token_logps_and_entropies(*arguments, compute_aux_loss, **inputs)
        if self._generating and self._pack and not self.beta:  # with beta, this may be the reference's pass
            self._owes_old_logp = True
            return None, None, None

        size, parts, scorers = batch_size or len(input_ids), [], []
        for rows in (slice(first, first + size) for first in range(0, len(input_ids), size)):
            attended, support = attention_mask[rows], inputs.get("sampling_mask")
            mask, support = attended[:, -logits_to_keep:], None if support is None else support[rows]
            with self.accelerator.autocast():
                scorers.append(self._scorer(model, input_ids[rows], attended, mask, support, compute_aux_loss))
                parts.append(scorers[-1].logprobs(compute_entropy))
        logp, *entropy = map(torch.cat, zip(*parts, strict=True))
        if torch.is_grad_enabled():
            self._keep_as_old(logp)
            self._pools["train"].tokens_run += sum(scorer.tokens_run for scorer in scorers)
        aux_losses = [scorer.aux_loss for scorer in scorers if scorer.aux_loss is not None]
        return logp, entropy[0] if entropy else None, torch.stack(aux_losses).mean() if aux_losses else None

    def _compute_loss(self, model: nn.Module, inputs: Inputs) -> Tensor:
        if not inputs:
            return torch.zeros((), device=self.accelerator.device, requires_grad=True)
        mode = "train" if self.model.training else "eval"
        if _needs_trl_head(inputs) or self._needs_trl_loss():
            loss: Tensor = super()._compute_loss(model, inputs)
        else:
            loss = self._fused_loss(model, inputs, mode)
        if mode == "eval" or self.accelerator.sync_gradients:
            pools, self._pools[mode] = self._pools[mode], metrics.Pools()
            for name, value in pools.summary(self.accelerator.gather, self.accelerator.device).items():
                self._metrics[mode][name].append(value)
        if mode == "train" and self.accelerator.sync_gradients and self._old:
            self._old.on_policy = False
        return loss

    def _fused_loss(self, model: nn.Module, inputs: Inputs, mode: str) -> Tensor:
        (ids, attended, mask, adv), old_logp, pools = joined(inputs), inputs.get(OLD), self._pools[mode]
        turns = self.current_gradient_accumulation_steps if mode == "train" else 1
        num_tokens = inputs["num_items_in_batch"].clamp(min=1) / self.accelerator.num_processes
        if mode == "train":  # TRL counts the tokens of a whole rollout, which may span several steps
            num_tokens = num_tokens * turns / self.args.steps_per_generation
        options = {"num_tokens": num_tokens, "eps": self.epsilon_low, "eps_high": self.epsilon_high}
        of_the_dead = self._logs_all or mode == "eval"

        def corrected(logp: Tensor) -> Tensor:
            weights, logged = correction.weigh(self, logp, inputs["sampling_per_token_logps"], scored)
            pools.add(logged)
            return adv * weights

        with self.accelerator.autocast():
            scorer = self._scorer(model, ids, attended, mask, inputs.get("sampling_mask"), self.aux_loss_enabled)
            live = scorer.live_rows(adv)
            scored = mask.bool() if of_the_dead else mask.bool() & live[:, None].to(mask.device)
            if self._corrects_vllm() and (old_logp is None or not of_the_dead):
                # The weights need this very pass's log-probs, or may leave a logged row without an advantage.
                logp, entropy = scorer.logprobs_for(live, entropy=True, of_the_dead=of_the_dead)
                weighted = corrected(logp.detach() if old_logp is None else old_logp)
                loss, stats = tepo_loss(logp, old_logp, weighted, scored, return_stats=True, **options)
            else:
                weighted = corrected(old_logp) if self._corrects_vllm() and old_logp is not None else adv
                loss, stats = scorer.loss_and_stats(old_logp, weighted, of_the_dead=of_the_dead, **options)
                entropy = stats.entropy  # type: ignore[assignment]

        self._keep_as_old(stats.logp)
        pools.add(
            {"entropy": entropy[scored], **metrics.clipping(stats, adv, mask, self.epsilon_low, self.epsilon_high)}
        )
        pools.tokens_run += scorer.tokens_run * (mode == "train")
        if scorer.aux_loss is None:
            return loss
        self._metrics[mode]["aux_loss"].append(self.accelerator.gather_for_metrics(scorer.aux_loss).mean().item())
        return loss + self.router_aux_loss_coef * scorer.aux_loss / turns
