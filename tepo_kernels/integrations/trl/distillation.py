"""This is TRL's `DistillationTrainer` on the packed trunk.

TRL generates as it always does. `_prepare_inputs` then regroups the rows of each optimiser step, and `compute_loss`
runs the teachers and the student on the trunk. The loss is a sum over tokens with one divisor for the whole step, so
regrouping does not change it. The logs are means over micro-batches, so TRL computes those on its own micro-batches,
from the sums that we kept.
"""

from typing import Any

import torch
from torch import Tensor, nn
from trl import DistillationTrainer

from ... import trunk
from ..._op.transfers import upload
from ...trunk import ZeroAdvantage, replaced
from .base import PART, TrunkTrainerMixin
from .inputs import ABOUT_IMAGES
from .overrides import first_overridden
from .rollout import MEDIA, Inputs, Rollout, as_a_batch, ids_and_mask, trained_tokens
from .schedule import Part, Schedule

# A subclass that overrides one of these may have any loss at all.
_LOSS_METHODS = ("compute_loss", "_compute_loss", "_prepare_inputs", "_get_last_hidden_state")


def _teacher_ids(inputs: Inputs) -> list[str | None]:
    """TRL calls a single teacher None."""
    ids: list[str | None] = inputs.get("teacher_id", [None] * len(inputs["prompt_ids"]))
    return ids


