"""Imports point down only, the two lowest layers know nothing of PyMC, and the search is closed."""

import ast
import graphlib
from pathlib import Path

import pytest

import pymc_paim

ROOT = Path(pymc_paim.__file__).parent
LAYERS = ["_proposals", "_engine", "_target", "_workers", "_storage", "_frontends", "_reports"]
# These are the layers within the engine, from the bottom up.
ENGINE = [
    ["arguments", "space", "tasks", "pool"],
    ["kernel", "optimise"],
    ["warmup"],
    ["modes"],
    ["adaptation"],
    ["run"],
]
SEARCH = "pymc_paim._engine.modes"


def imports_of(path):
    """Full names. In ``from a import b``, b may be a module."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = [
    (".".join(path.relative_to(ROOT.parent).with_suffix("").parts), name)
    for path in ROOT.rglob("*.py")
    for name in imports_of(path)
]


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_layer(layer):
    height = LAYERS.index(layer)
    forbidden = [f"pymc_paim.{above}" for above in LAYERS[height + 1 :]]
    if height < 2:
        forbidden += ["pymc", "pytensor", "arviz", "pymc_paim._compat"]
    if layer == "_reports":  # they read a result, never a sampler
        forbidden += ["pymc_paim._target", "pymc_paim._workers", "pymc_paim._frontends"]
    found = [pair for pair in IMPORTS if within(pair[0], f"pymc_paim.{layer}")]
    assert found
    assert not [pair for pair in found if within(pair[1], *forbidden)]


def height_in_engine(name):
    return min(
        height
        for height, parts in enumerate(ENGINE)
        if within(name, *(f"pymc_paim._engine.{part}" for part in parts))
    )


def test_imports_point_down_within_the_engine():
    found = [pair for pair in IMPORTS if all(within(name, "pymc_paim._engine") for name in pair)]
    assert found
    assert not [pair for pair in found if height_in_engine(pair[1]) > height_in_engine(pair[0])]


def test_the_search_is_used_only_through_its_entry_point():
    found = [pair for pair in IMPORTS if within(pair[1], SEARCH) and not within(pair[0], SEARCH)]
    assert found
    assert not [pair for pair in found if not within(pair[1], f"{SEARCH}.stages")]


def test_no_files_or_folders_import_each_other_in_a_circle():
    """Each import counts as one between the two files or folders at which the paths part."""
    graph = graphlib.TopologicalSorter()
    for pair in IMPORTS:
        paths = [name.split(".") for name in pair]
        if depth := next((k for k, (a, b) in enumerate(zip(*paths, strict=False)) if a != b), 0):
            graph.add(*(".".join(path[: depth + 1]) for path in paths))
    order = list(graph.static_order())
    assert order.index(SEARCH) < order.index("pymc_paim._engine.adaptation")
