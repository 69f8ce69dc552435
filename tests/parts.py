"""The solver's parts, put together for tests that drive one of them alone."""

from types import SimpleNamespace

import numpy as np

from rsqp_scipy._evaluation.adapters import Adapter
from rsqp_scipy._evaluation.evaluator import Budget, Evaluator
from rsqp_scipy._evaluation.functions import Functions
from rsqp_scipy._interface.method import build_oracle
from rsqp_scipy._interface.options import read_options
from rsqp_scipy._interface.problem import read_bounds, read_constraints
from rsqp_scipy._sqp.direction import Subproblems
from rsqp_scipy._sqp.presets import PRESETS


def make_oracle(fun, x0, jac=None, constraints=(), bounds=None, **options):
    n = len(x0)
    constraints = read_constraints(constraints, n)
    adapters = [Adapter("fun", fun, jac, rows=1), *(item.function for item in constraints)]
    functions = Functions(Evaluator(adapters, Budget()), np.array(x0, float), *read_bounds(bounds, n))
    return build_oracle(functions, constraints, read_options(options, n, constraints), n)


def linearize(oracle, x):
    point = oracle.evaluate(np.array(x, float))
    return oracle.linearize(point, oracle.supplied_derivatives(point.x), None)


def make_parts(oracle, preset, delta=1e3):
    """The parts of a preset, as they are at the first iterate."""
    preset, iterate = PRESETS[preset], linearize(oracle, oracle.first.x)
    scaling = preset.scaling(oracle, iterate)
    hessian = preset.hessian(oracle, iterate, scaling)
    subproblems = Subproblems(oracle, scaling, hessian, delta, preset.adaptive)
    return SimpleNamespace(
        iterate=iterate,
        scaling=scaling,
        hessian=hessian,
        subproblems=subproblems,
        search=preset.line_search(oracle, subproblems, 0.01),
        penalty=preset.penalty(scaling, 0.1, None),
    )
