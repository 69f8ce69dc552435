"""The bundle method as a stage of a solve: whether it applies, and which generator supplies its cuts."""

import numpy as np

from ..._arrays import Array
from ..._noise.failed_evaluations import may_be_sentinel
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Point
from ..._sqp.history import IterationHistory
from ..._sqp.presets import AlgorithmParameters
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import TerminationTest
from .fitted_cuts import FittedCuts
from .method import BundleMethod
from .sampling import Sampler, stack_values
from .tangent_cuts import bundle_capacity, make_tangent_cuts

# The values of the constants in this module were chosen by trial on the benchmarks.

# The limits on n and on the number of entries in the bundle's gradients. Beyond them the QP is too slow.
MAX_BUNDLE_VARIABLES, MAX_BUNDLE_ENTRIES = 200, 2_000_000
# Towards that number, an equality counts as so many more constraints. All its planes are nearly active, so
# the QP can leave none of them out.
CONSTRAINTS_PER_EQUALITY = 20
# The limit on n under noise. Beyond it, too many sample points are needed to tell the planes apart.
MAX_NOISY_BUNDLE_VARIABLES = 20
# Under noise the method starts at most this many times, each time with a new estimate of the noise level.
MAX_BUNDLE_STARTS = 6

# The test for a kink under noise takes second differences with these scaled steps, on so many random lines.
KINK_TEST_SPANS, KINK_TEST_LINES = (0.002, 0.008, 0.032), 3
# A second difference D may depart from that of a parabola by KINK_TEST_NOISE_LEVELS·ε + KINK_TEST_MARGIN·|D|.
KINK_TEST_NOISE_LEVELS, KINK_TEST_MARGIN = 5.0, 0.4
# There, the noise level ε is at least this fraction of the function's largest absolute value on the line.
KINK_TEST_MIN_NOISE = 1e-9


def bundle_method_is_applicable(problem: NoisyProblem) -> bool:
    """Whether the problem has free variables, and is small enough for the bundle method's QP."""
    n, n_functions = (
        problem.start.x.size,
        1 + problem.start.c.size + CONSTRAINTS_PER_EQUALITY * problem.domain.n_equalities,
    )
    return 0 < n <= MAX_BUNDLE_VARIABLES and bundle_capacity(n) * n_functions * n <= MAX_BUNDLE_ENTRIES


def run_bundle_method(
    previous: Stop,
    x: Array,
    is_last_resort: bool,
    parameters: AlgorithmParameters,
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    termination_test: TerminationTest,
    history: IterationHistory,
) -> Stop | None:
    """Apply the bundle method from x, after a stage that ended with `previous`. None if it adds nothing.

    Without noise, any stall is a reason to apply it. With noise the cuts are expensive, so there must be
    evidence of a kink. `is_last_resort` says that both the surrogate model and finite differences have been
    tried. Then a kink near x is evidence enough.
    """
    if not bundle_method_is_applicable(problem) or termination_test.may_be_diverging(x):
        return None
    noise_estimator = problem.noise_estimator
    if not derivatives.noisy:
        if previous.success or derivatives.uses_wrong_derivative:
            return None
        # Kinks make a supplied derivative look noisy, so one that was replaced for that gets another try.
        supplied = [
            i
            for i, adapter in enumerate(problem.functions.adapters)
            if adapter.jac and i not in derivatives.wrong_derivatives
        ]
        sampler, point = Sampler(problem, x), problem.evaluate_again(x)
        if np.isnan(point.f):
            return None
        generator = make_tangent_cuts(sampler, supplied, derivatives.trust_jac, point)
        return (
            None
            if generator is None
            else BundleMethod(termination_test, sampler, generator, point, parameters).run(history)
        )
    saw_kink, noise = previous.criterion is Criterion.KINK, stack_values(problem.noise)
    if x.size > MAX_NOISY_BUNDLE_VARIABLES or noise_estimator.is_piecewise_smooth or not noise.any():
        return None
    if not (saw_kink or is_last_resort or previous.restart_point):
        return None
    sampler, point = Sampler(problem, x), problem.evaluate_again(x)
    if np.isnan(point.f) or not (saw_kink or _detect_kink(sampler, point, noise, nearby=is_last_resort)):
        return None
    made_progress = False
    for _ in range(MAX_BUNDLE_STARTS):
        method = BundleMethod(
            termination_test, sampler, FittedCuts(sampler, stack_values(problem.noise)), point, parameters
        )
        stop = method.run(history)
        point, made_progress = method.point, made_progress or method.made_progress
        # Noise often shrinks with f, so a success stands only if the noise level still holds at its point.
        if not (
            stop.success
            and made_progress
            and noise_estimator.measure(problem.random_line(point.x), point.outputs)
        ):
            return (
                None
                if is_last_resort and stop.termination is Termination.STALLED and not made_progress
                else stop
            )
    return stop._replace(termination=Termination.STALLED)


def _detect_kink(sampler: Sampler, point: Point, noise: Array, nearby: bool) -> bool:
    """Whether one of (f, c), whose noise levels are `noise`, shows a kink on a few lines through the point.

    Let D(t) = v(x + t·d) + v(x − t·d) − 2v(x) for a function v. A parabola has D(t) = D(4t)/16, and a convex
    kink at x has D(t) = D(4t)/4. So a kink shows as a D(t) well above D(4t)/16, with D(4t) > D(t).

    With `nearby`, a D(t) well below D(4t)/16 counts too, as for a kink between the two distances. A smooth
    function whose curvature grows fast may be mistaken for that.
    """
    x = point.x
    for _ in range(KINK_TEST_LINES):
        d = sampler.two_sided_step(x, KINK_TEST_SPANS[-1])
        values = sampler.evaluate_batch(
            sampler.move(x, np.outer(np.outer((1, -1), KINK_TEST_SPANS) / KINK_TEST_SPANS[-1], d))
        )
        if may_be_sentinel(values, stack_values(point)).any():  # a hidden constraint is not a kink
            continue
        second_differences = values.reshape(2, len(KINK_TEST_SPANS), -1).sum(axis=0) - 2 * stack_values(point)
        noise = np.maximum(noise, KINK_TEST_MIN_NOISE * np.abs(values).max(axis=0))
        excess = second_differences[:-1] - second_differences[1:] / 16
        allowed = KINK_TEST_NOISE_LEVELS * noise + KINK_TEST_MARGIN * np.abs(second_differences[:-1])
        if (
            ((np.abs(excess) if nearby else excess) > allowed)
            & (second_differences[1:] > second_differences[:-1])
        ).any():
            return True
    return False
