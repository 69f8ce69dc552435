"""Problems with known solutions, and wrappers that add noise to a function or record its calls.

HOCK_SCHITTKOWSKI has the numbers, starts and optima of W. Hock and K. Schittkowski, "Test Examples for
Nonlinear Programming Codes" (1981). The other solutions are known in closed form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import pytest
from numpy import exp, log, sin, sqrt
from scipy.optimize import minimize

from rsqp_scipy import rsqp

# `solve` fails its test after so many calls of the objective, far more than any of these problems needs.
MAX_OBJECTIVE_CALLS = 10_000


def solve(fun, x0, **arguments):
    """`minimize` with rsqp. A solve that does not terminate fails its test instead of hanging the suite."""
    calls = count(1)

    def counted(*args):
        if next(calls) > MAX_OBJECTIVE_CALLS:
            pytest.fail(f"the solve has not ended after {MAX_OBJECTIVE_CALLS} calls")
        return fun(*args)

    return minimize(counted if callable(fun) else fun, x0, method=rsqp, **arguments)


def derivative(function):
    """The gradient or Jacobian of an analytic function, by complex steps, so exact to rounding."""
    return lambda x: np.array([np.imag(function(x + 1e-100j * e)) for e in np.eye(len(x))]).T * 1e100


def noisy(function, level, seed=0):
    """The function with fresh uniform noise of at most `level` in each entry."""
    rng = np.random.default_rng(seed)

    def with_noise(x):
        value = np.asarray(function(x))
        return value + level * rng.uniform(-1, 1, value.shape)

    return with_noise


def inequality(function, **more):
    """SLSQP's dict for function(x) ≥ 0."""
    return {"type": "ineq", "fun": function, **more}


def equality(function, **more):
    """SLSQP's dict for function(x) = 0."""
    return {"type": "eq", "fun": function, **more}


def within(points, bounds):
    """Whether all points satisfy the bounds, which are given as (min, max) pairs."""
    lower, upper = np.array(bounds, dtype=float).T  # None becomes NaN, with which every comparison is false
    return not ((np.asarray(points) < lower) | (np.asarray(points) > upper)).any()


class Spy:
    """Wraps a function, and records the points at which it is called and the values that it returns."""

    def __init__(self, function):
        self.function = function
        self.points = []
        self.values = []

    def __call__(self, x):
        self.points.append(np.array(x))
        self.values.append(self.function(x))
        return self.values[-1]

    @property
    def calls(self):
        return len(self.points)


@dataclass(frozen=True)
class Problem:
    """Minimize `fun` subject to eq(x) = 0 and ineq(x) ≥ 0. The optimal value is `best`."""

    fun: Callable
    x0: Sequence[float]
    best: float
    eq: Callable | None = None
    ineq: Callable | None = None
    bounds: Sequence | None = None
    x: Sequence[float] | None = None  # the solution, where a test needs it

    def arguments(self, derivatives=False, noise=0.0, seed=0):
        """The arguments of `minimize`. Each function gets uniform noise of at most `noise` in its values."""

        def entries(function, stream):
            return {
                "fun": noisy(function, noise, [seed, stream]) if noise else function,
                "jac": derivative(function) if derivatives else None,
            }

        kinds = enumerate([("eq", self.eq), ("ineq", self.ineq)], 1)
        constraints = [{"type": kind, **entries(function, i)} for i, (kind, function) in kinds if function]
        return {**entries(self.fun, 0), "x0": self.x0, "bounds": self.bounds, "constraints": constraints}

    def solve(self, derivatives=False, noise=0.0, seed=0, **changes):
        """Solve it with rsqp. `changes` add to the arguments of `minimize`, or replace them."""
        return solve(**{**self.arguments(derivatives, noise, seed), **changes})

    def violation(self, x):
        """The largest violation of a noise-free constraint at x, leaving out the bounds."""
        violations = [0.0]
        if self.eq:
            violations.extend(np.abs(np.ravel(self.eq(x))))
        if self.ineq:
            violations.extend(-np.ravel(self.ineq(x)))
        return max(violations)

    def is_solved(self, x, ftol=1e-5, ctol=1e-6):
        """Whether x is optimal and feasible without noise. `ftol` is relative to max(1, |best|)."""
        is_optimal = abs(self.fun(x) - self.best) <= ftol * max(1, abs(self.best))
        return is_optimal and self.violation(x) <= ctol

    def check(self, result, ftol=1e-5, ctol=1e-6, units=1.0):
        """Assert that the result is a solution and reports success. `result.x` is `units` times our x."""
        x = result.x / units
        facts = f"fun is off by {self.fun(x) - self.best:.3g} and maxcv is {self.violation(x):.3g} at {x}"
        assert self.is_solved(x, ftol, ctol), f"success={result.success}, but {facts}. {result.message}"
        assert result.success, f"a solution is reported as a failure: {result.message}"
        assert self.bounds is None or within(x, self.bounds)

    def in_units(self, objective=1.0, constraints=1.0, variables=1.0):
        """The same problem with the objective, the constraints and x multiplied by these factors."""

        def scaled(function, factor):
            if function is None:
                return None
            return lambda y: factor * np.asarray(function(y / variables))

        bounds = self.bounds
        if bounds is not None:
            limits = np.array(bounds, dtype=float)
            bounds = np.where(np.isnan(limits), [-np.inf, np.inf], limits) * np.reshape(variables, (-1, 1))
        return replace(
            self,
            fun=scaled(self.fun, objective),
            x0=np.multiply(self.x0, variables),
            best=self.best * objective,
            eq=scaled(self.eq, constraints),
            ineq=scaled(self.ineq, constraints),
            bounds=bounds,
            x=None,
        )


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


