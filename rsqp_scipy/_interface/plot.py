"""The picture of a run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINE: dict[str, Any] = {"marker": "o", "markersize": 3, "color": "C0", "clip_on": False, "in_layout": False}
_BAND: dict[str, Any] = {"color": "C1", "alpha": 0.3, "linewidth": 0, "label": "noise"}


def plot_history(result: Mapping[str, Any]) -> Figure:
    """Draw a run against the calls of the objective, to show whether it still gains or has reached the noise.

    The four panels are the objective above its final value and the constraint violation, each with its noise
    band, the length of the step, and the penalty parameter π.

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
    ImportError
        Without Matplotlib, which comes with the extra ``rsqp-scipy[plot]``.
    """
    if not isinstance(result, Mapping) or "history" not in result:
        raise ValueError("result has no history: run minimize with method=rsqp and options={'history': True}")
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('plot_history needs Matplotlib: pip install "rsqp-scipy[plot]"') from error

    def column(name: str) -> Array:
        return np.array([record[name] for record in result["history"]], dtype=float)

    figure, axes = pyplot.subplots(2, 2, sharex=True, figsize=(9, 6), layout="constrained")
    (objective, violation), (step, penalty) = axes
    calls, final = column("nfev"), result["fun"]
    interval = f" ± {result['fun_error']:.2g}" if result.get("fun_error", 0) > 0 else ""
    _panel(
        objective,
        f"Objective above its final value, {final:.6g}{interval}",
        calls,
        column("fun") - final,
        column("noise_f"),
        True,
    )
    _panel(violation, "Constraint violation", calls, column("maxcv"), column("noise_c"))
    _panel(step, "Step length", calls, column("step"))
    _panel(penalty, "Penalty parameter π", calls, column("penalty"))
    for panel in (step, penalty):
        panel.set_xlabel("calls of the objective")
    objective.set_xlim(0, 1.02 * result["nfev"])
    figure.suptitle(
        f"rsqp: {result['termination']} after {result['nit']} iterations and {result['nfev']} calls"
    )
    return figure


def _panel(
    axes: Axes, title: str, calls: Array, values: Array, noise: Array | None = None, signed: bool = False
) -> None:
    axes.set_title(title, fontsize="medium")
    axes.grid(alpha=0.3)
    level = 0.0 if noise is None else noise.max(initial=0.0) and noise[noise > 0][-1]
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not level and sizes.size and (values > 0).all():
        axes.set_yscale("log")
    elif level or sizes.size:
        # Logarithmic down to the noise and linear inside it, so that zero and both signs have a place.
        least = max(level or sizes.min(), 1e-12 * sizes.max(initial=0.0))
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(least)), linscale=1.5)
        axes.yaxis.get_major_locator().set_params(numticks=9)  # type: ignore[call-arg]
    axes.plot(calls, values, **_LINE)
    if noise is not None and level:
        axes.fill_between(calls, -noise if signed else 0.0, noise, **_BAND)
        axes.legend(loc="upper right")
    if not signed and axes.get_yscale() != "log":
        axes.set_ylim(bottom=0)
