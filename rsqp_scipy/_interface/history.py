"""The type of ``result.history``, and what it carries for `plot_history`."""

from typing import Any, NamedTuple

import numpy as np

from .._arrays import TINY, Array, Mask
from .._evaluation.log import Evaluations
from .._oracle.noisy_problem import NoisyProblem
from .._sqp.feasibility import LOOSE_FEASIBILITY_TOLERANCE, feasibility_tolerance
from .._sqp.history import IterationRecord


class PlotData(NamedTuple):
    """What `plot_history` needs beyond the fields of a result. A violation is in its constraint's scale."""

    names: list[str]  # of the constraint components
    at_iterations: Array  # the violation of each component, with a row for each item of the history
    noise_levels: Array  # of each component at the end, in its scale
    is_feasible: Mask  # for each row of ``result.evaluations``, whether the noise explains its violations
    n_earlier: int  # the number of those rows that were given to the solve, which come first
    model_starts: list[tuple[int, str]]  # nfev and the name of the new model, at each change


class History(list[dict[str, Any]]):
    """A list with a dict for each iteration. Results are pickled with this class, so it must not move."""

    plot_data: PlotData | None = None  # private, like this module

    def __str__(self) -> str:
        """A result prints `str` of each field, which must stay short. `repr` shows all items."""
        return f"<{len(self)} iterations, for pandas.DataFrame or plot_history>"


def plot_data(
    problem: NoisyProblem,
    best: IterationRecord,
    c_at_iterations: list[Array],
    model_starts: list[tuple[int, str]],
    log: Evaluations,
    n_earlier: int,
) -> PlotData:
    """The violations in the constraint scales at the returned point `best`."""
    constraint_map = problem.constraint_map
    c = constraint_map.values_at_points(log.x[:, problem.functions.free], log.values)[:, 1:]
    # Before the first step the scales are not known, and the largest values stand for them.
    largest = np.nan_to_num(np.abs(c)).max(axis=0)
    scale = np.where(best.constraint_scale > 0, best.constraint_scale, largest + TINY)
    tolerance = feasibility_tolerance(scale, problem.noise.c, LOOSE_FEASIBILITY_TOLERANCE)

    # A component with two limits has two entries in c.
    component = constraint_map.output_index[1:]
    _, first_entries = np.unique(component, return_index=True)
    violations = np.maximum(np.reshape(c_at_iterations, (len(c_at_iterations), scale.size)), 0) / scale
    by_component = [violations[:, component == component[i]].max(axis=1) for i in first_entries]
    return PlotData(
        names=[constraint_map.describe(i) for i in first_entries],
        at_iterations=np.reshape(by_component, (first_entries.size, len(violations))).T,
        noise_levels=(problem.noise.c / scale)[first_entries],
        is_feasible=np.asarray((c <= tolerance).all(axis=1)),
        n_earlier=n_earlier,
        model_starts=model_starts,
    )
