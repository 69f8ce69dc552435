"""Convert the user's constraints, lb ≤ fun(x) ≤ ub and lb ≤ A·x ≤ ub, to the paper's form c(x) ≤ 0.

The outputs F(x) are the stacked values of the objective, which comes first, and of the nonlinear constraint
functions. The *extended outputs* G(x) are F(x) followed by A·x for each LinearConstraint. A *component* is
one entry of a user's constraint object, and so one entry of G. Entry k of the vector (f, c) is

    sign[k]·(G(x)[output_index[k]] − limit[k]),

with sign −1 for a lower limit and +1 for an upper limit. Entry 0 is the objective, with sign 1 and limit 0.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Indices, Mask
from .._evaluation.adapters import Adapter, Constraint
from .._evaluation.functions import Functions

# Jacobians are stored densely, and one of this many entries takes 400 MB.
MAX_JACOBIAN_ENTRIES = 50_000_000


def refuse_large_jacobian(n_components: int, n: int) -> None:
    """Raise ValueError if the Jacobian of so many components in n variables is too large to store."""
    if n_components * n > MAX_JACOBIAN_ENTRIES:
        raise ValueError(
            f"constraints has {n_components:,} components on {n:,} variables, but rsqp is a dense method "
            f"with a limit of {MAX_JACOBIAN_ENTRIES:,} (50 million) Jacobian entries"
        )


def broadcast_to_components(value: Array, n_components: int, name: str) -> Array:
    """Repeat a single value for each component of a constraint object. `name` is for the error message."""
    if value.size == n_components:
        return value
    if value.size != 1:
        raise ValueError(f"{name} has {value.size} entries, but the constraint has {n_components} components")
    return np.full(n_components, value[0])


class _Entry(NamedTuple):
    """One entry of (f, c), which is sign·(G[output_index] − limit)."""

    output_index: int
    sign: float
    limit: float


class ConstraintMap:
    """The map from the outputs F to (f, c), for values, derivatives and error bounds.

    c lists the equalities, then the inequalities, both in SLSQP's order, and then the equalities again with
    the opposite sign. So c ≤ 0 expresses all the constraints, and a solver that handles equalities itself
    needs only c[:n_distinct]. Arguments named x have the n free variables only.
    """

    def __init__(self, constraints: Sequence[Constraint], functions: Functions) -> None:
        self.constraints = constraints
        self.functions = functions
        matrices = [item.function for item in constraints if not isinstance(item.function, Adapter)]
        self._n_extended_outputs = functions.n_outputs + sum(len(matrix) for matrix in matrices)
        refuse_large_jacobian(self._n_extended_outputs - 1, functions.free.size)
        self.blocks = _blocks(constraints, functions)  # for each constraint object, its slice of G

        equalities, inequalities = _equalities_and_inequalities(constraints, self.blocks)
        self.n_equalities = len(equalities)
        self.n_distinct = len(equalities) + len(inequalities)
        objective = _Entry(output_index=0, sign=1.0, limit=0.0)
        negated_equalities = [entry._replace(sign=-entry.sign) for entry in equalities]
        entries = [objective, *equalities, *inequalities, *negated_equalities]
        self.output_index = np.array([entry.output_index for entry in entries], dtype=np.intp)
        self.sign = np.array([entry.sign for entry in entries])
        self.limit = np.array([entry.limit for entry in entries])
        self._sign_column = self.sign[:, None]

        # The stacked matrices of the linear constraints, and their columns for the free variables.
        self._matrix = np.concatenate(matrices) if matrices else None
        self._free_matrix = None if self._matrix is None else self._matrix[:, functions.free]

    def values(self, x: Array, outputs: Array) -> Array:
        """(f, c) at x, shape (1 + m,), from the outputs F(x)."""
        extended = outputs
        if self._matrix is not None:
            extended = np.concatenate((outputs, self._matrix @ self.functions.expand(x)))
        return self.sign * (extended[self.output_index] - self.limit)

    def values_at_points(self, points: Array, outputs: Array) -> Array:
        """As `values`, for several points. The arguments and the result have one row for each point."""
        extended = outputs
        if self._matrix is not None:
            extended = np.concatenate((outputs, self.functions.expand(points) @ self._matrix.T), axis=1)
        return self.sign * (extended[:, self.output_index] - self.limit)

    def jacobian(self, output_jacobian: Array) -> Array:
        """The Jacobian of (f, c), shape (1 + m, n), from that of F, shape (n_outputs, n)."""
        extended = output_jacobian
        if self._free_matrix is not None:
            extended = np.concatenate((output_jacobian, self._free_matrix))
        return self._sign_column * extended.take(self.output_index, 0)

    def linear_constraints(self) -> tuple[Indices, Array, Array]:
        """The linear constraints that depend on a free variable, as (index, A, b) with c[index] = A·x − b.

        The terms of the fixed variables are part of b.
        """
        functions = self.functions
        n = functions.free.size
        if self._matrix is None or self._free_matrix is None:
            return self.output_index[:0], np.empty((0, n)), np.empty(0)
        is_wanted = np.concatenate((np.zeros(functions.n_outputs, dtype=bool), self._free_matrix.any(axis=1)))
        entries = is_wanted[self.output_index].nonzero()[0]  # indices in (f, c)
        matrix_rows = self.output_index[entries] - functions.n_outputs
        fixed_terms = self._matrix @ functions.expand(np.zeros(n))
        A = self._sign_column[entries] * self._free_matrix[matrix_rows]
        b = self.sign[entries] * (self.limit[entries] - fixed_terms[matrix_rows])
        return entries - 1, A, b

    def error_bounds(self, output_errors: Array) -> Array:
        """Error bounds for (f, c) from those for F, along the first axis. Linear constraints are exact."""
        extended = output_errors
        if self._matrix is not None:
            zeros = np.zeros((len(self._matrix), *output_errors.shape[1:]))
            extended = np.concatenate((output_errors, zeros))
        return extended[self.output_index]

    def weights_on_outputs(self, weights: Array) -> Array:
        """For each output, the sum of `weights` over the entries of (f, c) that are computed from it.

        `weights` has shape (1 + m,). The signs of the entries are not applied.
        """
        sums = np.bincount(self.output_index, weights, self._n_extended_outputs)
        return sums[: self.functions.n_outputs].astype(float)

    def outputs_of(self, constraints: Mask) -> Mask:
        """A mask on F that selects the objective, and the outputs from which these entries of c come."""
        return self.weights_on_outputs(np.concatenate(([1.0], constraints))) > 0

    def constraint_values(self, x: Array, c: Array, outputs: Array) -> list[Array]:
        """For each constraint object, the values of its components at x, as the user's function gives them.

        `outputs` is one evaluation at x, or NaN. Where c differs from it, as a mean of several does, c holds.
        """
        extended = outputs.copy()
        if self._matrix is not None:
            extended = np.concatenate((outputs, self._matrix @ self.functions.expand(x)))
        differs = np.append(False, self.values(x, outputs)[1:] != c)
        extended[self.output_index[differs]] = (self.limit + self.sign * np.append(0.0, c))[differs]
        return [extended[block] for block in self.blocks]

    def describe(self, index: int) -> str:
        """Name c[index] for a message, by the user's constraint object and its component."""
        i = self.output_index[index + 1]
        return next(
            f"row {i - block.start} of {constraint.name}"
            for constraint, block in zip(self.constraints, self.blocks)
            if block.start <= i < block.stop
        )


