"""The surrogate model of (f, c), assembled from a regression of the outputs F.

The outputs F are the stacked values that the user's functions return. Entry i of (f, c) is
signᵢ·(Fₖ − limitᵢ), where k = `output_index[i]` and the limit is the user's lb or ub. c lists the equalities,
then the inequalities up to the index `n_distinct`, and then the equalities again with the opposite sign. The
noise level is ε = 2σ, and the *hidden constraint* is a hyperplane beyond which evaluations have failed.
"""

import numpy as np

from ..._arrays import Array, Mask
from ..._noise.line_estimate import SIGMAS_PER_LEVEL
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, NoiseBounds, Point
from .hidden_constraint import separating_hyperplane
from .model import Coordinates, SurrogateModel
from .noise_levels import bounded_sigma, confirmed_sigma
from .regression import Regression
from .transform import Transform

# The typical standard deviation of a fitted value, over the σ of one evaluation. Chosen by trial on the
# benchmarks.
FITTED_VALUE_RELATIVE_ERROR = 0.7


def assemble_model(
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    point: Point | Iterate,
    coordinates: Coordinates,
    regression: Regression,
    transform: Transform,
    failed_points: Array,
    margin_quantile: float,
) -> SurrogateModel:
    """The model around `point`, from a regression of transform(F) in these coordinates.

    `failed_points` determine the hidden constraint. Each noisy inequality is tightened by the margin
    margin_quantile·FITTED_VALUE_RELATIVE_ERROR·σ, where σ is the standard deviation of its noise.

    The model's `iterate.x` is the array `point.x` itself. Callers recognize an accepted trial point by that.
    """
    constraint_map = problem.constraint_map
    noise_estimate = problem.noise_estimate
    if point.supplied_jacobian is None or derivatives.noisy_derivatives:
        has_exact_gradient = np.zeros_like(derivatives.is_supplied)
    else:
        has_exact_gradient = derivatives.is_supplied
    noise = constraint_map.error_bounds(SIGMAS_PER_LEVEL * bounded_sigma(noise_estimate, regression))
    iterate = _make_iterate(problem, derivatives, point, coordinates, regression, has_exact_gradient, noise)

    domain = derivatives.domain
    sigma = constraint_map.error_bounds(confirmed_sigma(noise_estimate, regression))
    margins = margin_quantile * FITTED_VALUE_RELATIVE_ERROR * sigma
    margins[: 1 + domain.n_equalities] = 0  # the objective and the equalities
    margins[1 + domain.n_distinct :] = 0  # the equalities with the other sign

    # The constraint map numbers the linear constraints after the outputs.
    is_nonlinear = constraint_map.output_index < problem.functions.n_outputs
    return SurrogateModel(
        iterate=iterate,
        coordinates=coordinates,
        domain=domain._replace(
            lower=coordinates.to_steps(domain.lower), upper=coordinates.to_steps(domain.upper)
        ),
        value=constraint_map.values(point.x, regression.value) + margins,
        jacobian=iterate.jacobian * coordinates.x_scale,
        noise=noise,
        noisy=sigma > 0,
        regression=regression,
        output_index=constraint_map.output_index * is_nonlinear,
        sign=constraint_map.sign * is_nonlinear,
        has_fitted_gradient=~has_exact_gradient,
        transform=transform,
        margins=margins,
        hidden_constraint=separating_hyperplane(coordinates.to_steps(failed_points), regression.S),
    )


def _make_iterate(
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    point: Point | Iterate,
    coordinates: Coordinates,
    regression: Regression,
    has_exact_gradient: Mask,
    noise: Array,
) -> Iterate:
    """`point` with derivatives in the user's units, and with the noise levels `noise` of (f, c).

    The outputs in `has_exact_gradient` get their supplied gradient, and the others their fitted one. There
    are no error bounds on the derivatives, since the posterior covariance takes their place.
    """
    output_jacobian = regression.jacobian / coordinates.x_scale
    supplied_gradient = None
    if point.supplied_jacobian is not None:
        supplied = point.supplied_jacobian[:, problem.functions.free]
        output_jacobian = np.where(has_exact_gradient[:, None], supplied, output_jacobian)
        if 0 in derivatives.supplied_adapters:  # adapter 0 is the objective
            supplied_gradient = point.supplied_jacobian[0]
    return Iterate(
        x=point.x,
        f=point.f,
        c=point.c,
        jacobian=problem.constraint_map.jacobian(output_jacobian),
        jacobian_error=None,
        noise=NoiseBounds(f=float(noise[0]), c=noise[1:]),
        noisy=True,
        x_scale=coordinates.x_scale,
        wide_x_scale=coordinates.x_scale,
        supplied_gradient=supplied_gradient,
        outputs=point.outputs,
        output_jacobian=output_jacobian,
        output_jacobian_error=None,
        supplied_jacobian=point.supplied_jacobian,
    )
