"""This is verl's FSDP engine, with its log-probs and entropy from our trunk and fused head. The loss stays verl's."""

import contextlib
import os
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import verl
from tensordict import TensorDict
from torch import Tensor
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id, get_device_name
from verl.utils.py_functional import append_to_dict
from verl.workers.engine.base import EngineRegistry
from verl.workers.engine.fsdp.transformer_impl import FSDPEngineWithLMHead

from ... import __version__, trunk
from ...trunk import ZeroAdvantage
from . import distillation, internals, limits, losses, notices, patches, schedule, settings
from .exchange import DataParallelRanks
from .rows import Row, as_a_batch, as_verl_lays_out, jagged, read_rows, split
from .schedule import MicroBatch, Schedule

TESTED = "0.9"  # We use verl's private names, whose meaning a minor version may change without a sign.

_ROWS_TRIED = 16  # The model's mode is confirmed on some of these.

_RowOutputs = dict[int, dict[str, np.ndarray]]  # for each row's key: its "log_probs", and perhaps its "entropy"


class _Call(NamedTuple):
    """Holds what is the same for all micro-batches in one call of the engine."""

    loss_function: Any
    forward_only: bool
    with_entropy: bool
    zero_advantage: ZeroAdvantage
    head_options: trunk.HeadOptions
    ranks: DataParallelRanks
    trains_the_tower: bool


class _MicroBatchResult(NamedTuple):
    loss: float
    metrics: dict[str, Any]
    model_output: dict[str, Tensor]
    tokens_run: int


def _outputs(scorer: trunk.Scorer, rows: list[Row], call: _Call) -> dict[str, Tensor]:
    """Returns what verl's loss reads of the model, as [B,L] values of each token."""
    teacher = distillation.loss_config(call.loss_function)
    if teacher is not None:
        return distillation.outputs(scorer, rows, call.head_options, call.with_entropy, teacher)

    has_advantage = torch.tensor([row.has_advantage for row in rows])
    logp, entropy = trunk.logprobs_for_a_loss(
        scorer, call.head_options, call.with_entropy, has_advantage, call.zero_advantage
    )
    return {"log_probs": logp} if entropy is None else {"log_probs": logp, "entropy": entropy}


