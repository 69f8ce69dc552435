"""`Optimizer`, the interface for ask and tell. It checks the input and keeps the journal."""

from __future__ import annotations

import copy
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import NonlinearConstraint, OptimizeResult, OptimizeWarning, linear_sum_assignment
from scipy.spatial.distance import cdist

from .._arrays import Array
from .._evaluation.adapters import Adapter, Constraint
from .._evaluation.journal_data import CompleteEvaluation, EvaluationCollector, as_table, encode_told
from .._evaluation.journal_file import JournalFile
from .._evaluation.journal_format import describe
from .._evaluation.log import Evaluations, concatenate
from .._evaluation.told import Told
from .campaign import Campaign
from .evaluations import read_earlier, read_table
from .options import read_options
from .problem import read_bounds, read_constraint, read_constraints, read_objective, read_start
from .solving import Specification

# The options of `rsqp` that have no meaning here, each with the reason.
REFUSED_OPTIONS = {
    "workers": "you make the evaluations. Set batch to the number that you can make at once",
    "maxtime": "the points must not depend on the clock. Use maxfev, or stop asking",
    "progress": "nothing runs between the calls",
    "preset": "the paper's method needs derivatives",
}
# A told point that is so many variable scales outside the bounds or linear constraints must be a mistake.
MAX_TOLD_EXCESS = 0.5


class Optimizer:
    """Minimize by ask and tell, for evaluations that happen elsewhere, such as experiments or cluster jobs.

    It drives the same solver as `rsqp`, with the surrogate model from the start. Nothing runs between the
    calls of its methods.

    Parameters
    ----------
    x0, bounds
        As for ``minimize``.
    constraint_bounds : pair of float or array_like, optional
        ``(lower, upper)``, the limits on the constraint values ``c`` that you tell.
    constraints : LinearConstraint or sequence of them, optional
        Constraints on `x` that need no evaluation.
    batch : int, optional
        The number of points in a round. The default is 1.
    journal : path, optional
        A file that stores each `tell`. An `Optimizer` with the same arguments goes on from it.
    **options
        The other options of `rsqp`, apart from `workers`, `maxtime`, `progress` and `preset`. Wherever the
        constraint objects are listed, as in `noise_c` and ``result.constr``, `constraint_bounds` comes first.

    Examples
    --------
    >>> from rsqp_scipy import Optimizer
    >>> optimizer = Optimizer([3, 0], constraint_bounds=(2, None), batch=2)
    >>> while not optimizer.done:
    ...     X = optimizer.ask()
    ...     optimizer.tell(X, (X**2).sum(axis=1), X.sum(axis=1, keepdims=True))
    >>> optimizer.result.x.round(3)
    array([1., 1.])
    """

    __module__ = "rsqp_scipy"

    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        constraint_bounds: Any = None,
        constraints: Any = (),
        **options: Any,
    ) -> None:
        x = read_start(x0)
        lower, upper = read_bounds(bounds, x.size)
        x = np.clip(x, lower, upper)
        all_constraints = _read_all_constraints(constraint_bounds, constraints, x.size)
        self._options = _read_campaign_options(options, x.size, all_constraints)
        objective = read_objective(_told_function, None, ())
        nonlinear = [item.function for item in all_constraints if isinstance(item.function, Adapter)]
        self._adapters = [objective, *nonlinear]
        self._description = describe(objective, x, lower, upper, all_constraints)
        # The path is made absolute, as the working directory may change before the next call.
        journal = self._options["journal"]
        self._journal = None if journal is None else os.path.abspath(journal)
        self._n_constraint_values = _declared_size(constraint_bounds, all_constraints)

        earlier = read_earlier(
            self._options["evaluations"], journal, self._description, self._n_constraint_values
        )
        with self._open_journal() as (_, stored):
            told = _told_in(stored)
        # A journal that `minimize` has written holds evaluations that answer no request of ours.
        untold = as_table([evaluation for evaluation in stored if evaluation.asked is None])
        tables = [table for table in (earlier, untold, as_table(told)) if table is not None]
        for table in tables:
            self._read_table(table.x, table.values[:, 0], table.values[:, 1:], "evaluations or journal: ")
            self._n_constraint_values = table.values.shape[1] - 1
        data = [table for table in (earlier, untold) if table is not None]
        specification = Specification(x, lower, upper, all_constraints, concatenate(data) if data else None)
        self._campaign = Campaign(self._adapters, specification, self._options)
        self._told = [self._campaign.region.usable(evaluation) for evaluation in told]
        self._state = self._campaign.state(self._told)

    @property
    def done(self) -> bool:
        """Whether the solve has ended, so that there is nothing more to evaluate."""
        return not self._state.pending.size

    @property
    def result(self) -> OptimizeResult | None:
        """The result from all evaluations so far, as `rsqp` returns it. It is None while there is none."""
        return copy.deepcopy(self._campaign.result(self._told, self._state))

    def ask(self) -> Array:
        """The points to evaluate next, with shape (k, n). They stay the same until they are told.

        A point may repeat an earlier one, to measure the noise. Once the solve is `done`, k is 0.
        """
        return self._state.pending.copy()

    def tell(self, X: ArrayLike, f: ArrayLike, c: ArrayLike | None = None) -> None:
        """Report the evaluations of some or all of the points that `ask` returns, in any order.

        Bad input raises an error and changes nothing.

        Parameters
        ----------
        X : array_like, shape (k, n)
            The settings that were really used. Each row answers the nearest point that is still open.
        f : array_like, shape (k,)
            The objective. NaN marks a failed evaluation.
        c : array_like, shape (k, m), optional
            The constraint values, which are needed if there are `constraint_bounds`.
        """
        table = self._read_table(X, f, c)
        if not len(table.x):
            return
        with self._open_journal() as (file, stored):
            if file is not None and len(_told_in(stored)) != len(self._told):
                raise file.refusal(
                    "has changed since this Optimizer read it", "Build the Optimizer again, and then tell"
                )
            new = self._match(table)
            told = self._told + [self._campaign.region.usable(evaluation) for evaluation in new]
            # The solver may yet refuse the data, as for a `noise_c` of another length. So it runs first.
            state = self._campaign.state(told, self._state)
            if file is not None:
                file.append_all(encode_told(new, stored, self._adapters))
        self._told = told
        self._state = state
        self._n_constraint_values = table.values.shape[1] - 1
        if self.done:
            self._report_end()

    def _read_table(self, X: Any, f: Any, c: Any, prefix: str = "") -> Evaluations:
        return read_table(X, f, c, self._description["n"], self._n_constraint_values, prefix)

    def _match(self, table: Evaluations) -> list[Told]:
        """Assign the rows to pending points, so that the sum of the squared scaled distances is least."""
        pending = self._state.pending
        if not pending.size:
            raise ValueError("tell: the solve is done, so no point is open. See result.message")
        if len(table.x) > len(pending):
            raise ValueError(
                f"X has {len(table.x)} rows, but only {len(pending)} of the points from ask are open. Pass "
                "other data to the Optimizer as the option evaluations"
            )
        region = self._campaign.region
        x_scale = region.x_scale(pending[0])
        _, answered = linear_sum_assignment(cdist(table.x / x_scale, pending / x_scale, "sqeuclidean"))
        told = [
            Told(asked, x, values, self._state.path) for asked, x, values in zip(pending[answered], *table)
        ]
        for row, evaluation in enumerate(told):
            if region.excess(evaluation) > MAX_TOLD_EXCESS:
                raise ValueError(f"row {row} of X is far outside its bounds or the linear constraints")
        return told

    def _report_end(self) -> None:
        if self._options["disp"]:
            self._campaign.state(self._told, prints=True)
        for message in self._state.warnings:
            warnings.warn(message, OptimizeWarning, stacklevel=3)

    @contextmanager
    def _open_journal(self) -> Iterator[tuple[JournalFile | None, list[CompleteEvaluation]]]:
        """The locked file and its evaluations, if there is a journal."""
        if self._journal is None:
            yield None, []
            return
        collector = EvaluationCollector([adapter.name for adapter in self._adapters], self._description["n"])
        with closing(JournalFile(self._journal)) as file:
            file.lock()
            file.load(self._description, collector.add_line)
            yield file, collector.complete_evaluations()