def _blocks(constraints: Sequence[Constraint], functions: Functions) -> list[slice]:
    """For each constraint object, the slice of the extended outputs G that has its components."""
    nonlinear_blocks = iter(functions.slices[1:])  # slice 0 is the objective's
    next_linear = functions.n_outputs
    blocks = []
    for constraint in constraints:
        if isinstance(constraint.function, Adapter):
            blocks.append(next(nonlinear_blocks))
        else:
            blocks.append(slice(next_linear, next_linear + len(constraint.function)))
            next_linear += len(constraint.function)
    return blocks


def _equalities_and_inequalities(
    constraints: Sequence[Constraint], blocks: Sequence[slice]
) -> tuple[list[_Entry], list[_Entry]]:
    """The entries of c for the equalities and for the inequalities, in the order that SLSQP uses.

    Within a constraint object the lower limits come before the upper limits. The inequalities of objects that
    also have equalities come after all other inequalities.
    """
    equalities: list[_Entry] = []
    inequalities: list[_Entry] = []
    inequalities_of_mixed_objects: list[_Entry] = []
    for constraint, block in zip(constraints, blocks):
        indices = range(block.start, block.stop)
        lower = broadcast_to_components(constraint.lower, len(indices), f"lb of {constraint.name}")
        upper = broadcast_to_components(constraint.upper, len(indices), f"ub of {constraint.name}")
        components = list(zip(indices, lower.tolist(), upper.tolist()))
        equal_limits = [_Entry(i, sign=-1.0, limit=lb) for i, lb, ub in components if lb == ub]
        lower_limits = [_Entry(i, sign=-1.0, limit=lb) for i, lb, ub in components if -np.inf < lb < ub]
        upper_limits = [_Entry(i, sign=1.0, limit=ub) for i, lb, ub in components if lb < ub < np.inf]
        if equal_limits:
            equalities += equal_limits
            inequalities_of_mixed_objects += lower_limits + upper_limits
        else:
            inequalities += lower_limits + upper_limits
    return equalities, inequalities + inequalities_of_mixed_objects
