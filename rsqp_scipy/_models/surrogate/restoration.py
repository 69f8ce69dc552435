"""Restoration on a fitted model. Each step is evaluated, and the model fitted again."""

from collections.abc import Callable

import numpy as np

from ..._arrays import Array, all_true
from ..._problem.points import NoiseBounds
from ..._sqp.history import LOOSE_FEASIBILITY_TOLERANCE
from ..._sqp.restoration import MAX_RESTORATION_STEPS, LinearizedConstraints, Restoration
from ..._sqp.scaling import Scaling
from ..._termination.active_set import Candidate
from ..._termination.criteria import Certificate, TerminationTest
from .builder import SurrogateBuilder
from .decrease_bound import NEARLY_ACTIVE_FRACTION, feasible_directions
from .model import SurrogateModel
from .subproblem import MIN_RELATIVE_CURVATURE, SurrogateStep, convexified_inverse_factor

ON_ROW = 0.35  # the fitted violation that the steps aim below, in noise levels
AIM = 0.03  # and that of a row without noise, as a share of what the judge allows
PRICE = 5.0  # the factor on what the multipliers and the noise explain
MARGIN_OVERSHOOT = 1.15  # a step aims at so many margins, lest the next fit find it just short


def estimated_constraints(model: SurrogateModel) -> Array:
    """c at the iterate: the fit's value where it averages noise, but never far from the sample."""
    sample, noise = model.iterate.c + model.margins[1:], model.noise[1:]
    return np.where(model.noisy[1:], np.clip(model.value[1:], sample - 2 * noise, sample + 2 * noise), sample)


def is_restorable(model: SurrogateModel, scaling: Scaling) -> bool:
    """Whether the violation is slight enough to be left to `restore`."""
    return all_true(
        estimated_constraints(model)
        <= ON_ROW * (model.noisy * model.noise)[1:] + LOOSE_FEASIBILITY_TOLERANCE * scaling.constraint_scale
    )


def restore_feasibility(
    judge: TerminationTest,
    oracle: SurrogateBuilder,
    model: SurrogateModel,
    step: SurrogateStep,
    scaling: Scaling,
    margins: Callable[[SurrogateModel], Array] | None = None,
    steps: int = MAX_RESTORATION_STEPS,
) -> SurrogateModel:
    """The model at a feasible point nearby, if there is one. `margins` tighten the rows.

    Without them, f may rise by no more than the multipliers and the noise explain: at a degenerate row,
    feasibility can be bought with a long step.
    """
    weights = np.append(1.0, step.multipliers)
    rows = slice(model.domain.n_distinct)
    equalities = model.domain.n_equalities
    price = weights @ (model.noise + np.append(0.0, np.maximum(model.value[1:], 0)))
    most = np.inf if margins else model.value[0] + PRICE * (price + judge.ctol * scaling.objective_scale)
    scales = scaling.constraint_scale[rows]

    def read(model: SurrogateModel) -> LinearizedConstraints:
        noisy = model.noisy[1:]
        margin, noise = 0.0 if margins is None else margins(model), noisy * model.noise[1:]
        highest = np.where(
            margin > 0,
            (MARGIN_OVERSHOOT - 1) * margin,
            ON_ROW * noise + AIM * judge.ctol * scaling.constraint_scale,
        )
        lowest = np.where(np.arange(highest.size) < equalities, -highest, -np.inf)
        c = estimated_constraints(model) + MARGIN_OVERSHOOT * margin
        J = model.jacobian[1:][rows] * (step.bound_multipliers == 0) / scales[:, None]
        c, noise, lowest, highest = (values[rows] / scales for values in (c, noise, lowest, highest))
        return LinearizedConstraints(c, J, noise, lowest, highest, np.array(model.domain[:2]))

    def move(model: SurrogateModel, s: Array) -> SurrogateModel | None:
        if model.value_at(s)[0] > most:
            return None
        trial = oracle.evaluate(model, s[None])
        return oracle.move(model, None if np.isnan(trial.f) else oracle.accept(trial))

    near = (
        model.value[1:] > -NEARLY_ACTIVE_FRACTION * scaling.constraint_scale
    )  # here, and not only at the step's end
    active = feasible_directions(model, step, scaling).active & near
    return Restoration(read, move).run(model, active[rows], steps)


def make_candidate(model: SurrogateModel, step: SurrogateStep, scaling: Scaling, scale: float) -> Candidate:
    """The iterate, for a survey. Its noise is what was measured, and the fit suggests the axes."""
    held = step.bound_multipliers.nonzero()[0]
    active = step.multipliers > 0
    noise = model.noisy * model.noise
    normals = np.concatenate((model.jacobian[1:][active], np.eye(step.s.size)[held]))
    Z = convexified_inverse_factor(
        model.hessian(0 * step.s, step.multipliers), normals, MIN_RELATIVE_CURVATURE * scale
    )
    iterate = model.iterate._replace(noise=NoiseBounds(float(noise[0]), noise[1:]), noisy=bool(noise.any()))
    scales = np.append(scale, scaling.constraint_scale)
    return Candidate(
        iterate,
        model.domain.merge_equality_multipliers(step.multipliers),
        held,
        model.coordinates.x_scale[:, None] * Z,
        scales,
    )


def make_certificate(
    model: SurrogateModel, scaling: Scaling, gain: float, noise: float, scale: float
) -> Certificate:
    """For the judge. The fit's values have a third of a sample's noise, or less."""
    noisy = model.noisy
    c, row_noise = estimated_constraints(model), ON_ROW * (noisy * model.noise)[1:]
    return Certificate(
        float(model.value[0]), c, gain, noise, row_noise, scale, scaling.constraint_scale, bool(noisy.any())
    )
