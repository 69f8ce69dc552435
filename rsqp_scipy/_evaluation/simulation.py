"""`Simulation`, which splits one function into an objective and constraints.

Worker processes import this module, so it must not import SciPy when it is loaded.
"""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.optimize import NonlinearConstraint


class _Call(NamedTuple):
    """One call of the user's function."""

    point_bytes: bytes
    f: Any
    c: Any
    readers: set[SimulationOutput]  # those that have used this result


class Simulation:
    """One function that computes both the objective and the constraints.

    Each point costs one call of the function. A second request for the same point makes a fresh call, so that
    the solver sees the noise. It works with the options `workers` and `journal`, and with threads.

    Parameters
    ----------
    function : callable
        ``function(x)`` returns ``(f, c)``: the objective, and a number or a vector of constraint values. For
        a failed evaluation it returns NaN, either alone or in the place of `f` or `c`.

    Attributes
    ----------
    objective : callable
        The `fun` for ``minimize``.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> from rsqp_scipy import Simulation, rsqp
    >>> simulation = Simulation(lambda x: (x @ x, x[0] + x[1]))
    >>> at_least_2 = simulation.constraint(2, float("inf"))
    >>> minimize(simulation.objective, [3, 0], method=rsqp, constraints=at_least_2).x.round(4)
    array([1., 1.])
    """

    __module__ = "rsqp_scipy"

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {function!r:.80}")
        self._function = function
        self._latest_calls: dict[int, _Call] = {}  # by thread, as each thread works on a point of its own
        self.objective = SimulationOutput(self, is_objective=True)

    def constraint(self, lower: ArrayLike, upper: ArrayLike) -> NonlinearConstraint:
        """The constraint ``lower <= c <= upper``, where each limit is one number or one for each entry."""
        from scipy.optimize import NonlinearConstraint

        return NonlinearConstraint(SimulationOutput(self, is_objective=False), lower, upper)

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process must not reuse the results of this one."""
        return self.__dict__ | {"_latest_calls": {}}

    def _call_for(self, reader: SimulationOutput, x: ArrayLike) -> _Call:
        """This thread's latest call, if that was at x and `reader` has not used it. Otherwise a new call."""
        point = np.array(x, dtype=float)
        point_bytes = point.tobytes()
        thread = threading.get_ident()
        call = self._latest_calls.pop(thread, None)
        if call is None or call.point_bytes != point_bytes or reader in call.readers:
            f, c = _split(self._function(point))
            # The function may reuse the array that it returns.
            call = _Call(point_bytes, copy.copy(f), copy.copy(c), readers=set())
        call.readers.add(reader)
        self._latest_calls[thread] = call
        return call


class SimulationOutput:
    """The objective or the constraint function of a `Simulation`."""

    def __init__(self, simulation: Simulation, is_objective: bool) -> None:
        self._simulation = simulation
        self._is_objective = is_objective

    def __call__(self, x: ArrayLike, *args: Any) -> Any:
        if args:
            raise TypeError(
                "args cannot be used with a Simulation, because SciPy does not pass them to its constraints. "
                "Bind them to the function, as with functools.partial"
            )
        call = self._simulation._call_for(self, x)
        return call.f if self._is_objective else call.c


def _split(returned: Any) -> tuple[Any, Any]:
    """f and c. A lone NaN stands for both."""
    if isinstance(returned, (float, np.floating)) and np.isnan(returned):
        return returned, returned
    try:
        f, c = returned
    except (TypeError, ValueError):
        raise TypeError(f"the function of a Simulation must return (f, c), not {returned!r:.80}") from None
    return f, c
