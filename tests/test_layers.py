"""The structure of the package: each layer imports only from itself and the layers below it.

Imports inside functions and under TYPE_CHECKING count too.
"""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import rsqp_scipy

# From the top layer to the bottom one.
LAYERS = [
    "_interface",
    "_solver",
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
PROTOCOL = "rsqp_scipy._models.protocol"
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


def test_the_steps_of_algorithm_1_import_only_the_records_of_the_oracle_and_linear_algebra():
    reached = {"rsqp_scipy._sqp.presets", "rsqp_scipy._sqp.history"}
    while more := {b for a, b in DEPENDENCIES if a in reached} - reached:
        reached |= more
    outside = {module for module in reached if layer(module) != "_sqp"}
    assert outside == {
        f"rsqp_scipy.{name}" for name in ("_problem.points", "_linalg.projection", "_linalg.qr", "_arrays")
    }


@pytest.mark.parametrize("name", ["loop", "policy", "give_up"])
def test_the_main_loop_and_its_rules_know_the_models_only_by_their_protocol(name):
    assert {module for module in IMPORTS[f"rsqp_scipy._solver.{name}"] if layer(module) == "_models"} == {
        PROTOCOL
    }


def test_no_model_imports_another():
    between_models = [(a, b) for a, b in DEPENDENCIES if layer(a) == layer(b) == "_models" and b != PROTOCOL]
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


def functions_that_use(pattern):
    """(module, name) of the functions whose code matches the regular expression."""
    return {
        (module, node.name)
        for module, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.FunctionDef) and re.search(pattern, "\n".join(map(ast.unparse, node.body)))
    }


def test_only_the_termination_test_grants_success():
    """The paper's own test, for `preset="paper"`, is a part of `TerminationTest.decide`."""
    success = r"Stop\([^)]*(CONVERGED|FLOOR)|(\w ?= ?|return |else )Termination.(CONVERGED|NOISE_FLOOR)"
    criteria = "rsqp_scipy._termination.criteria"
    assert {module for module, path in FILES.items() if re.search(success, path.read_text("utf-8"))} == {
        criteria
    }
    assert functions_that_use(success) == {(criteria, "decide"), (criteria, "_decide_as_in_the_paper")}
    assert functions_that_use("_decide_as_in_the_paper") == {(criteria, "decide")}
