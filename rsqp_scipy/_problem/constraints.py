"""The user's constraints, lower ≤ F(x) ≤ upper, in the paper's form c(x) ≤ 0."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Array, Indices
from .._evaluation.adapters import Adapter, Constraint
from .._evaluation.functions import Functions

MAX_JACOBIAN_ENTRIES = 50_000_000


def refuse_large_jacobian(rows: int, n: int) -> None:
    if rows * n > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"constraints has {rows:,} rows on {n:,} variables, but rsqp is a dense method with a limit of "
            f"{MAX_JACOBIAN_ENTRIES:,} (50 million) Jacobian entries"
        )


def broadcast_to_components(value: Array, rows: int, name: str) -> Array:
    if value.size == rows:
        return value
    if value.size != 1:
        raise ValueError(f"{name} has {value.size} entries, but the constraint has {rows} rows")
    return np.full(rows, value[0])


class ConstraintMap:
    """Maps F, with the linear rows stacked below it, to (f, c).

    c lists the equalities, then the inequalities, both in SLSQP's order, and then the equalities again with
    the other sign. So c ≤ 0 says everything, and a solver that knows equalities can stop at `distinct`.
    """

    def __init__(self, constraints: Sequence[Constraint], functions: Functions) -> None:
        self.constraints = constraints
        self.blocks: list[slice] = []  # each constraint's rows in the stack
        nonlinear, end = iter(functions.slices[1:]), functions.n_outputs
        matrices = []
        equal: list[tuple[int, float, float]] = []  # row, sign, limit
        unequal: list[tuple[int, float, float]] = []
        late: list[tuple[int, float, float]] = []  # SLSQP puts the inequalities of a mixed object last
        linear = sum(len(item.function) for item in constraints if not isinstance(item.function, Adapter))
        refuse_large_jacobian(end - 1 + linear, functions.free.size)
        for constraint in constraints:
            if isinstance(constraint.function, Adapter):
                block = next(nonlinear)
            else:
                matrices.append(constraint.function)
                block, end = slice(end, end + len(matrices[-1])), end + len(matrices[-1])
            self.blocks.append(block)
            rows = range(block.start, block.stop)
            lower = broadcast_to_components(constraint.lower, len(rows), f"lb of {constraint.name}").tolist()
            upper = broadcast_to_components(constraint.upper, len(rows), f"ub of {constraint.name}").tolist()
            limits = list(zip(rows, lower, upper))
            own = [(i, -1.0, low) for i, low, high in limits if low == high]
            equal += own
            sides = late if own else unequal
            sides += [(i, -1.0, low) for i, low, high in limits if -np.inf < low < high]
            sides += [(i, 1.0, high) for i, low, high in limits if low < high < np.inf]
        unequal += late
        self.n_equalities, self.n_distinct = len(equal), len(equal) + len(unequal)
        mirrored = [(i, 1.0, limit) for i, _, limit in equal]
        table = np.array([(0, 1.0, 0.0), *equal, *unequal, *mirrored]).T.copy()
        self.output_index, self.sign, self.limit = table[0].astype(np.intp), table[1], table[2]
        self._sign_column = self.sign[:, None]
        self.functions, self._stacked = functions, end
        self._matrix = np.concatenate(matrices) if matrices else None
        self._free_matrix = None if self._matrix is None else self._matrix[:, functions.free]

    def values(self, x: Array, values: Array) -> Array:
        """(f, c) from F."""
        if self._matrix is not None:
            values = np.concatenate((values, self._matrix @ self.functions.expand(x)))
        return self.sign * (values[self.output_index] - self.limit)

    def values_at_points(self, points: Array, values: Array) -> Array:
        """The same for several points, one in each row."""
        if self._matrix is not None:
            values = np.concatenate((values, self.functions.expand(points) @ self._matrix.T), axis=1)
        return self.sign * (values[:, self.output_index] - self.limit)

    def jacobian(self, jacobian: Array) -> Array:
        if self._free_matrix is not None:
            jacobian = np.concatenate((jacobian, self._free_matrix))
        return self._sign_column * jacobian.take(self.output_index, 0)

    def linear_constraints(self) -> tuple[Indices, Array, Array]:
        """The linear rows of c that a free variable moves: their places, and A and b of c = A·x − b."""
        functions = self.functions
        if self._matrix is None or self._free_matrix is None:
            return self.output_index[:0], np.empty((0, functions.free.size)), np.empty(0)
        moved = np.concatenate((np.zeros(functions.n_outputs, dtype=bool), self._free_matrix.any(axis=1)))
        places = moved[self.output_index].nonzero()[0]
        own, fixed = (
            self.output_index[places] - functions.n_outputs,
            functions.expand(np.zeros(functions.free.size)),
        )
        limits = self.limit[places] - (self._matrix @ fixed)[own]
        return places - 1, self._sign_column[places] * self._free_matrix[own], self.sign[places] * limits

    def error_bounds(self, errors: Array) -> Array:
        """Error bounds of the rows of (f, c) from those of F. Linear rows have none."""
        if self._matrix is not None:
            errors = np.concatenate((errors, np.zeros((len(self._matrix), *errors.shape[1:]))))
        return errors[self.output_index]

    def weights_on_outputs(self, weights: Array) -> Array:
        """For each row of F, the sum of the weights on the rows of (f, c) that come from it."""
        return np.bincount(self.output_index, weights, self._stacked)[: self.functions.n_outputs].astype(
            float
        )

    def describe(self, row: int) -> str:
        """Row `row` of c, as the user knows it."""
        i = self.output_index[row + 1]
        return next(
            f"row {i - block.start} of {constraint.name}"
            for constraint, block in zip(self.constraints, self.blocks)
            if block.start <= i < block.stop
        )
