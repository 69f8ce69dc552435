"""Imports run one way. Those inside functions and under TYPE_CHECKING count too."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import rsqp_scipy

LAYERS = [
    "_interface",
    "_accuracy",
    "_bundle",
    "_stopping",
    "_sqp",
    "_oracle",
    "_evaluation",
    "_projection",
    "_qr",
    "_arrays",
]
ROOT = Path(rsqp_scipy.__file__).parent
FILES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imported_by(module):
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
    return names & FILES.keys()


IMPORTS = {module: imported_by(module) for module in FILES if module != "rsqp_scipy.__init__"}
EDGES = [(module, target) for module, targets in IMPORTS.items() for target in targets]


def layer(module):
    return module.split(".")[1]


def test_imports_run_down_the_layers():
    assert {layer(module) for module, _ in EDGES} | {"_arrays"} == set(LAYERS), "place each folder in LAYERS"
    assert not [(a, b) for a, b in EDGES if LAYERS.index(layer(a)) > LAYERS.index(layer(b))]


def test_no_circles():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)  # a circle raises, and is named


def test_algorithm_1_knows_the_oracle_only_by_what_it_hands_out():
    reached = {"rsqp_scipy._sqp.loop", "rsqp_scipy._sqp.model_loop"}
    while more := {b for a, b in EDGES if a in reached} - reached:
        reached |= more
    outside = {module for module in reached if layer(module) != "_sqp"}
    model = ("model", "regression", "posterior", "transform")
    handed_out = {"_oracle.points", *(f"_oracle.fit.{name}" for name in model)}
    assert outside == {f"rsqp_scipy.{name}" for name in (*handed_out, "_projection", "_qr", "_arrays")}
