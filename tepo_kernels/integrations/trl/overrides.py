"""This module tells the methods that TRL or we wrote from those that a subclass or a patch has put in their place."""

from typing import Any

_KNOWN_MODULES = (
    "tepo_kernels.",
    "transformers.",
    "trl.trainer.distillation_trainer",
    "trl.trainer.grpo_trainer",
    "trl.trainer.rloo_trainer",
    "trl.extras.profiling",
    "torch.",  # for `no_grad`
)


def is_known(method: Any) -> bool:
    """Goes by where each wrapper's code was defined, since `functools.wraps` copies the name of the module."""
    while method is not None:
        function = getattr(method, "__func__", method)
        module = getattr(function, "__globals__", {}).get("__name__", "")
        if not module.startswith(_KNOWN_MODULES):
            return False
        method = getattr(function, "__wrapped__", None)
    return True


def first_overridden(trainer: Any, *names: str) -> str | None:
    """Returns the first of these methods that someone other than TRL or us has defined."""
    for name in names:
        if not all(is_known(vars(owner).get(name)) for owner in (trainer, *type(trainer).__mro__)):
            return name
    return None
