"""The evaluations that tell why a model has ended, for the policy to act on.

Three questions are asked in turn. Each costs evaluations only where its answer can matter:

1. Is the noise in the estimate real? Kinks and fast variation look like noise on a long line.
2. Is there a kink at the point?
3. Is a function flat around the point, so that a zero gradient there says nothing?
"""

from typing import NamedTuple

import numpy as np

from .._models.protocol import SolveContext, Symptom
from .._noise.classify import KINK_TEST_RATIOS, second_differences_show_kink
from .._noise.failed_evaluations import may_be_sentinel
from .._problem.points import Iterate, Point
from .._sqp.status import Stop, Termination
from .._termination.criteria import Certificate
from .._termination.plateaus import search_plateau
from .best_point import best_record
from .loop import apply_termination_test
from .policy import SURROGATE_REASONS, Diagnosis

# The values of these constants were chosen by trial on the benchmarks.

# The test for a kink takes second differences on this many random lines.
KINK_TEST_LINES = 3
# Their longest scaled step: with noise, which hides a kink over shorter ones, and without.
NOISY_KINK_TEST_SPAN = 0.032
EXACT_KINK_TEST_SPAN = 1e-3
# A constraint is nearly active if it is within this many noise levels of its limit.
NEARLY_ACTIVE_NOISE_LEVELS = 10
# A fast, smooth oscillation is treated as noise while the termination threshold that it causes is below this
# fraction of the objective scale. A larger one is taken for the shape of the function.
MAX_OSCILLATION_FRACTION = 0.05


class Ending(NamedTuple):
    """How the use of one model has ended."""

    stop: Stop
    point: Point | Iterate  # the model's last iterate, or its first at the iteration limit
    symptom: Symptom | None = None  # None unless the model failed
    certificate: Certificate | None = None  # None unless `stop` is a success


class Findings(NamedTuple):
    """The diagnosis, and the ending as it stands in the light of it."""

    diagnosis: Diagnosis
    ending: Ending


def diagnose(ending: Ending, context: SolveContext, may_leave_plateau: bool) -> Findings:
    """Classify the functions at the point of `ending`. This updates the noise estimate."""
    derivatives = context.derivatives
    symptom = ending.symptom
    if symptom in SURROGATE_REASONS or symptom is Symptom.DIVERGENCE:
        return Findings(Diagnosis(symptom=symptom, is_noisy=derivatives.noisy), ending)

    noise_was_smooth = has_kink = False
    certificate = ending.certificate
    if certificate is not None or symptom is not None:  # otherwise the iteration limit was reached
        noise_was_smooth = _withdraw_smooth_noise(ending, context)
        if noise_was_smooth and certificate is not None:
            ending = ending._replace(stop=_test_with_less_noise(certificate, context))
            noise_was_smooth = not ending.stop.success
        has_kink = _has_kink(ending, context, noise_was_smooth)
    diagnosis = Diagnosis(
        symptom=symptom, is_noisy=derivatives.noisy, noise_was_smooth=noise_was_smooth, has_kink=has_kink
    )
    if noise_was_smooth:
        ending = ending._replace(certificate=None)

    best = best_record(ending.stop, context.history, context.problem)
    found = search_plateau(
        ending.stop, best, may_leave_plateau, context.problem, derivatives, context.history
    )
    if isinstance(found, Point):
        # The point has moved, so any success is void, even if no model can take over.
        moved = Ending(Stop(Termination.STALLED, measured=np.inf), found)
        return Findings(Diagnosis(symptom=None, left_plateau=True), moved)
    if found is not None:
        certificate = ending.certificate if found.success else None
        return Findings(Diagnosis(symptom=None), Ending(found, ending.point, None, certificate))
    return Findings(diagnosis, ending)


def _test_with_less_noise(certificate: Certificate, context: SolveContext) -> Stop:
    """The termination test once more. If no noise is left, the certificate rests on a false premise."""
    if context.derivatives.noisy:
        return apply_termination_test(certificate, context)
    return Stop(Termination.STALLED, measured=np.inf)


def _withdraw_smooth_noise(ending: Ending, context: SolveContext) -> bool:
    """Classify the noise that is not classified yet, and drop what is none. True if any was dropped."""
    problem = context.problem
    estimator = problem.noise_estimator
    if not estimator.current.is_noisy.any():
        return False
    was_noisy = estimator.current.is_noisy
    point = ending.point
    unrelaxable = problem.polyhedron.unrelaxable_at(point.x, problem.variable_scales.at(point.x))
    if estimator.drop_lines(lambda x: not problem.polyhedron.satisfied(x)[unrelaxable].all()):
        # Those lines violate linear constraints that the iterate now satisfies.
        estimator.measure(problem.random_line(point.x), point.outputs)
    # The noise of a constraint affects the termination test only if the constraint is nearly active.
    is_nearly_active = point.c > -NEARLY_ACTIVE_NOISE_LEVELS * problem.noise.c
    estimator.classify_levels(matters=problem.constraint_map.outputs_of(is_nearly_active))

    certificate = ending.certificate
    if (
        certificate is not None
        and ending.stop.threshold > MAX_OSCILLATION_FRACTION * certificate.objective_scale
    ):
        estimator.resolve_oscillations()
    context.derivatives.reset_steps()
    return bool((was_noisy & ~estimator.current.is_noisy).any())


def _has_kink(ending: Ending, context: SolveContext, noise_was_smooth: bool) -> bool:
    """Whether the model has seen a kink, or there is one where the model has stalled or suspects one."""
    derivatives = context.derivatives
    x = ending.point.x
    if not x.size or derivatives.uses_wrong_derivative or context.termination_test.may_be_diverging(x):
        return False
    if ending.symptom is Symptom.KINK:
        return True
    if ending.certificate is not None:
        is_suspected = ending.certificate.suspects_kink and not noise_was_smooth
    else:
        is_suspected = ending.symptom is Symptom.NO_PROGRESS
    if not is_suspected:
        return False
    problem = context.problem
    is_shown = ending.certificate is not None and ending.certificate.shows_kink
    if is_shown or problem.noise_estimate.has_kink.any():
        return True
    # Without short steps there is no bundle model, so the answer would not be worth its evaluations.
    return problem.takes_short_steps and _test_for_kink(ending.point, context)


def _test_for_kink(point: Point | Iterate, context: SolveContext) -> bool:
    """Whether the second differences of some output show a kink, on a few random lines through the point."""
    problem = context.problem
    x = point.x
    x_scale = problem.variable_scales.at(x)
    levels = problem.noise_estimate.value_levels
    span = NOISY_KINK_TEST_SPAN if problem.noise_estimate.is_noisy.any() else EXACT_KINK_TEST_SPAN
    positions = np.concatenate((KINK_TEST_RATIOS, -KINK_TEST_RATIOS))
    for _ in range(KINK_TEST_LINES):
        # Projecting the step and then its opposite leaves one that is nearly feasible both ways.
        d = span * x_scale * problem.rng.uniform(-1, 1, x.size)
        for _ in range(2):
            d = x - problem.project_samples(x, (x + d)[None])[0]
        if not d.any():
            continue
        outputs = problem.outputs_at(problem.project_samples(x, x + np.outer(positions, d)))
        if may_be_sentinel(outputs, point.outputs).any():  # a hidden constraint is not a kink
            continue
        if second_differences_show_kink(point.outputs, outputs, levels).any():
            return True
    return False