@EngineRegistry.register("language_model", ["fsdp", "fsdp2"], ["cuda", "cpu"], vendor="tepo")
class TEPOEngine(FSDPEngineWithLMHead):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        notices.warn(f"version {__version__} is verl's engine, since VERL_ENGINE_VENDOR=tepo.")
        if not verl.__version__.startswith(f"{TESTED}."):
            raise RuntimeError(
                f"verl {verl.__version__} is installed, but this engine is known to give verl's gradient only with "
                f"verl {TESTED}. Upgrade tepo-kernels, or unset VERL_ENGINE_VENDOR."
            )
        self.max_logits_bytes = settings.max_logits_bytes()
        self.max_layer_tokens = settings.max_layer_tokens()
        super().__init__(*args, **kwargs)

    def forward_backward_batch(self, data: TensorDict, loss_function: Any, forward_only: bool = False) -> Any:
        """Runs one optimiser step's rows, or one inference batch, and returns what verl's own engine would."""
        ranks = DataParallelRanks(self.get_data_parallel_group(), self._device)
        reason = limits.why_not_ours(self, data, loss_function, ranks)
        with patches.set_aside(self.module):
            if reason is None:
                with self._autocast():
                    model = trunk.prepare(self.module, self._device)
                mode = self._mode_of_all_ranks(model)
                reason = limits.why_not_this_mode(mode, self._sequences is not None)
            if reason is None:
                return self._on_the_trunk(data, loss_function, forward_only, ranks, model, mode)

        notices.warn_of_a_fallback(f"verl's own code runs where there is {reason}.")
        return super().forward_backward_batch(data, loss_function, forward_only)

    def _mode_of_all_ranks(self, model: trunk.PreparedModel) -> trunk.Mode:
        """Under Ulysses, the data-parallel ranks are only some of those that must take the same path."""
        return trunk.most_cautious(DataParallelRanks(dist.group.WORLD, self._device).gather(model.mode))

    def _on_the_trunk(
        self,
        data: TensorDict,
        loss_function: Any,
        forward_only: bool,
        ranks: DataParallelRanks,
        model: trunk.PreparedModel,
        mode: trunk.Mode,
    ) -> dict[str, Any]:
        rows = read_rows(data, trunk.config_of(self.module))
        num_tokens = sum(ranks.gather(int(data["loss_mask"].sum())))
        tu.assign_non_tensor(
            data, sp_size=self.ulysses_sequence_parallel_size, dp_size=ranks.count, batch_num_tokens=num_tokens
        )
        with_entropy = bool(tu.get_non_tensor_data(data, "calculate_entropy", False))
        returns_outputs = forward_only or tu.get_non_tensor_data(data, "return_model_output", False)

        traits = losses.traits(loss_function, outputs_are_read=with_entropy or returns_outputs)
        zero_advantage = traits.zero_advantage
        if forward_only or all(ranks.gather(all(row.has_advantage for row in rows))):
            zero_advantage = ZeroAdvantage.TRAIN  # All rows run alike, so one pass serves each micro-batch.
        if traits.ties_rows_together:
            reason = traits.ties_rows_together
            notices.warn_of_a_fallback(
                f"{reason} may depend on the micro-batches, so they stay verl's, and share less."
            )
            plan = schedule.as_verl_cuts(data, rows, ranks)
        else:
            keeping = self._keeping(model, rows, ranks)
            plan = schedule.by_prefixes(data, rows, ranks, model, mode, keeping, zero_advantage, forward_only)

        (temperature,) = limits.temperatures(data)
        head_options = trunk.HeadOptions(temperature=temperature, max_logits_bytes=self.max_logits_bytes)
        call = _Call(
            loss_function, forward_only, with_entropy, zero_advantage, head_options, ranks, plan.trains_the_tower
        )
        return self._run_schedule(plan, rows, call, returns_outputs)

    def _keeping(self, model: trunk.PreparedModel, rows: list[Row], ranks: DataParallelRanks) -> trunk.Keeping | None:
        """Returns the same on all ranks, since each plans for all."""
        sample = rows[:_ROWS_TRIED] + [row for row in rows if row.media and row.media.images][:1]
        with self._autocast():
            batch = as_a_batch(sample, is_filler=False, device=torch.device("cpu"))
            found = ranks.gather(trunk.keeping_for(model, batch, self._device))
        return None if None in found else found[0]

    def _run_schedule(self, plan: Schedule, rows: list[Row], call: _Call, returns_outputs: bool) -> dict[str, Any]:
        output: dict[str, Any] = {"model_output": {}, "loss": [], "metrics": {}}
        row_outputs: _RowOutputs = {}
        tokens_run = 0
        for part, stop in trunk.with_stops(plan.microbatches, plan.itinerary):
            result = self._run_microbatch(part, stop, call, is_last=part is plan.microbatches[-1])
            output["loss"].append(result.loss)
            append_to_dict(output["metrics"], result.metrics)
            tokens_run += result.tokens_run
            if returns_outputs:
                columns = {name: split(values) for name, values in result.model_output.items()}
                for index, key in enumerate(part.keys):
                    row_outputs[key] = {name: column[index] for name, column in columns.items()}

        if returns_outputs:
            output["model_output"] = self._outputs_in_verls_order(row_outputs, plan, rows, call)
        tokens_given = sum(len(row.ids) for row in rows)
        all_run, all_given = np.sum(call.ranks.gather((tokens_run, tokens_given)), 0)
        output["metrics"]["tokens_run_fraction"] = [float(all_run / all_given)]
        return output

    def _run_microbatch(
        self, part: MicroBatch, stop: trunk.Stop | None, call: _Call, is_last: bool
    ) -> _MicroBatchResult:
        """Runs the forward pass, verl's loss and, unless the call is forward only, the backward pass."""
        batch = as_a_batch(part.rows, is_filler=not part.keys, device=self._device)
        context: contextlib.AbstractContextManager[Any]
        context = torch.no_grad() if call.forward_only else internals.gradient_sync(self, is_last)

        with context:
            with self._autocast():
                prepared = trunk.prepare(self.module, self._device)
                scorer = trunk.Scorer(
                    prepared, batch, None, self.max_layer_tokens, call.trains_the_tower, stop, self._sequences
                )
                attended = batch.attended.to(self._device)
                outputs = _outputs(scorer, part.rows, call)
                model_output = {name: as_verl_lays_out(values, attended) for name, values in outputs.items()}

                loss = torch.ones(())
                metrics = {}
                if call.loss_function is not None:
                    data = part.data.to(self._device)
                    loss, metrics = call.loss_function(model_output=model_output, data=data, dp_group=call.ranks.group)
            if not call.forward_only:
                # The gradients of a Ulysses group's ranks must be summed, and FSDP averages them.
                summed_loss = loss * self.ulysses_sequence_parallel_size
                scaled_loss = summed_loss if self.scaler is None else self.scaler.scale(summed_loss)
                scaled_loss.backward()
        return _MicroBatchResult(loss.item(), metrics, model_output, scorer.tokens_run)

    def _outputs_in_verls_order(
        self, row_outputs: _RowOutputs, plan: Schedule, rows: list[Row], call: _Call
    ) -> dict[str, Tensor]:
        """Brings each row's outputs back to the rank that verl gave it to. A row that did not run gets zeros."""
        if plan.home_ranks is not None:
            row_outputs = call.ranks.send(row_outputs, plan.home_ranks)
        model_output = {}
        for name in ("log_probs", "entropy") if call.with_entropy else ("log_probs",):
            values = [
                row_outputs[key][name] if key in row_outputs else np.zeros(len(row.ids), np.float32)
                for key, row in enumerate(rows, plan.first_key)
            ]
            model_output[name] = jagged(values).to(self._device)
        return model_output

    @property
    def _sequences(self) -> trunk.SequenceGroup | None:
        return trunk.SequenceGroup.of(self.ulysses_parallel_group)

    @property
    def _device(self) -> torch.device:
        return torch.empty(0).to(get_device_id()).device

    def _autocast(self) -> torch.autocast:
        dtype = internals.autocast_dtype(self)
        if dtype == torch.float32:
            return torch.autocast(get_device_name(), enabled=False)
        return torch.autocast(get_device_name(), dtype)


def _warning_of_other_engines(lookup: Any) -> Any:
    """Wraps verl's lookup of engines, so that a user who asked for ours hears where verl's own runs instead."""

    def get_engine_cls(model_type: str, backend: str) -> Any:
        found = lookup(model_type, backend)
        if os.environ.get("VERL_ENGINE_VENDOR") == "tepo" and found is not TEPOEngine:
            notices.warn(f"verl's own {found.__name__} runs the {model_type.replace('_', ' ')} under {backend}.")
        return found

    return staticmethod(get_engine_cls)


EngineRegistry.get_engine_cls = _warning_of_other_engines(EngineRegistry.get_engine_cls)
