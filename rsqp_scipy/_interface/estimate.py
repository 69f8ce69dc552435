"""The public noise estimator."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeWarning

from .._arrays import Array
from .._evaluation.evaluator import Budget, Evaluator
from .._evaluation.functions import Functions
from .._noise import line_estimate as noise
from .._problem.variable_scales import VariableScales
from .options import read_rng
from .problem import read_bounds, read_function, read_point

LINES = 2


def estimate_noise(
    fun: Callable[..., Any], x: ArrayLike, args: Any = (), *, bounds: Any = None, rng: Any = None
) -> float | Array:
    """Estimate a bound on the noise of a scalar or vector function near `x`.

    The function is called at `x` and along two short lines: 19 calls in all, or more if its values are
    coarsely rounded or change very fast.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a number or a vector.
    x : array_like, shape (n,)
        Where to look. It is clipped into the bounds.
    args : tuple, optional
        Extra arguments for `fun`.
    bounds : Bounds or sequence of (min, max), optional
        `fun` is never called outside them.
    rng : int or numpy.random.Generator, optional
        Chooses the lines. The default is fixed, so that estimates repeat.

    Returns
    -------
    float or ndarray
        Twice the estimated standard deviation, in the sense of the options `noise_f` and `noise_c`: a float
        for one value, otherwise an array. An exact function gives its rounding error. Where the noise cannot
        be told, because the function is constant or not finite, the entry is NaN.

    Warns
    -----
    OptimizeWarning
        If an entry is NaN.
    """
    point = read_point(x, "x")
    lower, upper = read_bounds(bounds, point.size)
    generator = read_rng("rng", 0 if rng is None else rng)
    adapter = read_function("fun", fun, None, args if isinstance(args, tuple) else (args,))
    evaluator = Evaluator([adapter], Budget())
    with np.errstate(all="ignore"):
        functions = Functions(evaluator, np.clip(point, lower, upper), lower, upper)
        squares = np.array([_on_a_line(functions, generator) ** 2 for _ in range(LINES)])
        level = np.sqrt(np.nansum(squares, axis=0) / np.isfinite(squares).sum(axis=0))
    if np.isnan(level).any():
        entries = f" in entries {np.isnan(level).nonzero()[0].tolist()}" if level.size > 1 else ""
        warnings.warn(
            f"estimate_noise cannot tell the noise of fun{entries}: near x it is constant, not finite, or "
            "has no room between the bounds. The estimate is NaN; try another x.",
            OptimizeWarning,
            stacklevel=2,
        )
    return float(level[0]) if level.size == 1 else level


def _on_a_line(functions: Functions, rng: np.random.Generator) -> Array:
    x, lower, upper = functions.x0, functions.lower, functions.upper
    if not x.size:
        return np.full(functions.n_outputs, np.nan)
    line = noise.Line(x, VariableScales(x, lower, upper).at(x), lower, upper, rng)
    return noise.estimate_on_line(
        lambda span, nodes, rows: functions.values(line.points(span, nodes), functions.all_adapters),
        functions.outputs_at_x0,
        noise.DEFAULT_SPAN,
        min(line.max_span, 100),
    )[0]
