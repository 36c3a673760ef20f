"""Imports lead one way: down this list, which docs/architecture.md explains."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torch_optlik"
LAYERS = [
    *("_support", "_solvers", "geometry", "_gaussians", "functional", "estimators"),
    *("_saving", "_heads", "_reading", "_held_out", "_base", "_sets", "_fit", "_classifier"),
    *("sklearn", "_plotting", "plots", "_old_names", "__init__", "__main__"),
]
FIT_LAYERS = [
    *("__init__", "request", "store", "estimation", "selection", "familiarity", "steps"),
    "noisy_labels",
]


def imported(path, depth):
    """The names at this depth of the package's modules that the file imports."""
    parts = path.relative_to(PACKAGE.parent).parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom | ast.Import):
            base = "." * getattr(node, "level", 0) + (getattr(node, "module", None) or "")
            base = resolve_name(base, ".".join(parts[:-1])) + "." if base else ""
            for name in ((base + alias.name).split(".") for alias in node.names):
                if tuple(name[:depth]) == parts[:depth] and len(name) > depth:
                    yield name[depth]


@pytest.mark.parametrize(("folder", "layers"), [("", LAYERS), ("_fit", FIT_LAYERS)])
def test_each_layer_imports_only_from_those_before_it(folder, layers):
    for path in (PACKAGE / folder).rglob("*.py"):
        own = path.relative_to(PACKAGE / folder).parts[0].removesuffix(".py")
        later = set(layers[layers.index(own) + 1 :])
        assert not later & set(imported(path, 1 + bool(folder))), path


def test_the_two_fits_know_nothing_of_each_other():
    for path in (PACKAGE / "_fit").rglob("*.py"):
        assert "_sets" not in imported(path, 1), path
    assert {"_fit", "_heads"} <= set(imported(PACKAGE / "_classifier" / "qda.py", 1))
