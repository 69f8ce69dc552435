"""`plot_history`, which draws the evaluations and the iterations of a solve, with the noise levels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array, Mask
from .history import PlotData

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
# The top panel shows values up to this multiple of the range from the lowest to this quantile.
_BULK_RANGE_FACTOR = 3
_BULK_QUANTILE = 0.75
# The panel of violations has lines for at most so many constraint components.
_MAX_DRAWN_CONSTRAINTS = 5


def plot_history(result: Mapping[str, Any]) -> Figure:
    """Draw the history of a solve, to show whether the objective is still falling by more than the noise.

    The top panel shows the objective at all evaluations, the best feasible value so far, and the changes of
    model. The others show, for each iteration, the objective minus its final value, the violation of each
    constraint in its own scale, the length of the step, and the penalty parameter π.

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

    layout: Any = [["evaluations", "evaluations"], ["objective", "violation"], ["step", "penalty"]]
    figure, panels = pyplot.subplot_mosaic(
        layout, figsize=(9, 9), layout="constrained", gridspec_kw={"height_ratios": (2, 1.3, 1)}
    )
    evaluations_panel, objective_panel, violation_panel, step_panel, penalty_panel = panels.values()
    # A result of release 0.2 or earlier, or a history that was copied into a plain list, has no such data.
    data = getattr(result["history"], "plot_data", None) if "evaluations" in result else None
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
    if data is None:
        _draw_panel(
            violation_panel, "Constraint violation", nfev, column("maxcv"), noise_levels=column("noise_c")
        )
        _draw_evaluations(evaluations_panel, nfev, column("fun"), column("maxcv") <= column("noise_c"))
    else:
        _draw_violations(violation_panel, nfev, data)
        f = result["evaluations"][1]
        _draw_evaluations(evaluations_panel, np.arange(f.size) + 1.0 - data.n_earlier, f, data.is_feasible)
        _mark_model_changes(evaluations_panel, data.model_starts)
    _draw_panel(step_panel, "Step length", nfev, column("step"))
    _draw_panel(penalty_panel, "Penalty parameter π", nfev, column("penalty"))
    for panel in (evaluations_panel, step_panel, penalty_panel):
        panel.set_xlabel("evaluations")
    for panel in (objective_panel, violation_panel, step_panel, penalty_panel):
        panel.set_xlim(0, _NFEV_AXIS_FACTOR * max(result["nfev"], 1))
    figure.suptitle(
        f"rsqp: {result['termination']} after {result['nit']} iterations and {result['nfev']} evaluations"
    )
    return figure


def _draw_evaluations(axes: Axes, numbers: Array, f: Array, is_feasible: Mask) -> None:
    """The lowest feasible f so far as a line, and each evaluation as a dot. Earlier data have numbers ≤ 0."""
    axes.set_title("Best feasible objective, and all evaluations", fontsize="medium")
    axes.grid(alpha=0.3)
    has_value = np.isfinite(f)
    best = np.fmin.accumulate(np.where(is_feasible, f, np.nan))
    axes.plot(numbers, best, drawstyle="steps-post", color="C0", linewidth=2, label="best feasible", zorder=3)
    for shown, label, colour in ((is_feasible, "feasible", "C0"), (~is_feasible, "infeasible", "C3")):
        if (shown & has_value).any():
            axes.plot(numbers[shown], f[shown], ".", color=colour, alpha=0.5, label=label)
    if has_value.any():
        _limit_to_bulk(axes, f[has_value], best[np.isfinite(best)])
    # Evaluations without a value in view are marked along the top.
    top_edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False, "markersize": 4}
    for shown, marker, label in ((~has_value, "x", "failed"), (f > axes.get_ylim()[1], "^", "higher")):
        if shown.any():
            axes.plot(numbers[shown], np.ones(shown.sum()), marker, color="0.3", label=label, **top_edge)
    if numbers.size and numbers[0] <= 0:
        axes.axvspan(numbers[0] - 0.5, 0.5, color="0.9", zorder=0, label="earlier data")
    axes.legend(loc="upper right", fontsize="small")


def _limit_to_bulk(axes: Axes, f: Array, best: Array) -> None:
    """Cut off the highest values if they would squeeze the rest, but keep the whole line of the best ones."""
    low = f.min()
    high = max(low + _BULK_RANGE_FACTOR * (np.quantile(f, _BULK_QUANTILE) - low), f[0], best.max(initial=low))
    if low < high < f.max():
        margin = 0.05 * (high - low)
        axes.set_ylim(low - margin, high + margin)


def _mark_model_changes(axes: Axes, model_starts: list[tuple[int, str]]) -> None:
    """A line with the name of the new model at each change."""
    for nfev, name in model_starts:
        axes.axvline(nfev + 0.5, color="0.4", linestyle="--", linewidth=1)
        style: dict[str, Any] = {"rotation": 90, "ha": "right", "va": "bottom", "fontsize": "small"}
        axes.text(nfev + 0.5, 0.03, f"{name} model", transform=axes.get_xaxis_transform(), **style)


def _draw_violations(axes: Axes, nfev: Array, data: PlotData) -> None:
    """A line for each of the components with the largest violations, and its noise level as a dotted one."""
    axes.set_title("Violation of each constraint, in its own scale", fontsize="medium")
    axes.grid(alpha=0.3)
    largest = np.nan_to_num(data.at_iterations).max(axis=0, initial=0.0)
    shown = [i for i in np.argsort(-largest, kind="stable")[:_MAX_DRAWN_CONSTRAINTS] if largest[i] > 0]
    if not shown:
        axes.text(0.5, 0.5, "No iterate violates a constraint", transform=axes.transAxes, ha="center")
        return
    noise_levels = data.noise_levels[shown]
    lowest_level = noise_levels[noise_levels > 0].min(initial=np.inf) if noise_levels.any() else 0.0
    _set_vertical_scale(axes, data.at_iterations[:, shown].ravel(), lowest_level / 10)
    for colour, i in enumerate(shown):
        style: dict[str, Any] = _CURVE_STYLE | {"color": f"C{colour}", "label": data.names[i]}
        axes.plot(nfev, data.at_iterations[:, i], **style)
    for colour, level in enumerate(noise_levels):
        if level > 0:
            axes.axhline(level, color=f"C{colour}", linestyle=":")
    if axes.get_yscale() != "log":
        axes.set_ylim(bottom=0)
    title = "dotted: noise level" if noise_levels.any() else None
    axes.legend(loc="upper right", fontsize="x-small", title=title, title_fontsize="x-small")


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