class PackedDistillationTrainer(TrunkTrainerMixin, DistillationTrainer):
    """Takes the arguments of `DistillationTrainer`, with either config, and gives its gradients and its logged metrics.

    The student and the teachers skip padding and run each shared prefix once. The loss takes four matrix products.
    `PackedDistillationConfig` adds the options that tune this.
    """

    # TRL's inputs

    def _why_trl_must_run(self, media: trunk.Media | None) -> str | None:
        overridden = first_overridden(self, *_LOSS_METHODS)
        if overridden:
            return f"{overridden} is overridden"
        if not self.teacher_models:
            return "it has no teacher_model"
        for teacher in self.teacher_models.values() if media is not None and media.images else ():
            reason = trunk.why_not_the_images(trunk.config_of(self.model), trunk.config_of(teacher))
            if reason:
                return reason
        return None

    def _media_of_a_microbatch(self, inputs: Inputs) -> trunk.Media | None:
        input_ids, attention_mask = ids_and_mask(inputs)
        about_images = {name: value for name, value in inputs.items() if name in ABOUT_IMAGES}
        (media,) = self._read_media(input_ids, attention_mask, about_images, [slice(None)])
        reason = self._why_trl_must_run(media)
        return media if reason is None else trunk.Media(input_ids.shape, [], (), reason)

    # Which rows each micro-batch runs

    def _prepare_inputs(self, generation_batch: Any) -> Inputs:
        inputs: Inputs = super()._prepare_inputs(generation_batch)
        state = self._step_state
        if not self.model.training:
            media = self._media_of_a_microbatch(inputs)
            return inputs if self._some_rank_needs_trl_forward([media]) else {**inputs, MEDIA: media}

        self._count_padded_tokens(inputs)
        self._reads_a_new_rollout()
        assert state.rollout is not None
        if state.rollout.needs_trl_forward:
            state.tokens["run"] = state.tokens["padded"]
            return inputs
        if state.schedule is None or not state.schedule.remaining:
            state.schedule = self._next_schedule(state.rollout)
        return self._inputs_of_the_next_part()

    def _next_schedule(self, rollout: Rollout) -> Schedule:
        reason = None
        student = self._prepare_model(self.model_wrapped)
        for teacher in self.teacher_models.values():
            with (
                self.accelerator.autocast(),
                trunk.prepared_target(student, teacher, self.accelerator.device) as target,
            ):
                if rollout.width_with_prompts > target.rotary.threshold:
                    reason = "the teacher's rotary embedding"

        batches = self._batches_to_schedule(rollout)
        cut = self._regrouped(rollout, batches, ZeroAdvantage.TRAIN, reason, splits_groups=False)
        return Schedule(rollout, batches, cut)

    # The loss

    def compute_loss(
        self, model: nn.Module, inputs: Inputs, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        if PART in inputs:
            loss = self._loss_of_part(model, inputs, inputs[PART])
        elif MEDIA in inputs:
            loss = self._loss_in_evaluation(model, inputs, num_items_in_batch)
        else:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        return (loss, None) if return_outputs else loss

    def _loss_of_part(self, model: nn.Module, inputs: Inputs, part: Part) -> Tensor:
        if not part.rows:
            return self._loss_of_an_empty_part()
        schedule = part.schedule
        all_teacher_ids = [each for batch in schedule.rollout.batches for each in _teacher_ids(batch)]
        teacher_ids = [all_teacher_ids[row] for row in part.rows]

        # The count is that of all ranks, whose gradients are averaged.
        num_tokens = inputs["num_items_in_batch"].clamp(min=1.0) / self.accelerator.num_processes
        scorer = self._scorer(model, inputs, part.stop)
        divergence, entropy, loss = self._divergences(scorer, teacher_ids, num_tokens)
        self._step_state.tokens["run"] += scorer.tokens_run
        schedule.keep(part.rows, divergence, entropy, scorer.batch.all_rows)

        for index in schedule.batches if part.is_last else ():
            batch = schedule.rollout.batches[index]
            rows = schedule.rollout.rows_of([index])
            width = batch["completion_ids"].shape[1]
            self._log_as_trl_would(model, batch, schedule.values.read(rows, width), schedule.entropy.read(rows, width))
        assert loss is not None
        return loss

    def _loss_in_evaluation(self, model: nn.Module, inputs: Inputs, num_items: Any) -> Tensor:
        num_tokens = trained_tokens(inputs).sum().clamp(min=1) if num_items is None else torch.as_tensor(num_items)
        scorer = self._scorer(model, inputs, stop=None)
        divergence, entropy, loss = self._divergences(scorer, _teacher_ids(inputs), num_tokens)
        assert entropy is not None and loss is not None
        self._log_as_trl_would(model, inputs, divergence, entropy)
        return loss

    def _scorer(self, model: nn.Module, inputs: Inputs, stop: trunk.Stop | None) -> trunk.Scorer:
        prepared = self._prepare_model(model)
        return trunk.Scorer(prepared, as_a_batch(inputs), max_layer_tokens=self._packing.max_layer_tokens, stop=stop)

    def _divergences(
        self, scorer: trunk.Scorer, teacher_ids: list[str | None], num_tokens: Tensor
    ) -> trunk.Divergences:
        teachers = []
        for teacher in dict.fromkeys(self.teacher_models.values()):  # One may have several ids.
            rows = [self.teacher_models[each] is teacher for each in teacher_ids]
            teachers.append(trunk.Teacher(teacher, torch.tensor(rows, device="cpu")))

        options = trunk.HeadOptions(self.temperature, max_logits_bytes=self._packing.max_logits_bytes)
        with self.accelerator.autocast():
            return trunk.divergences(scorer, options, self._comparison(), teachers, True, num_tokens)

    def _comparison(self) -> trunk.DivergenceOptions:
        vocab_size = getattr(trunk.config_of(self.model).get_text_config(), "unpadded_vocab_size", None)
        if self.beta == 0:
            return trunk.DivergenceOptions("forward_kl", vocab_size=vocab_size)
        if self.beta == 1:
            return trunk.DivergenceOptions("reverse_kl", vocab_size=vocab_size)
        return trunk.DivergenceOptions("jsd", self.beta, vocab_size)

    # The logs

    def _log_as_trl_would(self, model: nn.Module, inputs: Inputs, divergence: Tensor, entropy: Tensor) -> None:
        """Calls TRL's `compute_loss` on one of its own micro-batches. It finds these sums where it would have run."""
        tokens_of_each_row = trained_tokens(inputs).sum(1)
        of_each_row = torch.stack([divergence.sum(1), tokens_of_each_row])
        is_taught_by = [[own == teacher_id for teacher_id in self.teacher_models] for own in _teacher_ids(inputs)]
        of_each_teacher = of_each_row[..., None].where(upload(is_taught_by, divergence.device), 0).sum(1)

        sums = (None, entropy.sum(), tokens_of_each_row.sum(), of_each_teacher)
        with replaced(self.__dict__, "_forward_redirection", lambda *_: sums):
            super().compute_loss(model, inputs)
