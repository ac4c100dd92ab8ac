"""Imports point one way, and solvers know no family or storage by name."""

import ast
import re
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

from dvs_mpi.families import FAMILIES

# A part may import itself and those in earlier layers.
LAYERS = [
    {"errors"},
    {"_util", "roles"},
    {"matrix"},
    {"families"},
    {"settings", "parallel"},
    {"model"},
    {"solvers", "baselines", "checkpoint", "io"},
    {"result"},
    {"pipeline"},
    {"many"},
    {"api"},
    {"selector", "study", "scaling"},
    {"cli"},
    {"__main__"},
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "dvs_mpi").rglob("*.py")
}


def imports(module):
    """The package's modules that this one names, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & set(FILES) - {"dvs_mpi"}


GRAPH = {module: imports(module) for module in FILES if module != "dvs_mpi"}


def part_of(module):
    return module.split(".")[1]


def test_imports_point_one_way():
    wrong = [
        (module, other)
        for module, others in GRAPH.items()
        for other in others
        if DEPTH[part_of(other)] >= DEPTH[part_of(module)] and part_of(other) != part_of(module)
    ]
    assert wrong == []


def test_there_is_no_cycle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(GRAPH)


def test_the_core_never_imports_io():
    users = {part_of(m) for m, others in GRAPH.items() if "io" in map(part_of, others)}
    assert users == {"io", "result", "many", "api", "selector", "study", "cli"}


@pytest.mark.parametrize("part", ["solvers", "model"])
def test_the_core_names_no_family_and_no_storage(part):
    named = "|".join(f'"{name}"' for name in FAMILIES)
    pattern = re.compile(rf"{named}|family\.name|tocsr|isinstance\([^)]*(Matrix|ndarray|Subset)")
    sources = {m: FILES[m].read_text() for m in GRAPH if part_of(m) == part}
    assert [module for module, text in sources.items() if pattern.search(text)] == []
