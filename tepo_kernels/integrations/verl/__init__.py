"""verl imports this through its plugin entry point: the `tepo` policy loss, and the engine of VERL_ENGINE_VENDOR=tepo.

verl swallows whatever goes wrong here. So the rest is imported only when verl imports the module that it extends,
where an error is heard, and where a process that runs no engine never pays for it.
"""

import difflib
import importlib
import os

from . import hooks, notices

__all__: list[str] = []


def _load(name: str, wanted: bool) -> None:
    try:
        importlib.import_module(f"{__name__}.{name}")
    except Exception as error:
        if wanted:
            raise SystemExit(f"tepo-kernels: verl's {name} cannot be extended: {error!r}") from error
        notices.warn(f"verl's {name} cannot be extended: {error!r}")


_vendor = os.environ.get("VERL_ENGINE_VENDOR", "")
if _vendor != "tepo" and ("tepo" in _vendor.lower() or difflib.get_close_matches(_vendor.lower(), ["tepo"], 1, 0.7)):
    notices.warn(f"VERL_ENGINE_VENDOR is {_vendor!r}, which selects nothing; set it to tepo.")

_load("policy_loss", _vendor == "tepo")
hooks.after_import("verl.workers.engine", lambda _: _load("engine", os.environ.get("VERL_ENGINE_VENDOR") == "tepo"))
if os.environ.get("TEPO_VERL_WHOLE_GROUPS", "0") != "0":
    from .driver import TRAINERS, keep_groups_in_one_step

    for _module in TRAINERS:
        hooks.after_import(_module, keep_groups_in_one_step)
