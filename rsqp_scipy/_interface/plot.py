"""`plot_history`, which draws the iteration history of a solve together with the noise levels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The style of the curve in each panel.
_CURVE_STYLE: dict[str, Any] = {
    "marker": "o",
    "markersize": 3,
    "color": "C0",
    "clip_on": False,
    "in_layout": False,
}
# The style of the shaded region that shows the noise level.
_NOISE_STYLE: dict[str, Any] = {"color": "C1", "alpha": 0.3, "linewidth": 0, "label": "noise level"}
# The horizontal axis ends at this multiple of `nfev`, so that the last marker is clear of the frame.
_NFEV_AXIS_FACTOR = 1.02
# The linear part of a symlog axis extends to at least this fraction of the largest absolute value. That keeps
# the logarithmic part within twelve decades.
_MIN_LINEAR_AXIS_FRACTION = 1e-12


def plot_history(result: Mapping[str, Any]) -> Figure:
    """Draw the history of a solve, to show whether the objective is still falling by more than the noise.

    The four panels show the objective minus its final value, the largest constraint violation, the length of
    the step, and the penalty parameter π, each against the number of evaluations. In the first two, the noise
    level is shaded.

    Parameters
    ----------
    result : OptimizeResult
        From ``minimize(..., method=rsqp, options={"history": True})``.

    Returns
    -------
    matplotlib.figure.Figure
        A new pyplot figure, not yet shown.

    Raises
    ------
    ValueError
        If the result has no history.
    ImportError
        If Matplotlib is missing. It comes with the extra ``rsqp-scipy[plot]``.
    """
    if not isinstance(result, Mapping) or "history" not in result:
        raise ValueError(
            "result has no history: call minimize with method=rsqp and options={'history': True}"
        )
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plot_history needs Matplotlib: pip install "rsqp-scipy[plot]"') from error

    def column(name: str) -> Array:
        return np.array([entry[name] for entry in result["history"]], dtype=float)

    figure, panels = pyplot.subplots(2, 2, sharex=True, figsize=(9, 6), layout="constrained")
    (objective_panel, violation_panel), (step_panel, penalty_panel) = panels
    nfev = column("nfev")
    final_objective = result["fun"]
    error_bar = f" ± {result['fun_error']:.2g}" if result.get("fun_error", 0) > 0 else ""
    _draw_panel(
        objective_panel,
        f"Objective minus its final value, {final_objective:.6g}{error_bar}",
        nfev,
        column("fun") - final_objective,
        noise_levels=column("noise_f"),
        signed=True,
    )
    _draw_panel(
        violation_panel, "Constraint violation", nfev, column("maxcv"), noise_levels=column("noise_c")
    )
    _draw_panel(step_panel, "Step length", nfev, column("step"))
    _draw_panel(penalty_panel, "Penalty parameter π", nfev, column("penalty"))
    for panel in (step_panel, penalty_panel):
        panel.set_xlabel("evaluations of the objective")
    objective_panel.set_xlim(0, _NFEV_AXIS_FACTOR * result["nfev"])
    figure.suptitle(
        f"rsqp: {result['termination']} after {result['nit']} iterations and {result['nfev']} evaluations"
    )
    return figure


def _draw_panel(
    axes: Axes,
    title: str,
    nfev: Array,
    values: Array,
    *,
    noise_levels: Array | None = None,
    signed: bool = False,
) -> None:
    """Plot `values` against `nfev`, and shade from 0 to the noise level ε, or from −ε to ε if `signed`.

    Each array has one entry for each iteration. `signed` says that the values may be negative.
    """
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.3)
    last_noise_level = _last_positive_level(noise_levels)
    _set_vertical_scale(axes, values, last_noise_level)
    axes.plot(nfev, values, **_CURVE_STYLE)
    if noise_levels is not None and last_noise_level > 0:
        axes.fill_between(nfev, -noise_levels if signed else 0.0, noise_levels, **_NOISE_STYLE)
        axes.legend(loc="upper right")
    if not signed and axes.get_yscale() != "log":
        axes.set_ylim(bottom=0)


def _last_positive_level(noise_levels: Array | None) -> float:
    """The last noise level that is positive, or 0 if there is none."""
    if noise_levels is None or noise_levels.max(initial=0.0) == 0:
        return 0.0
    return noise_levels[noise_levels > 0][-1]


def _set_vertical_scale(axes: Axes, values: Array, noise_level: float) -> None:
    """Choose a log scale for positive values without noise, and otherwise a symlog scale.

    A symlog scale is linear around zero, so it can show zero and both signs. Its linear part covers the noise
    level or, without noise, the smallest nonzero value. With neither, the scale stays linear.
    """
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    if noise_level > 0:
        linear_limit = noise_level
    elif magnitudes.size == 0:
        return
    elif (values > 0).all():
        axes.set_yscale("log")
        return
    else:
        linear_limit = magnitudes.min()
    linear_limit = max(linear_limit, _MIN_LINEAR_AXIS_FRACTION * magnitudes.max(initial=0.0))
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(linear_limit)), linscale=1.5)
    axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
