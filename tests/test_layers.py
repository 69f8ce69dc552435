"""The structure of the package: each layer imports only from itself and the layers below it.

Imports inside functions and under TYPE_CHECKING count too.
"""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import rsqp_scipy

# From the top layer to the bottom one.
LAYERS = [
    "_interface",
    "_stages",
    "_uncertainty",
    "_models",
    "_termination",
    "_sqp",
    "_oracle",
    "_noise",
    "_problem",
    "_evaluation",
    "_linalg",
    "_arrays",
]
# The usual names of the objects that hold many others.
HUBS = "oracle", "derivatives", "builder", "problem", "samples", "diagnostics", "evaluator"
ROOT = Path(rsqp_scipy.__file__).parent
FILES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imported_by(module):
    """The modules of the package that this module imports."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
    return names & FILES.keys()


IMPORTS = {module: imported_by(module) for module in FILES if module != "rsqp_scipy.__init__"}
DEPENDENCIES = [(module, target) for module, targets in IMPORTS.items() for target in targets]


def layer(module):
    return module.split(".")[1]


def test_no_module_imports_from_a_higher_layer():
    assert {layer(module) for module, _ in DEPENDENCIES} | {"_arrays"} == set(LAYERS), (
        "place each folder in LAYERS"
    )
    assert not [(a, b) for a, b in DEPENDENCIES if LAYERS.index(layer(a)) > LAYERS.index(layer(b))]


def test_no_import_cycles():
    assert set(TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)  # a cycle raises CycleError


def test_algorithm_1_imports_only_the_records_of_the_oracle_and_linear_algebra():
    reached = {"rsqp_scipy._sqp.loop"}
    while more := {b for a, b in DEPENDENCIES if a in reached} - reached:
        reached |= more
    outside = {module for module in reached if layer(module) != "_sqp"}
    assert outside == {
        f"rsqp_scipy.{name}" for name in ("_problem.points", "_linalg.projection", "_linalg.qr", "_arrays")
    }


def test_no_model_imports_another():
    between_models = [(a, b) for a, b in DEPENDENCIES if layer(a) == layer(b) == "_models"]
    assert between_models
    assert not [(a, b) for a, b in between_models if a.split(".")[2] != b.split(".")[2]]


def test_no_attribute_chain_passes_through_two_hubs():
    """An object is given what it calls, so `self.problem.functions.evaluator.calls` is refused."""
    for module, path in FILES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute):
                *owners, _ = ast.unparse(node).replace("._", ".").split(".")
                hubs = [name for name in owners if name in HUBS]
                assert len(hubs) < 2, f"{module}: {ast.unparse(node)}"


def test_only_the_termination_test_grants_success():
    """The one exception is `preset="paper"`, which has the paper's own test."""
    success = r"Stop\([^)]*(CONVERGED|FLOOR)|= Termination.(CONVERGED|NOISE_FLOOR) if"
    granting = {module for module, path in FILES.items() if re.search(success, path.read_text("utf-8"))}
    assert granting == {"rsqp_scipy._termination.criteria", "rsqp_scipy._models.quasi_newton.paper_rule"}