ROSENBROCK = Problem(rosenbrock, [-1.2, 1.0], 0.0, x=[1.0, 1.0])

# The point of the unit disc nearest to (2, 1). The multiplier is √5 − 1.
DISC = Problem(
    lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
    [-0.3, 0.4],
    (sqrt(5) - 1) ** 2,
    ineq=lambda x: 1 - x @ x,
    x=np.array([2.0, 1.0]) / sqrt(5),
)

# Smooth, strictly convex, far from quadratic, and with no constraints.
BOWL = Problem(
    lambda x: np.sum([1, 2, 3] * (exp(x - [1, -2, 0.5]) - (x - [1, -2, 0.5]))),
    [2.0, -0.5, -1.0],
    6.0,
    x=[1.0, -2.0, 0.5],
)

# The closed can of volume 2π with the smallest surface: radius 1, height 2.
CAN = Problem(
    lambda x: x[0] ** 2 + x[0] * x[1],
    [2.0, 3.0],
    3.0,
    eq=lambda x: x[0] ** 2 * x[1] - 2,
    bounds=[(0.1, 10), (0.1, 10)],
    x=[1.0, 2.0],
)


def _hs100_constraints(x):
    a, b, c, d, e, f, g = x
    return [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
    ]


def _hs100(x):
    a, b, c, d, e, f, g = x
    separable = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return separable + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g


def _hs106_constraints(x):
    a, b, c, d, e, f, g, h = x
    return [
        1 - 0.0025 * (d + f),
        1 - 0.0025 * (e + g - d),
        1 - 0.01 * (h - e),
        a * f - 833.33252 * d - 100 * a + 83333.333,
        b * g - 1250 * e - b * d + 1250 * d,
        c * h - 1250000 - c * e + 2500 * e,
    ]


def _hs78_constraints(x):
    return [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]


