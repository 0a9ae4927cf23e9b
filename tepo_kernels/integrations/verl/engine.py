"""verl's FSDP engine, with its log-probs and entropy from our trunk and fused head. The loss stays verl's."""

import os
from typing import Any

import numpy as np
import torch
import verl
from tensordict import TensorDict
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from verl.utils import tensordict_utils as tu
from verl.utils.device import get_device_id, get_device_name
from verl.utils.py_functional import append_to_dict
from verl.workers.engine.base import EngineRegistry
from verl.workers.engine.fsdp.transformer_impl import FSDPEngineWithLMHead

from ... import __version__, trunk
from . import limits, losses, notices, schedule
from .exchange import Ranks
from .rows import jagged, read, split
from .schedule import MicroBatch

TESTED = "0.9.1"


@EngineRegistry.register("language_model", ["fsdp", "fsdp2"], ["cuda", "cpu"], vendor="tepo")
class TEPOEngine(FSDPEngineWithLMHead):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        notices.warn(f"version {__version__} is verl's engine, since VERL_ENGINE_VENDOR=tepo.")
        if verl.__version__ != TESTED:
            notices.warn(f"this engine was tested with verl {TESTED}, and not with {verl.__version__}.")
        super().__init__(*args, **kwargs)

    @property
    def _device(self) -> torch.device:
        return torch.empty(0).to(get_device_id()).device

    def _autocast(self) -> torch.autocast:
        wide = self._autocast_dtype == torch.float32
        return torch.autocast(get_device_name(), None if wide else self._autocast_dtype, enabled=not wide)

    def _obstacle(self, data: TensorDict, loss_function: Any, ranks: Ranks) -> str | None:
        """The same on all ranks."""
        if found := limits.of_the_engine(self):
            return found
        reasons, temperatures = zip(
            *ranks.gather((limits.of_a_batch(data, loss_function), limits.temperatures(data))), strict=True
        )
        if found := next(filter(None, reasons), None):
            return found
        if len(set.union(*temperatures)) > 1:
            return "a temperature for each row"
        with self._autocast():
            return None if trunk.mode(self.module, self._device).shares else "a model whose prefixes cannot be shared"

    def forward_backward_batch(self, data: TensorDict, loss_function: Any, forward_only: bool = False) -> Any:
        ranks = Ranks(self.get_data_parallel_group(), self._device)
        if obstacle := self._obstacle(data, loss_function, ranks):
            notices.warn(f"verl's own code runs where there is {obstacle}.")
            return super().forward_backward_batch(data, loss_function, forward_only)

        rows, num_tokens = read(data), sum(ranks.gather(int(data["loss_mask"].sum())))
        tu.assign_non_tensor(data, sp_size=1, dp_size=ranks.count, batch_num_tokens=num_tokens)
        entropy = bool(tu.get_non_tensor_data(data, "calculate_entropy", False))
        returns = forward_only or tu.get_non_tensor_data(data, "return_model_output", False)
        free = losses.freedom(loss_function, outputs_are_read=entropy or returns)
        if free.pinned_by:
            notices.warn(f"{free.pinned_by} may depend on the micro-batches, so they stay verl's, and share less.")
            plan = schedule.as_verl_cuts(data, ranks)
        else:
            plan = schedule.by_prefixes(data, rows, ranks, trunk.mode(self.module, self._device), free)
        alike = forward_only or free.dead_need_a_graph or all(ranks.gather(all(r.has_an_advantage for r in rows)))

        output: dict[str, Any] = {"model_output": {}, "loss": [], "metrics": {}}
        results, tokens_run, (temperature,) = dict[int, dict[str, np.ndarray]](), 0, limits.temperatures(data)
        for number, part in enumerate(plan.micro_batches, 1):
            last = number == len(plan.micro_batches)
            with torch.no_grad() if forward_only else self._gradient_sync_context(is_last_micro_batch=last):
                with self._autocast():
                    found, count = self._score(part, temperature, entropy, None if alike else free.dead_need_values)
                    loss, metrics = torch.ones(()), {}
                    if loss_function is not None:
                        loss, metrics = loss_function(
                            model_output=found, data=part.data.to(self._device), dp_group=ranks.group
                        )
                if not forward_only:
                    (loss if self.scaler is None else self.scaler.scale(loss)).backward()
            output["loss"].append(loss.item())
            append_to_dict(output["metrics"], metrics)
            tokens_run += count
            if returns:
                columns = {name: split(values) for name, values in found.items()}
                results |= {key: {name: columns[name][n] for name in columns} for n, key in enumerate(part.keys)}

        if returns:
            results = results if free.pinned_by else ranks.send(results, plan.homes)
            for name in ("log_probs", "entropy")[: 1 + entropy]:
                nothing = ({name: np.zeros(len(row.ids), np.float32)} for row in rows)
                values = [results.get(key, zeros)[name] for key, zeros in enumerate(nothing, plan.first)]
                output["model_output"][name] = jagged(values).to(self._device)
        run, given = np.sum(ranks.gather((tokens_run, sum(len(row.ids) for row in rows))), 0)
        output["metrics"]["tokens_run_fraction"] = [float(run / given)]
        return output

    def _score(
        self, part: MicroBatch, temperature: float, entropy: bool, of_the_dead: bool | None
    ) -> tuple[dict[str, Tensor], int]:
        """As verl lays them out: jagged like the ids, where entry t scores token t+1. Also gives the tokens run.

        Rows with no advantage get no graph, and a pass only if `of_the_dead`. None treats them like the others.
        """
        ids = pad_sequence([torch.tensor(row.ids) for row in part.rows], batch_first=True, padding_value=-1)
        attended, mask = ids >= 0, torch.zeros(ids.shape, dtype=torch.bool)
        for n, row in enumerate(part.rows if part.keys else ()):
            mask[n, row.scored] = True
        ids, mask, there = (tensor.to(self._device) for tensor in (ids.clamp(min=0), mask, attended))
        scorer = trunk.Scorer(self.module, ids, mask, attention_mask=there, temperature=temperature)
        if of_the_dead is None:
            found = scorer.logprobs(entropy)
        else:
            live = torch.tensor([row.has_an_advantage for row in part.rows])
            found = scorer.logprobs_for(live, entropy, of_the_dead)
        offsets = torch.nn.functional.pad(there.sum(1).cumsum(0), (1, 0))
        nested = [torch.nested.nested_tensor_from_jagged(values.roll(-1, 1)[there], offsets) for values in found]
        return dict(zip(("log_probs", "entropy"), nested, strict=False)), scorer.tokens_run


def _noting_other_engines(lookup: Any) -> Any:
    def get_engine_cls(model_type: str, backend: str) -> Any:
        found = lookup(model_type, backend)
        if os.environ.get("VERL_ENGINE_VENDOR") == "tepo" and found is not TEPOEngine:
            notices.warn(f"verl's own {found.__name__} runs the {model_type.replace('_', ' ')} under {backend}.")
        return found

    return staticmethod(get_engine_cls)


EngineRegistry.get_engine_cls = _noting_other_engines(EngineRegistry.get_engine_cls)
