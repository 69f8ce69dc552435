"""`estimate_noise`, which measures the noise level of a function without optimizing.

The noise level is ε = 2σ, where σ is the standard deviation of the noise. For each value that the function
returns, `line_estimate` gives an estimate ε_k from points on a short, random line k that starts at x. The
result is the root mean square of the ε_k, over the lines that gave an estimate.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from .._arrays import Array, Mask
from .._evaluation.evaluator import Budget, Evaluator
from .._evaluation.functions import Functions
from .._noise.line_estimate import DEFAULT_SPAN, Line, estimate_on_line
from .._problem.variable_scales import VariableScales
from .option_checks import random_generator
from .options import DEFAULT_SEED
from .problem import read_args, read_bounds, read_function, read_point

# The number of lines. Each costs at least nine evaluations, and two give a more reliable estimate than one.
N_PUBLIC_ESTIMATE_LINES = 2
# A line on which the function is constant is lengthened, until its span is at least this or it has met the
# bounds. The span is the length of the line in variable scales. The value has no derivation.
MAX_PUBLIC_ESTIMATE_SPAN = 100


def estimate_noise(
    fun: Callable[..., Any], x: ArrayLike, args: Any = (), *, bounds: Any = None, rng: Any = None
) -> float | Array:
    """Estimate the noise level of a scalar or vector function near `x`.

    The function is evaluated at `x` and along two short lines. That takes 19 evaluations, or more if its
    values are coarsely rounded or change very fast.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number or a vector.
    x : array_like, shape (n,)
        The point near which the noise is measured. It is clipped into the bounds.
    args : tuple, optional
        Extra arguments for `fun`.
    bounds : Bounds or sequence of (min, max), optional
        `fun` is never called outside them.
    rng : int or numpy.random.Generator, optional
        The seed or generator for the directions of the lines. The default is a fixed seed, so that estimates
        are repeatable.

    Returns
    -------
    float or ndarray
        The noise level, as the options `noise_f` and `noise_c` of `rsqp` take it: twice the estimated
        standard deviation of the noise. It is a float if `fun` returns one value, and otherwise an array. For
        a function without noise it is the size of the rounding error. An entry is NaN if the level cannot be
        estimated, because the function is constant or not finite near `x`, or the bounds fix every variable.

    Warns
    -----
    OptimizeWarning
        If an entry is NaN.
    """
    point = read_point(x, "x")
    lower, upper = read_bounds(bounds, point.size)
    generator = random_generator("rng", DEFAULT_SEED if rng is None else rng)
    adapter = read_function("fun", fun, None, read_args(args))
    evaluator = Evaluator([adapter], Budget())
    with np.errstate(all="ignore"):
        functions = Functions(evaluator, np.clip(point, lower, upper), lower, upper)
        squared_levels = np.array(
            [_levels_on_random_line(functions, generator) ** 2 for _ in range(N_PUBLIC_ESTIMATE_LINES)]
        )
        n_estimates = np.isfinite(squared_levels).sum(axis=0)
        levels = np.sqrt(np.nansum(squared_levels, axis=0) / n_estimates)
    if np.isnan(levels).any():
        entries = f" in entries {np.isnan(levels).nonzero()[0].tolist()}" if levels.size > 1 else ""
        warnings.warn(
            f"estimate_noise cannot tell the noise level of fun{entries}: fun is constant or not finite near "
            "x, or the bounds fix x. The estimate is NaN. Try another x.",
            OptimizeWarning,
            stacklevel=2,
        )
    return float(levels[0]) if levels.size == 1 else levels


def _levels_on_random_line(functions: Functions, rng: np.random.Generator) -> Array:
    """The noise level of each value of the function on one line from `functions.x0`, or NaN if unknown."""
    x = functions.x0  # only the variables that the bounds do not fix
    if x.size == 0:
        return np.full(functions.n_outputs, np.nan)
    x_scale = VariableScales.from_start(x, functions.lower, functions.upper).at(x)
    line = Line(x, x_scale, functions.lower, functions.upper, rng)

    def evaluate_on_line(span: float, nodes: Array, wanted: Mask) -> Array:
        return functions.values(line.points(span, nodes), functions.all_adapters)

    max_span = min(line.max_span, MAX_PUBLIC_ESTIMATE_SPAN)
    return estimate_on_line(evaluate_on_line, functions.outputs_at_x0, DEFAULT_SPAN, max_span).levels
