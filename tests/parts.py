"""The solver's parts, put together for tests that drive one of them alone."""

import numpy as np

from rsqp_scipy._evaluation.adapters import Adapter
from rsqp_scipy._evaluation.evaluator import Budget, Evaluator
from rsqp_scipy._evaluation.functions import Functions
from rsqp_scipy._interface.options import build_problem, read_difference_options, read_options
from rsqp_scipy._interface.problem import read_bounds, read_constraints
from rsqp_scipy._models.surrogate.builder import SurrogateBuilder
from rsqp_scipy._noise.line_estimate import SIGMAS_PER_LEVEL
from rsqp_scipy._oracle.derivatives import DerivativeOracle
from rsqp_scipy._problem.points import Domain, Iterate, NoiseBounds, Point
from rsqp_scipy._sqp.presets import PRESETS, AlgorithmParameters


def make_samples(fun, x0, jac=None, constraints=(), bounds=None, **options):
    """What a run knows at x0, and its oracle."""
    n = len(x0)
    constraints = read_constraints(constraints, n)
    nonlinear = [item.function for item in constraints if isinstance(item.function, Adapter)]
    adapters = [Adapter("fun", fun, jac, n_outputs=1), *nonlinear]
    functions = Functions(Evaluator(adapters, Budget()), np.array(x0, float), *read_bounds(bounds, n))
    options = read_options(options, n, constraints)
    samples = build_problem(options, constraints, functions)
    return samples, DerivativeOracle(samples, read_difference_options(options, n, functions.free), False)


def make_oracle(*problem, **options):
    return make_samples(*problem, **options)[1]


def linearize(oracle, x):
    return oracle.iterate_at(np.array(x, float), None)


class Formulas:
    """All that the method needs of an oracle, from plain functions: f, and rows c ≤ 0.

    The first `equalities` rows hold with equality. `level` and `slope_level` are the stated error bounds.
    """

    def __init__(
        self, fun, jac, x0, rows=None, rows_jac=None, equalities=0, box=np.inf, level=0, slope_level=0
    ):
        n, self.calls, self._slope_level = len(x0), 0, slope_level
        self._fun, self._jac, self._equalities = fun, jac, equalities
        self._rows, self._rows_jac = rows or (lambda x: np.zeros(0)), rows_jac or (lambda x: np.zeros((0, n)))
        point = self.evaluate(np.array(x0, float))
        self.domain = Domain(np.full(n, -box), np.full(n, box), equalities, point.c.size - equalities)
        self.noise = NoiseBounds(level, np.full(point.c.size, float(level)))
        self.first = self.linearize(point, None)

    def evaluate(self, x, near=None):
        self.calls += 1
        return Point(x, float(self._fun(x)), self._both_signs(self._rows(x)), None)

    def accept(self, point, near=None):
        return point

    def linearize(self, point, weights):
        jacobian = np.vstack((self._jac(point.x), self._both_signs(self._rows_jac(point.x))))
        error = np.full(jacobian.shape, self._slope_level) if self._slope_level else None
        noisy, size = bool(self.noise.f or self._slope_level), np.maximum(np.abs(point.x), 1)
        return Iterate(point.x, point.f, point.c, jacobian, error, self.noise, noisy, size, size)

    def at(self, x):
        return self.linearize(self.evaluate(x), None)

    def _both_signs(self, rows):
        return np.concatenate((rows, -rows[: self._equalities]))


def make_parts(formulas, preset, delta=1e3):
    """The parts of a preset, as they are at the first iterate."""
    return PRESETS[preset](formulas.domain, formulas.first, None, AlgorithmParameters(0.1, 0.01, delta, None))


def make_fit(fun, x, points, sigma=0.0, **problem):
    """A fitted oracle with these points as its sites, and its model around x. `sigma` is f's stated noise."""
    samples, oracle = make_samples(fun, x, noise_f=SIGMAS_PER_LEVEL * sigma, noise_c=0, **problem)
    fitted = SurrogateBuilder(samples, oracle)
    fitted.sample_set.add(samples.start.x[None], samples.start.outputs[None])
    fitted.sample_set.add(points, fitted.sample(points))
    fitted.widen_window(len(points))
    return fitted, fitted.fit(oracle.with_supplied_derivatives(samples.start))


def exact_model(fun, x, **problem):
    """A model that reproduces quadratic functions, within the bounds."""
    points = np.array(x) + np.random.default_rng(0).uniform(-1, 1, (10 * len(x) + 10, len(x)))
    return make_fit(fun, x, np.clip(points, *read_bounds(problem.get("bounds"), len(x))), **problem)[1]
