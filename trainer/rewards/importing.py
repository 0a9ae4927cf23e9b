"""This module imports the function that a user names as `module:function` or `file.py:function`."""

import importlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any


def _module_of_a_file(file: Path) -> ModuleType:
    """The file may import its neighbours. It gets a name of its own if another module has taken its usual one."""
    sys.path.insert(0, os.path.abspath(file.parent))
    namesake = sys.modules.get(file.stem)
    is_this_file = Path(getattr(namesake, "__file__", None) or "").resolve() == file.resolve()
    if namesake is None or is_this_file or not file.is_file():
        return importlib.import_module(file.stem)

    name = f"{file.stem}_{len(sys.modules)}"
    spec: Any = importlib.util.spec_from_file_location(name, file.resolve())
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def imported(name: str) -> Any:
    place, _, attribute = name.rpartition(":")
    if place.endswith(".py"):
        return getattr(_module_of_a_file(Path(place).expanduser()), attribute)
    sys.path.insert(0, os.getcwd())
    return getattr(importlib.import_module(place), attribute)