HOCK_SCHITTKOWSKI = {
    1: Problem(rosenbrock, [-2, 1], 0.0, bounds=[(None, None), (-1.5, None)]),
    3: Problem(lambda x: x[1] + 1e-5 * (x[1] - x[0]) ** 2, [10, 1], 0.0, bounds=[(None, None), (0, None)]),
    5: Problem(
        lambda x: sin(x[0] + x[1]) + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1,
        [0, 0],
        -sqrt(3) / 2 - np.pi / 3,
        bounds=[(-1.5, 4), (-3, 3)],
    ),
    6: Problem(lambda x: (1 - x[0]) ** 2, [-1.2, 1], 0.0, eq=lambda x: 10 * (x[1] - x[0] ** 2)),
    7: Problem(
        lambda x: log(1 + x[0] ** 2) - x[1],
        [2, 2],
        -sqrt(3),
        eq=lambda x: (1 + x[0] ** 2) ** 2 + x[1] ** 2 - 4,
    ),
    8: Problem(lambda x: -1.0, [2, 1], -1.0, eq=lambda x: [x @ x - 25, x[0] * x[1] - 9]),
    10: Problem(
        lambda x: x[0] - x[1],
        [-10, 10],
        -1.0,
        ineq=lambda x: -3 * x[0] ** 2 + 2 * x[0] * x[1] - x[1] ** 2 + 1,
    ),
    11: Problem(
        lambda x: (x[0] - 5) ** 2 + x[1] ** 2 - 25, [4.9, 0.1], -8.498464223, ineq=lambda x: x[1] - x[0] ** 2
    ),
    12: Problem(
        lambda x: 0.5 * x[0] ** 2 + x[1] ** 2 - x[0] * x[1] - 7 * x[0] - 7 * x[1],
        [0, 0],
        -30.0,
        ineq=lambda x: 25 - 4 * x[0] ** 2 - x[1] ** 2,
    ),
    14: Problem(
        DISC.fun,
        [2, 2],
        9 - 2.875 * sqrt(7),
        eq=lambda x: x[0] - 2 * x[1] + 1,
        ineq=lambda x: 1 - x[0] ** 2 / 4 - x[1] ** 2,
    ),
    18: Problem(
        lambda x: 0.01 * x[0] ** 2 + x[1] ** 2,
        [2, 2],
        5.0,
        ineq=lambda x: [x[0] * x[1] - 25, x @ x - 25],
        bounds=[(2, 50), (0, 50)],
    ),
    21: Problem(
        lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100,
        [-1, -1],
        -99.96,
        ineq=lambda x: 10 * x[0] - x[1] - 10,
        bounds=[(2, 50), (-50, 50)],
    ),
    26: Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 4,
        [-2.6, 2, 2],
        0.0,
        eq=lambda x: (1 + x[1] ** 2) * x[0] + x[2] ** 4 - 3,
    ),
    27: Problem(
        lambda x: 0.01 * (x[0] - 1) ** 2 + (x[1] - x[0] ** 2) ** 2,
        [2, 2, 2],
        0.04,
        eq=lambda x: x[0] + x[2] ** 2 + 1,
    ),
    29: Problem(lambda x: -np.prod(x), [1, 1, 1], -16 * sqrt(2), ineq=lambda x: 48 - x**2 @ [1, 2, 4]),
    32: Problem(
        lambda x: (x[0] + 3 * x[1] + x[2]) ** 2 + 4 * (x[0] - x[1]) ** 2,
        [0.1, 0.7, 0.2],
        1.0,
        eq=lambda x: 1 - x.sum(),
        ineq=lambda x: 6 * x[1] + 4 * x[2] - x[0] ** 3 - 3,
        bounds=[(0, None)] * 3,
    ),
    34: Problem(
        lambda x: -x[0],
        [0, 1.05, 2.9],
        -log(log(10)),
        ineq=lambda x: x[1:] - exp(x[:2]),
        bounds=[(0, 100), (0, 100), (0, 10)],
    ),
    35: Problem(
        lambda x: 9 - x @ [8, 6, 4] + x**2 @ [2, 2, 1] + 2 * x[0] * (x[1] + x[2]),
        [0.5, 0.5, 0.5],
        1 / 9,
        ineq=lambda x: 3 - x @ [1, 1, 2],
        bounds=[(0, None)] * 3,
    ),
    39: Problem(
        lambda x: -x[0],
        [2, 2, 2, 2],
        -1.0,
        eq=lambda x: [x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2],
    ),
    40: Problem(
        lambda x: -np.prod(x),
        [0.8] * 4,
        -0.25,
        eq=lambda x: [x[0] ** 3 + x[1] ** 2 - 1, x[0] ** 2 * x[3] - x[2], x[3] ** 2 - x[1]],
    ),
    43: Problem(
        lambda x: x**2 @ [1, 1, 2, 1] + x @ [-5, -5, -21, 7],
        [0, 0, 0, 0],
        -44.0,
        ineq=lambda x: [
            8 - x @ x - x @ [1, -1, 1, -1],
            10 - x**2 @ [1, 2, 1, 2] + x[0] + x[3],
            5 - x**2 @ [2, 1, 1, 0] - x @ [2, -1, 0, -1],
        ],
        x=[0, 1, 2, -1],
    ),
    63: Problem(
        lambda x: 1000 - x**2 @ [1, 2, 1] - x[0] * (x[1] + x[2]),
        [2, 2, 2],
        961.7151721,
        eq=lambda x: [x @ [8, 14, 7] - 56, x @ x - 25],
        bounds=[(0, None)] * 3,
    ),
    64: Problem(
        lambda x: x @ [5, 20, 10] + (1 / x) @ [50000, 72000, 144000],
        [1, 1, 1],
        6299.842428,
        ineq=lambda x: 1 - (1 / x) @ [4, 32, 120],
        bounds=[(1e-5, None)] * 3,
    ),
    65: Problem(
        lambda x: (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2,
        [-5, 5, 0],
        0.9535288567,
        ineq=lambda x: 48 - x @ x,
        bounds=[(-4.5, 4.5), (-4.5, 4.5), (-5, 5)],
    ),
    71: Problem(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        17.0140173,
        eq=lambda x: x @ x - 40,
        ineq=lambda x: np.prod(x) - 25,
        bounds=[(1, 5)] * 4,
    ),
    78: Problem(np.prod, [-2, 1.5, 2, -1, -1], -2.91970041, eq=_hs78_constraints),
    80: Problem(
        lambda x: exp(np.prod(x)),
        [-2, 2, 2, -1, -1],
        0.0539498478,
        eq=_hs78_constraints,
        bounds=[(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
    ),
    100: Problem(_hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573, ineq=_hs100_constraints),
    106: Problem(
        lambda x: x[:3].sum(),
        [5000, 5000, 5000, 200, 350, 150, 225, 425],
        7049.248,  # the accepted optimum; the book's 7049.33 stops short of it
        ineq=_hs106_constraints,
        bounds=[(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5,
    ),
}
HS43, HS71 = HOCK_SCHITTKOWSKI[43], HOCK_SCHITTKOWSKI[71]

# One problem of each kind: no constraints, an inequality, an equality with bounds, a start at zero, and all
# types of constraints together.
SAMPLE = {"bowl": BOWL, "disc": DISC, "can": CAN, "hs43": HS43, "hs71": HS71}
