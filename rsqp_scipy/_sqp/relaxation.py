"""Step 2: the least relaxation that makes the linearized constraints consistent."""

import threading

import highspy
import numpy as np

from .._arrays import Array, Indices

LARGEST_BOUND = 1e9  # on d in the LP's unit, which may be a tiny violation
_OPTIONS: dict[str, bool | str | int] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_iteration_limit": 100_000,
    "threads": 1,
}


class RelaxationLP:
    """Solves the LP with one HiGHS instance, made when it is first needed."""

    def __init__(self) -> None:
        self._highs: highspy.Highs | None = None

    def solve(
        self, c: Array, J: Array, lower: Array, upper: Array, held: Indices | None = None
    ) -> tuple[float, Array]:
        """min ρ over (ρ, d), subject to c + J·d ≤ ρ, ρ ≥ 0 and lower ≤ d ≤ upper. Return ρ and d.

        ρ is recomputed from d, so it can be reached whatever HiGHS's tolerances. d = 0 is feasible, and is
        the answer if HiGHS has no better one. The rows in `held` get 0 in place of ρ.
        """
        (m, n), violation = J.shape, float(c.max(initial=0.0))
        if not (violation > 0 and n > 0 and np.isfinite(c).all() and np.isfinite(J).all()):
            return violation, np.zeros(n)
        if self._highs is None:
            self._highs = highspy.Highs()
            for name, value in _OPTIONS.items():
                self._highs.setOptionValue(name, value)
        # HiGHS's tolerances are absolute, so the unit of ρ and d is the violation, if that is small.
        unit = min(violation, 1.0)
        matrix = np.column_stack((J, np.full(m, -1.0)))
        if held is not None:
            matrix[held, n], c = 0.0, c.copy()
            c[held] = np.minimum(c[held], 0.0)
        rows, columns = matrix.nonzero()
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = n + 1, m
        lp.col_cost_ = np.append(np.zeros(n), 1.0)
        lp.col_lower_ = [*np.maximum(lower / unit, -LARGEST_BOUND), 0.0]
        lp.col_upper_ = [*np.minimum(upper / unit, LARGEST_BOUND), np.inf]
        lp.row_lower_, lp.row_upper_ = np.full(m, -np.inf), (-c / unit).tolist()
        lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
        lp.a_matrix_.start_ = np.searchsorted(rows, np.arange(m + 1)).tolist()
        lp.a_matrix_.index_ = columns.tolist()
        lp.a_matrix_.value_ = matrix[rows, columns].tolist()
        if self._highs.passModel(lp) != highspy.HighsStatus.kError:
            _run_in_own_thread(self._highs)
            solution = self._highs.getSolution()
            if solution.value_valid:
                d = np.clip(unit * np.array(solution.col_value[:n]), lower, upper)
                rho = float((c + J @ d).max(initial=0.0))
                if rho < violation:
                    return rho, d
        return violation, np.zeros(n)


def _run_in_own_thread(highs: highspy.Highs) -> None:
    """Solve without touching the task scheduler that HiGHS keeps for the calling thread.

    The first solve in a thread fixes the option `threads` for that thread, and HiGHS refuses any later solve
    that asks for another value. Resetting the scheduler instead would break a HiGHS solve that has called us
    from one of its callbacks. The scheduler of a new thread ends with that thread.
    """
    thread = threading.Thread(target=highs.run, name="rsqp-highs")
    thread.start()
    thread.join()
