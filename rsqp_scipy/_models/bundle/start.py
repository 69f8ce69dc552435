"""Whether the bundle model applies to a problem, and which generator supplies its cuts."""

import numpy as np

from ..._problem.points import Iterate, Point
from ..._sqp.status import Stop, Termination
from ..protocol import ModelFailure, SolveContext, Symptom
from .fitted_cuts import FittedCuts
from .local_model import BundleLocalModel
from .sampling import Sampler
from .tangent_cuts import bundle_capacity, make_tangent_cuts

# The values of the constants in this module were chosen by trial on the benchmarks.

# The limit on n, beyond which the QP is too slow.
MAX_BUNDLE_VARIABLES = 200
# The limit on the number of entries in the bundle's gradients, for the same reason.
MAX_BUNDLE_ENTRIES = 2_000_000
# Towards that number, an equality counts as so many more constraints. All its planes are nearly active, so
# the QP can leave none of them out.
CONSTRAINTS_PER_EQUALITY = 20
# The limit on n under noise. Beyond it, too many sample points are needed to tell the planes apart.
MAX_NOISY_BUNDLE_VARIABLES = 20
# The limits on the first trust-region radius Δ. Fitted cuts start with the largest, to outweigh the noise.
MIN_INITIAL_RADIUS = 1e-3
MAX_INITIAL_RADIUS = 0.03
# Tangents may ignore the jumps of f while their noise level is below this fraction of its decrease since x0.
MAX_IGNORED_JUMP_FRACTION = 0.02


def bundle_model_applies(context: SolveContext) -> bool:
    """Whether the problem has free variables, is small enough, and has noise that some cuts can cope with."""
    problem = context.problem
    n = problem.start.x.size
    n_functions = 1 + problem.start.c.size + CONSTRAINTS_PER_EQUALITY * problem.domain.n_equalities
    if not 0 < n <= MAX_BUNDLE_VARIABLES or bundle_capacity(n) * n_functions * n > MAX_BUNDLE_ENTRIES:
        return False
    return n <= MAX_NOISY_BUNDLE_VARIABLES or not _needs_fitted_cuts(context)


def start_bundle_model(context: SolveContext, start: Point | Iterate) -> BundleLocalModel:
    """The model at `start`. Its cuts are tangents, unless the noise forbids that."""
    problem = context.problem
    derivatives = context.derivatives
    sampler = Sampler(problem, start.x)
    point = problem.make_point(start.x, start.outputs)
    if _needs_fitted_cuts(context):
        return BundleLocalModel(context, sampler, FittedCuts(sampler), point, MAX_INITIAL_RADIUS)

    # Tangents are taken at a spacing far below that of any jumps. So only their values have that noise.
    problem.noise_estimator.clear(~problem.noise_estimate.has_jumps)
    derivatives.reset_steps()
    # Kinks make a supplied derivative look noisy, so one that was replaced for that gets another try.
    adapters = problem.functions.adapters
    supplied = [
        i
        for i, adapter in enumerate(adapters)
        if adapter.jac is not None and i not in derivatives.wrong_derivatives
    ]
    generator = make_tangent_cuts(sampler, supplied, derivatives.trust_jac, point)
    if generator is None:
        raise ModelFailure(Symptom.NO_PROGRESS, Stop(Termination.STALLED, measured=np.inf), point)
    return BundleLocalModel(context, sampler, generator, point, _initial_radius(context, sampler))


def _initial_radius(context: SolveContext, sampler: Sampler) -> float:
    """The scaled length of the last step of the model before, which tells how far apart the kinks are."""
    points = [record.x for record in context.history.records[-2:]]
    if len(points) < 2:
        return MAX_INITIAL_RADIUS
    length = np.abs((points[1] - points[0]) / sampler.x_scale).max()
    return float(np.clip(length, MIN_INITIAL_RADIUS, MAX_INITIAL_RADIUS))


def _needs_fitted_cuts(context: SolveContext) -> bool:
    """Whether the noise spoils tangents, or is so large that a minimum between jumps means little."""
    problem = context.problem
    estimate = problem.noise_estimate
    if not estimate.has_noisy_values:
        return False
    records = context.history.records
    decrease = abs(problem.start.f - records[-1].f) if records else np.inf
    has_large_jumps = estimate.has_jumps[0] and problem.noise.f > MAX_IGNORED_JUMP_FRACTION * decrease
    return bool(has_large_jumps) or not estimate.is_piecewise_smooth
