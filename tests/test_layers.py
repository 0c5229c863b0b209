"""The shape of the package, which doc/contributing.rst describes."""

import ast
import inspect
from dataclasses import fields
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mne_realign as mr
from mne_realign.movement._options import Tracking
from mne_realign.pipeline._realign import _Keywords
from mne_realign.realignment._options import Options

ROOT = Path(mr.__file__).parent
# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = (
    "",  # the modules at the top of the package
    "io",
    "sensors",
    "forward",
    "realignment",
    "_simulation",
    "movement",
    "quality",
    "coreg",
    "tools",
    "viz",
    "pipeline",
    "study",
    "commands",
    "__main__",
)
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}


def imports(module):
    """Yield each module that it imports, even lazily, with the name taken from it."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (
                *module[: -node.level],
                *filter(None, (node.module or "").split(".")),
            )
            for alias in node.names:
                whole = (*base, alias.name)
                if whole in MODULES or (*whole, "__init__") in MODULES:
                    yield whole, ""
                else:
                    yield base, alias.name


def layer(module):
    return LAYERS.index(module[0] if module and module[0] in LAYERS else "")


def test_every_package_has_its_layer():
    assert {module[0] for module in MODULES if len(module) > 1} <= set(LAYERS)


def test_imports_point_down():
    upward = [
        (module, other)
        for module in MODULES
        for other, _ in imports(module)
        if layer(other) > layer(module)
    ]
    assert not upward


def test_there_are_no_circles():
    graph = {module: {other for other, _ in imports(module)} for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) >= set(MODULES)


def test_private_functions_stay_in_their_module():
    taken = [
        (module, name)
        for module in MODULES
        for _, name in imports(module)
        if name.startswith("_") and not name.startswith("__")
    ]
    assert not taken


def test_mnes_private_names_have_one_home():
    for module, tree in MODULES.items():
        for node in ast.walk(tree):
            outside = isinstance(node, ast.ImportFrom) and not node.level
            if outside and node.module.split(".")[0] == "mne" and module != ("_mne",):
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), module


@pytest.mark.parametrize(
    ("function", "tables"),
    [
        (mr.make_realignment, [Options]),
        (mr.realign_fieldtrip, [Options]),
        (mr.make_moving_realignment, [Options, Tracking]),
        (mr.realign, [Options, Tracking]),
        (mr.realign_study, [Options, Tracking]),
    ],
)
def test_options_are_spelled_out_alike(function, tables):
    parameters = inspect.signature(function).parameters
    for option in (entry for table in tables for entry in fields(table)):
        assert parameters[option.name].default == option.default
        assert f"{option.name} : " in function.__doc__


def test_the_overloads_know_every_keyword():
    keywords = list(inspect.signature(mr.realign).parameters)[2:]
    assert list(_Keywords.__annotations__) == keywords
