"""The policy is the model under training, inside a DeepSpeed engine."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn

from tepo_kernels import trunk

from ... import lora, models, ranks
from ...errors import UserError
from ...recipes import Recipe
from ...responses import Group
from . import batches, engine, recompute, weights
from .batches import MicroBatch, MiniBatch, Packing
from .loss import head_options, loss_of, scorer_for
from .mismatch import Mismatch


class Update(NamedTuple):
    loss: float
    kl: float  # to the initial model, if the recipe needs that
    clip_fraction: float
    grad_norm: float  # before clipping
    applied: bool
    tokens_run: float  # through the trunk, on all ranks
    padded_tokens: float


class Policy:
    def __init__(self, recipe: Recipe, zero_stage: int | None = None) -> None:
        """`zero_stage` is that of the checkpoint that will be loaded, if there is one."""
        self.recipe = recipe
        self.zero_stage = engine.stage(recipe, ranks.count()) if zero_stage is None else zero_stage

        self.model = engine.load(recipe, self.zero_stage)
        if recipe.gradient_checkpointing:
            recompute.enable(self.model)
        self.adapted = lora.add(self.model, recipe) if recipe.lora_rank else None  # PEFT's wrapper around it
        self.engine = engine.create(self.adapted or self.model, recipe, self.zero_stage)

        needs_a_copy = recipe.needs_a_reference and not self.adapted
        self.reference = engine.load_frozen(recipe, self.zero_stage) if needs_a_copy else None
        self.packing = self._packing_of_all_ranks()
        self.mismatch = Mismatch(recipe)

    def _packing_of_all_ranks(self) -> Packing:
        """Every rank plans the micro-batches of all ranks, so all must plan for the same mode."""
        prepared = trunk.prepare(self.engine, ranks.device(), pack=self.recipe.pack)
        mode = trunk.most_cautious(ranks.gather(prepared.mode))
        keeping = prepared.keeping if all(ranks.gather(prepared.keeping)) else None
        return Packing(mode, prepared.rotary.group_of, keeping)

    # Before the updates

    def minibatches(self, groups: list[Group]) -> list[MiniBatch]:
        return batches.cut(groups, self.recipe, self.packing)

    def prepare(self, minibatches: list[MiniBatch]) -> None:
        """Fills in what the updates compare against. The first is on-policy, and finds its own old log-probs."""
        self.find_old_logprobs(minibatches[1:])
        if self.recipe.needs_a_reference:
            self._find_reference_logprobs(minibatches)

    @torch.no_grad()
    def find_old_logprobs(self, minibatches: list[MiniBatch]) -> None:
        """It also starts a new rollout's comparison with the sampler."""
        self.mismatch = Mismatch(self.recipe)
        for microbatch, scorer in self._scorers(self.engine, minibatches):
            scores = trunk.logprobs(scorer, head_options(self.recipe), with_entropy=True)
            self.mismatch.take_as_old(microbatch, scores)

    @torch.no_grad()
    def _find_reference_logprobs(self, minibatches: list[MiniBatch]) -> None:
        with self._initial_model() as model:
            for microbatch, scorer in self._scorers(model, minibatches):
                microbatch.ref_logp = trunk.logprobs(scorer, head_options(self.recipe)).logp

    def _scorers(self, model: nn.Module, minibatches: list[MiniBatch]) -> Iterator[tuple[MicroBatch, trunk.Scorer]]:
        for minibatch in minibatches:
            for microbatch, stop in minibatch.with_stops():
                yield microbatch, scorer_for(model, microbatch, stop, self.recipe)

    @contextlib.contextmanager
    def _initial_model(self) -> Iterator[nn.Module]:
        if self.adapted:
            with self.adapted.disable_adapter():
                yield self.engine
            return
        assert self.reference is not None
        if self.zero_stage == 3:
            yield self.reference
        else:  # A whole copy waits in host memory.
            yield self.reference.to(ranks.device())
            self.reference.cpu()

    # The updates

    def set_learning_rate(self, rate: float) -> None:
        for group in self.engine.optimizer.param_groups:
            group["lr"] = rate

    def update(self, minibatch: MiniBatch) -> Update:
        """Takes one step of the optimiser."""
        sums = sum(self._forward_and_backward(*each, minibatch) for each in minibatch.with_stops())
        assert isinstance(sums, Tensor)
        self.mismatch.check()  # This must come before any weight moves.
        self.engine.step()

        dist.all_reduce(sums)
        loss, kl, clip_fraction, tokens_run, padded_tokens = sums.tolist()
        grad_norm = float(self.engine.get_global_grad_norm())
        return Update(loss, kl, clip_fraction, grad_norm, self.engine.was_step_applied(), tokens_run, padded_tokens)

    def _forward_and_backward(self, microbatch: MicroBatch, stop: trunk.Stop | None, minibatch: MiniBatch) -> Tensor:
        """Returns the micro-batch's share of the figures that `update` names."""
        with recompute.active(self.model):
            scorer = scorer_for(self.engine, microbatch, stop, self.recipe)
            loss = loss_of(scorer, microbatch, minibatch, self.recipe, self.mismatch)

        # DeepSpeed averages the ranks' gradients, where we need their sum. It skips a step if any is not finite, so a
        # loss that is not finite must make its gradient so too.
        scale = torch.where(loss.value.isfinite(), ranks.count(), math.nan)
        self.engine.backward(loss.value * scale)

        token_counts = loss.value.new_tensor([scorer.tokens_run, microbatch.ids.numel()])
        return torch.stack([loss.value.detach(), loss.kl, loss.clipped_tokens / minibatch.num_tokens, *token_counts])

    # Its weights and its state

    def unallocated_bytes(self) -> int:
        """Returns this rank's bytes of Adam's two moments, until the first update has made them."""
        if self.engine.basic_optimizer.state:
            return 0
        sharing_ranks = ranks.count() if self.zero_stage else 1
        return 8 * models.count_parameters(self.model).trained // sharing_ranks

    def weights(self) -> Iterator[tuple[str, Tensor]]:
        return weights.merged(self.model)

    def save_state(self, folder: Path) -> None:
        with lora.without_frozen_weights_in_its_state(self.adapted):
            self.engine.save_checkpoint(
                str(folder), engine.CHECKPOINT_TAG, save_latest=False, exclude_frozen_parameters=bool(self.adapted)
            )

    def load_state(self, folder: Path) -> None:
        advice = "If it is damaged, move it away to use the one before."
        try:
            loaded, _ = self.engine.load_checkpoint(
                str(folder), engine.CHECKPOINT_TAG, load_module_strict=not self.adapted
            )
        except Exception as error:  # A damaged file can fail in any way.
            raise UserError(f"{folder} does not load ({str(error)[:200]}). {advice}") from None
        if loaded is None:
            raise UserError(f"{folder} does not load. {advice}")
