"""What programs may rely on. At a release, record it:

PYTHONPATH=tests python -m released.surface > tests/released/surfaces/COMMIT.json
"""

import dataclasses
import importlib
import inspect
import json

import trl

from tepo_kernels import __main__ as check
from tepo_trainer import cli, recipes
from tepo_trainer.evaluation.options import EvalOptions

MODULES = ["", ".objectives", ".reference", ".integrations.transformers", ".integrations.trl"]


def _parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def _keys(defaults):
    return [[name, "KEYWORD_ONLY", repr(value)] for name, value in defaults.items()]


def _is_a_trl_config(value):
    return isinstance(value, type) and issubclass(value, (trl.GRPOConfig, trl.RLOOConfig))


def _own_options(config):
    """The options that one of our configs adds to TRL's, or gives another default."""
    base = trl.GRPOConfig if issubclass(config, trl.GRPOConfig) else trl.RLOOConfig
    inherited = {field.name: field.default for field in dataclasses.fields(base)}
    return {
        field.name: field.default
        for field in dataclasses.fields(config)
        if field.name not in inherited or field.default != inherited[field.name]
    }


def current():
    """For each name, its parameters or keys as [name, kind, default]."""
    found = {}
    for module in map(importlib.import_module, ["tepo_trainer", *(f"tepo_kernels{name}" for name in MODULES)]):
        for name in getattr(module, "__all__", ["tepo_loss", "token_logprobs"]):
            value = getattr(module, name)
            if _is_a_trl_config(value):
                # TEPO needs this loss_type whatever TRL's default becomes.
                pinned = {"loss_type": value.loss_type} if name == "TEPOConfig" else {}
                found[name] = _keys(pinned | _own_options(value))
            elif isinstance(value, type) and issubclass(value, Warning):
                found[f"{module.__name__}.{name}"] = []
            else:
                found[f"{module.__name__}.{name}"] = _parameters(value)
    flags = vars(check._arguments(["--device=cpu"]))
    found["python -m tepo_kernels"] = _keys({name: value and str(value) for name, value in flags.items()})
    for command, kind in {"train": recipes.Recipe, "eval": EvalOptions}.items():
        found[f"tepo {command}"] = _keys(kind.model_construct().model_dump())
    found["tepo report"] = _keys({"--output": str(cli._parser().parse_args(["report", "run", "--output", "a"]).output)})
    return found | {f"recipe {name}": _keys(recipes.read(name)) for name in recipes.BUILT_IN}


def breaks(released, now):
    """What a program written against `released` would notice."""
    for name, before in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        placed = [parameter for parameter in before if parameter[1] != "KEYWORD_ONLY"]
        if now[name][: len(placed)] != placed:
            yield f"{name}: its positional parameters changed"
        yield from (f"{name}: {p[0]} is gone or has another default" for p in before if p not in now[name])
        yield from (f"{name}: {p[0]} is new and has no default" for p in now[name] if p not in before and p[2] is None)


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in current().items()) + "\n}")
