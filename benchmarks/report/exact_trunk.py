"""This section compares the packed trunk's gradient with that of the model in fp32, run one row at a time.

In bf16 no pass is exact. So the packed pass is held to the error that the stock model makes in the same type.
"""

import copy
from collections.abc import Iterator
from typing import Any
from unittest import mock

import harness
import torch
from contenders import updates
from harness import Case, Contender, Result, Setup, models, workloads
from harness.workloads import Rollout

from tepo_kernels import reference, trunk
from tepo_kernels._compat import torch_internals

_LAYERS = 4  # A hybrid has both kinds of layer among its first four.
_MARGIN = 2  # over the stock model's error
_FLOOR = 1e-4  # for fp32


def _gradient(model: Any, contender: Contender) -> list[torch.Tensor]:
    contender.reset()
    contender.run()
    return [parameter.grad for parameter in model.parameters()]


def _error(gradient: list[torch.Tensor], exact: list[torch.Tensor]) -> float:
    differences = torch.stack([(own - other).norm() for own, other in zip(gradient, exact, strict=True)])
    return float(differences.norm() / torch.stack([other.norm() for other in exact]).norm())


def _case(title: str, model: Any, exact_model: Any, rollout: Rollout, piece: int) -> Case:
    exact = _gradient(exact_model, updates.stock(exact_model, rollout, False, 1, reference.tepo_loss))
    stock = updates.stock(model, rollout, False, 1, reference.tepo_loss)
    stock_error = _error(_gradient(model, stock), exact)
    case = Case(title, [Result(stock.name, figures={"Gradient's error": stock_error})])

    in_pieces = updates.packed(model, rollout, True, f"packed in pieces of {piece:,}", max_layer_tokens=piece)
    for contender in (updates.packed(model, rollout, False), in_pieces):
        _gradient(model, contender)  # The trials run here.
        with mock.patch.object(torch_internals, "flash_forward", wraps=torch_internals.flash_forward) as flash:
            error = _error(_gradient(model, contender), exact)

        prepared = trunk.prepare(model, model.device)
        figures = {"Gradient's error": error, "Mode": prepared.mode.name.lower(), "Flash calls": flash.call_count}
        case.results.append(Result(contender.name, figures=figures))
        if not error < _MARGIN * stock_error + _FLOOR:
            case.results[-1].problem = f"has more than {_MARGIN} times the stock model's error."
        elif prepared.mode is not trunk.Mode.FLAT:
            case.results[-1].problem = f"is not flat, since {prepared.reason}."
    return case


def models_against_fp32(setup: Setup) -> Iterator[Case]:
    harness.silence_transformers()
    unit = 2 if setup.quick else 64
    rollouts = {
        "a group behind a long prompt": workloads.groups(1, 32 * unit, unit, size=4),
        "turns behind a short one": workloads.turns(2, 2, unit, unit),
        "one row": workloads.strangers(1, 8 * unit, 2 * unit),
    }
    for name in models.REAL:
        model = models.real(name, setup, _LAYERS)
        exact_model = copy.deepcopy(model).float()
        for title, rollout in rollouts.items():
            piece = rollout.distinct_tokens // 3 + 1
            yield _case(f"{name} with {_LAYERS} layers: {title}", model, exact_model, rollout, piece)