def _told_function(x: Array) -> NoReturn:
    """Stands for the user's functions, whose values a `ToldEvaluator` supplies."""
    raise AssertionError("the values of an Optimizer come from tell")


def _told_in(stored: list[CompleteEvaluation]) -> list[Told]:
    return [Told(item.asked, item.x, item.values, item.path) for item in stored if item.asked is not None]


def _read_all_constraints(constraint_bounds: Any, constraints: Any, n: int) -> list[Constraint]:
    """The constraint on the told values, if there is one, followed by the linear constraints."""
    linear = read_constraints(constraints, n)
    for item in linear:
        if isinstance(item.function, Adapter):
            raise TypeError(
                f"{item.name} must be a LinearConstraint. For others, tell their values as c, and give their "
                "limits as constraint_bounds"
            )
    if constraint_bounds is None:
        return linear
    try:
        lower, upper = constraint_bounds
    except (TypeError, ValueError):
        raise ValueError(
            f"constraint_bounds must be a pair (lower, upper), not {constraint_bounds!r:.80}"
        ) from None
    told = read_constraint(NonlinearConstraint(_told_function, lower, upper), "constraint_bounds", n)
    assert isinstance(told.function, Adapter)
    told.function.name = "constraints[0]"  # as a journal names the first constraint object
    return [told, *linear]


def _declared_size(constraint_bounds: Any, constraints: list[Constraint]) -> int | None:
    """The number of constraint values, or None if both limits are scalars, which apply to any number."""
    if constraint_bounds is None:
        return 0
    if not any(np.iterable(limits) for limits in constraint_bounds):
        return None
    return max(constraints[0].lower.size, constraints[0].upper.size)


def _read_campaign_options(given: Mapping[str, Any], n: int, constraints: list[Constraint]) -> dict[str, Any]:
    options = read_options(given, n, constraints)
    for name, reason in REFUSED_OPTIONS.items():
        if options[name] is not None and options[name] is not False:
            raise ValueError(f"{name} cannot be used with an Optimizer: {reason}")
    if options["diff_scheme"] not in ("auto", "fit"):
        raise ValueError("diff_scheme must be 'fit' for an Optimizer, which takes no finite differences")
    return options | {
        "diff_scheme": "fit",
        "batch": options["batch"] or 1,
        "rng": copy.deepcopy(options["rng"]),
    }
