"""Imports point down the table in docs/architecture.md, and other libraries' private names stay in their homes."""

import ast
import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = sorted([*ROOT.glob("tepo_kernels/**/*.py"), *ROOT.glob("trainer/**/*.py")])

# A package's own `__init__` gathers its public names from the layers below it.
FACADES = ("tepo_kernels/__init__.py", "trainer/__init__.py")
HOMES_OF_PRIVATE_NAMES = ("tepo_kernels/_compat/", "tepo_kernels/integrations/verl/internals.py")


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def layers():
    """Returns the paths in the first column of the table, from the top down."""
    table = (ROOT / "docs/architecture.md").read_text().split("| Path | Job |")[1].split("\n\n")[0]
    return [re.findall(r"`(.*?)`", row.split("|")[1]) for row in table.strip().splitlines()[1:]]


def layer_of(name):
    found = [depth for depth, paths in enumerate(layers()) if name.startswith(tuple(paths))]
    assert found, f"{name} is in no row of the table"
    return found[0]


def imported_files(path):
    package = ".".join(path.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        modules = []
        if isinstance(node, ast.Import):
            modules = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            modules = [base, *(f"{base}.{alias.name}" for alias in node.names)]
        for module in modules:
            stem = ROOT / module.replace("tepo_trainer", "trainer").replace(".", "/")
            yield from (name_of(file) for file in (stem.with_suffix(".py"), stem / "__init__.py") if file in SOURCES)


def test_imports_point_down_the_table():
    upwards = [
        (name_of(path), target)
        for path in SOURCES
        for target in imported_files(path)
        if name_of(path) not in FACADES and target not in FACADES and layer_of(target) < layer_of(name_of(path))
    ]
    assert upwards == []


def test_the_kernels_never_import_the_trainer():
    kernels = [path for path in SOURCES if name_of(path).startswith("tepo_kernels")]
    assert [target for path in kernels for target in imported_files(path) if target.startswith("trainer")] == []


@pytest.mark.parametrize("pattern", [r"\b(torch|transformers|deepspeed|triton)(\.\w+)*\._[a-zA-Z]", r"\bunittest\b"])
def test_private_names_and_mocks_stay_out_of_the_source(pattern):
    others = [path for path in SOURCES if not name_of(path).startswith(HOMES_OF_PRIVATE_NAMES)]
    assert [name_of(path) for path in others if re.search(pattern, path.read_text())] == []
