"""Builds the solver's internal objects, for tests that exercise one of them without `minimize`."""

import numpy as np

from rsqp_scipy._evaluation.adapters import Adapter
from rsqp_scipy._evaluation.evaluator import Budget, Evaluator
from rsqp_scipy._evaluation.functions import Functions
from rsqp_scipy._interface.options import build_problem, read_difference_options, read_options
from rsqp_scipy._interface.problem import read_bounds, read_constraints
from rsqp_scipy._models.quasi_newton.variation import scaling_at
from rsqp_scipy._models.surrogate.builder import SurrogateBuilder
from rsqp_scipy._models.surrogate.subproblem import SurrogateSubproblem
from rsqp_scipy._models.surrogate.variation import model_scaling
from rsqp_scipy._noise.line_estimate import SIGMAS_PER_LEVEL
from rsqp_scipy._oracle.derivatives import DerivativeOracle
from rsqp_scipy._problem.points import Domain, Iterate, NoiseBounds, Point
from rsqp_scipy._sqp.presets import AlgorithmParameters, default_components, paper_components
from rsqp_scipy._sqp.scaling import Scaling
from rsqp_scipy._sqp.step import QuadraticModel


def make_problem(fun, x0, jac=None, constraints=(), bounds=None, **options):
    """The NoisyProblem and the DerivativeOracle as they are at the start of a solve."""
    n = len(x0)
    constraints = read_constraints(constraints, n)
    nonlinear = [item.function for item in constraints if isinstance(item.function, Adapter)]
    adapters = [Adapter("fun", fun, jac, n_outputs=1), *nonlinear]
    lower, upper = read_bounds(bounds, n)
    functions = Functions(Evaluator(adapters, Budget()), np.array(x0, float), lower, upper)
    options = read_options(options, n, constraints)
    problem = build_problem(options, constraints, functions)
    difference_options = read_difference_options(options, n, functions.free)
    return problem, DerivativeOracle(problem, difference_options, trust_jac=False)


def make_oracle(*arguments, **options):
    """The DerivativeOracle of `make_problem`."""
    _, derivatives = make_problem(*arguments, **options)
    return derivatives


def linearize(derivatives, x):
    """The iterate at x, computed without multipliers."""
    return derivatives.iterate_at(np.array(x, float), None)


class AnalyticOracle:
    """An oracle for Algorithm 1, made from plain functions for f, for c ≤ 0 and for their derivatives.

    The first `equalities` constraints are equalities, and the bounds are |x_j| ≤ `box`. `level` is the error
    bound that the oracle reports for each value, and `derivative_level` that for each entry of a derivative.
    The oracle adds no noise itself. `first` is the iterate at x0.
    """

    def __init__(
        self,
        fun,
        jac,
        x0,
        constraints=None,
        constraint_jac=None,
        equalities=0,
        box=np.inf,
        level=0,
        derivative_level=0,
    ):
        n = len(x0)
        self.calls = 0
        self._fun = fun
        self._jac = jac
        self._constraints = (lambda x: np.zeros(0)) if constraints is None else constraints
        self._constraint_jac = (lambda x: np.zeros((0, n))) if constraint_jac is None else constraint_jac
        self._n_equalities = equalities
        self._derivative_level = derivative_level
        point = self.evaluate(np.array(x0, float))
        self.domain = Domain(
            lower=np.full(n, -box),
            upper=np.full(n, box),
            n_equalities=equalities,
            n_distinct=point.c.size - equalities,
        )
        self.noise = NoiseBounds(f=level, c=np.full(point.c.size, float(level)))
        self.first = self.linearize(point, None)

    def evaluate(self, x, near=None):
        self.calls += 1
        f = float(self._fun(x))
        c = self._append_negated_equalities(self._constraints(x))
        return Point(x=x, f=f, c=c, outputs=None)

    def accept(self, point, near=None):
        return point

    def linearize(self, point, weights):
        gradient = self._jac(point.x)
        constraint_jacobian = self._append_negated_equalities(self._constraint_jac(point.x))
        jacobian = np.vstack((gradient, constraint_jacobian))
        error = np.full(jacobian.shape, self._derivative_level) if self._derivative_level else None
        x_scale = np.maximum(np.abs(point.x), 1)
        return Iterate(
            x=point.x,
            f=point.f,
            c=point.c,
            jacobian=jacobian,
            jacobian_error=error,
            noise=self.noise,
            noisy=self.noise.f != 0 or self._derivative_level != 0,
            x_scale=x_scale,
            wide_x_scale=x_scale,
        )

    def at(self, x):
        """The iterate at x."""
        return self.linearize(self.evaluate(x), None)

    def _append_negated_equalities(self, values):
        """In the form c ≤ 0, each equality appears a second time with the opposite sign."""
        return np.concatenate((values, -values[: self._n_equalities]))


def make_components(oracle, preset, delta=1e3):
    """The components of Algorithm 1 for a preset, and the scaling at the first iterate of the oracle."""
    parameters = AlgorithmParameters(theta1=0.1, theta2=0.01, delta=delta, penalty0=None)
    first = oracle.first
    if preset == "paper":
        components = paper_components(oracle.domain, parameters)
        scaling = Scaling.identity(first.x.size, first.c.size)
    else:
        components = default_components(oracle.domain, parameters)
        scaling = scaling_at(first)
    components.hessian.reset(first, scaling, None)
    return components, scaling


def solve_subproblems(components, scaling, iterate):
    """The step at the iterate, with the components' present H."""
    return components.subproblems.solve(QuadraticModel(iterate, scaling, components.hessian.inverse_factor))


def make_surrogate(fun, x, points, sigma=0.0, **arguments):
    """A SurrogateBuilder with x and `points` as its sample set, and its surrogate model around x.

    `sigma` is the stated standard deviation of the objective's noise.
    """
    problem, derivatives = make_problem(fun, x, noise_f=SIGMAS_PER_LEVEL * sigma, noise_c=0, **arguments)
    builder = SurrogateBuilder(problem, derivatives)
    builder.sample_set.add(problem.start.x[None], problem.start.outputs[None])
    builder.sample_set.add(points, builder.outputs_at(points))
    builder.widen_window(len(points))
    return builder, builder.fit(derivatives.with_supplied_derivatives(problem.start))


def exact_model(fun, x, **arguments):
    """A surrogate model around x, from enough points within the bounds to reproduce quadratic functions."""
    n = len(x)
    points = np.array(x) + np.random.default_rng(0).uniform(-1, 1, (10 * n + 10, n))
    lower, upper = read_bounds(arguments.get("bounds"), n)
    _, model = make_surrogate(fun, x, np.clip(points, lower, upper), **arguments)
    return model


def step_on(model, radius=0.3):
    """The solution of the trust-region subproblem on a surrogate model."""
    return SurrogateSubproblem(model.iterate.c.size).solve(model, model_scaling(model), radius)
