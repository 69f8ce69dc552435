"""The LP of step 2 of Algorithm 1: the smallest violation of the linearized constraints within a box.

    minimize ρ over (d, ρ)  subject to  c + J·d ≤ ρ,  ρ ≥ 0  and  lower ≤ d ≤ upper.

The optimal ρ is the minimum over the box of l_v(d) = max(0, max_i (c + J·d)_i). It is the smallest relaxation
for which the constraints of the QP in step 3 have a solution in the box. The caller scales c, J and d.
"""

import threading
from typing import Any

import highspy
import numpy as np

from .._arrays import Array, Indices

# The bounds on d that HiGHS sees are at most this large. They are divided by the violation, which may be
# tiny, and would otherwise be huge.
MAX_LP_BOUND = 1e9
# HiGHS prints nothing, and uses the serial simplex method with an iteration limit.
HIGHS_OPTIONS: dict[str, bool | str | int] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_iteration_limit": 100_000,
    "threads": 1,
}


class RelaxationLP:
    """Solves a sequence of these LPs with one HiGHS instance, which is created when it is first needed."""

    def __init__(self) -> None:
        self._highs: highspy.Highs | None = None

    def __getstate__(self) -> dict[str, Any]:
        """HiGHS cannot be copied, and keeps nothing from one LP to the next."""
        return self.__dict__ | {"_highs": None}

    def solve(
        self, c: Array, J: Array, lower: Array, upper: Array, unrelaxable: Indices | None = None
    ) -> tuple[float, Array]:
        """Return ρ and d. J has shape (m, n), and the box must contain d = 0.

        The constraints listed in `unrelaxable` read min(c_i, 0) + J_i·d ≤ 0 instead, without ρ.

        ρ is recomputed from d, so d attains it whatever the tolerances of HiGHS. The result is d = 0, with
        ρ = l_v(0), if the data are not finite or HiGHS finds nothing better.
        """
        n = J.shape[1]
        violation = float(c.max(initial=0.0))
        can_improve = violation > 0 and n > 0
        if not (can_improve and np.isfinite(c).all() and np.isfinite(J).all()):
            return violation, np.zeros(n)

        rho_coefficients = np.full(c.size, -1.0)
        if unrelaxable is not None:
            rho_coefficients[unrelaxable] = 0.0
            c = c.copy()
            c[unrelaxable] = np.minimum(c[unrelaxable], 0.0)
        # The tolerances of HiGHS are absolute. So if the violation is small, it is the unit of d and ρ.
        unit = min(violation, 1.0)
        lp = _build_lp(np.column_stack((J, rho_coefficients)), -c / unit, lower / unit, upper / unit)
        solution = self._solve_with_highs(lp)
        if solution is not None:
            d = np.clip(unit * solution[:n], lower, upper)
            rho = float((c + J @ d).max(initial=0.0))
            if rho < violation:
                return rho, d
        return violation, np.zeros(n)

    def _solve_with_highs(self, lp: highspy.HighsLp) -> Array | None:
        """The vector (d, ρ) at which HiGHS ends, optimal or not, or None if it has none."""
        if self._highs is None:
            self._highs = highspy.Highs()
            for name, value in HIGHS_OPTIONS.items():
                self._highs.setOptionValue(name, value)
        if self._highs.passModel(lp) == highspy.HighsStatus.kError:
            return None
        _solve_in_own_thread(self._highs)
        solution = self._highs.getSolution()
        if not solution.value_valid:
            return None
        return np.array(solution.col_value)


def _build_lp(matrix: Array, rhs: Array, lower: Array, upper: Array) -> highspy.HighsLp:
    """HiGHS's form of: minimize ρ subject to matrix·(d, ρ) ≤ rhs, lower ≤ d ≤ upper and ρ ≥ 0."""
    m = rhs.size
    n = lower.size
    lp = highspy.HighsLp()
    lp.num_col_ = n + 1
    lp.num_row_ = m
    lp.col_cost_ = np.append(np.zeros(n), 1.0)
    lp.col_lower_ = [*np.maximum(lower, -MAX_LP_BOUND), 0.0]
    lp.col_upper_ = [*np.minimum(upper, MAX_LP_BOUND), np.inf]
    lp.row_lower_ = np.full(m, -np.inf)
    lp.row_upper_ = rhs.tolist()
    # The matrix, in compressed sparse row form.
    rows, columns = matrix.nonzero()
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = np.searchsorted(rows, np.arange(m + 1)).tolist()
    lp.a_matrix_.index_ = columns.tolist()
    lp.a_matrix_.value_ = matrix[rows, columns].tolist()
    return lp


def _solve_in_own_thread(highs: highspy.Highs) -> None:
    """Solve the LP without touching the task scheduler that HiGHS keeps for the calling thread.

    The first use of HiGHS in a thread fixes the option `threads` for that thread, and HiGHS refuses any later
    use that asks for another value. Resetting the scheduler instead would break a HiGHS instance that has
    called us from one of its callbacks. The scheduler of a new thread ends with that thread.
    """
    thread = threading.Thread(target=highs.run, name="rsqp-highs")
    thread.start()
    thread.join()
