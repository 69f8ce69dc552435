"""The objective and the nonlinear constraints as one vector function F of the free variables.

F(x) stacks the outputs of all adapters as the user's functions return them, so F₀ is the objective. A
variable is fixed if its bounds coincide up to rounding, and free otherwise. Points contain the free variables
only, unless a docstring says otherwise. Functions are named by the indices of their adapters.

An evaluation has failed if an output is NaN or inf, or if the solver has since found its values to be wrong.
A sentinel value is a number, such as 1e10, that a function returns to signal a failure. Once one has been
recognized, it is replaced by NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import Array, Mask
from .adapters import Adapter
from .evaluator import Evaluator
from .log import EvaluationLog, Evaluations
from .simulation import SimulationOutput
from .store import EvaluationStore

# A variable is free if upper − lower > max(MIN_FREE_WIDTH_ULPS·ulp(x0), MIN_FREE_WIDTH). Closer bounds leave
# no space for a finite difference.
MIN_FREE_WIDTH_ULPS = 2
# This floor takes over where x0 is at or near zero, so that ulp(x0) is close to underflow.
MIN_FREE_WIDTH = 1e-280


class NotFinite(Exception):
    """A function is NaN or inf where the method needs its value. The message says which and where."""


class _Sentinel(NamedTuple):
    output: int  # an index into F
    value: float  # the number that signals a failed evaluation in this output


class _Prefetched(NamedTuple):
    points: Array  # points that were evaluated before they were requested
    values: Array  # F at those points, one row for each


class Functions:
    """Evaluates F and its supplied derivatives, and adds each evaluation of F to `store`."""

    def __init__(
        self,
        evaluator: Evaluator,
        x0: Array,
        lower: Array,
        upper: Array,
        earlier: Evaluations | None = None,
        keeps_log: bool = False,
    ) -> None:
        """Evaluate F at x0, which fixes the number of outputs. The arguments include the fixed variables.

        `earlier` has evaluations from before this solve. With `keeps_log`, `log` gets those and all new ones.
        """
        self.evaluator = evaluator
        self.adapters = evaluator.adapters
        self.all_adapters = tuple(range(len(self.adapters)))
        self.check_time = evaluator.check_time

        min_width = np.maximum(MIN_FREE_WIDTH_ULPS * np.spacing(np.abs(x0)), MIN_FREE_WIDTH)
        self.free = (upper - lower > min_width).nonzero()[0]  # the indices of the free variables
        self.x0 = x0[self.free]
        self.lower = lower[self.free]
        self.upper = upper[self.free]
        self._full_x0 = x0
        self._all_free = self.free.size == x0.size

        # If all derivatives are supplied, SLSQP calls the other functions only at the objective's last point.
        # A program written for it may rely on that: its constraints may read what the objective has computed.
        # With a `Simulation`, each point costs one call of it, which must count as one of the objective.
        all_are_supplied = all(adapter.jac is not None for adapter in self.adapters)
        has_simulation = any(isinstance(adapter.fun, SimulationOutput) for adapter in self.adapters)
        self._always_call_objective = all_are_supplied or has_simulation

        known = _known_values_at(x0, earlier, self.adapters)
        values_at_x0 = known if known is not None else evaluator.evaluate([x0], self.all_adapters)[0]
        self.slices: list[slice] = []  # F[slices[i]] are the outputs of adapter i
        self.n_outputs = 0
        for adapter, value in zip(self.adapters, values_at_x0):
            adapter.n_outputs = value.size
            self.slices.append(slice(self.n_outputs, self.n_outputs + value.size))
            self.n_outputs += value.size
        self.outputs_at_x0 = np.concatenate(values_at_x0)
        self.store = EvaluationStore(self.free.size, self.n_outputs)
        self.log = EvaluationLog() if keeps_log else None
        # The earlier evaluations that have not failed and agree in the fixed variables, in the free ones.
        self.earlier = Evaluations(np.empty((0, self.free.size)), np.empty((0, self.n_outputs)))
        if earlier is not None:
            self._adopt_earlier(earlier)

        self.n_failed = 0  # the number of failed evaluations
        self._sentinels: list[_Sentinel] = []
        self._points_to_prefetch: Array | None = None
        self._prefetched: _Prefetched | None = None
        if known is None:
            self._record(self.x0[None], self.outputs_at_x0[None])
            self.x0 = self.used_points(self.x0[None])[0]
        else:
            self.store.append(self.x0, self.outputs_at_x0)

    def _adopt_earlier(self, earlier: Evaluations) -> None:
        if earlier.values.shape[1] != self.n_outputs:
            raise ValueError(
                f"evaluations has {earlier.values.shape[1] - 1} constraint values for each point, but the "
                f"nonlinear constraint functions return {self.n_outputs - 1}"
            )
        if self.log is not None:
            self.log.extend(*earlier)
        x = earlier.x[:, self.free]
        is_usable = np.isfinite(earlier.values).all(axis=1) & (self.expand(x) == earlier.x).all(axis=1)
        self.earlier = Evaluations(x[is_usable], earlier.values[is_usable])

    @property
    def calls(self) -> int:
        """The number of calls of the objective so far."""
        return self.evaluator.calls[0]

    @property
    def remaining_evaluations(self) -> int | None:
        """The number of points at which `maxfev` still allows F to be evaluated, or None without `maxfev`."""
        return self.evaluator.remaining_evaluations

    def expand(self, x: Array) -> Array:
        """Insert the fixed variables into a point, or into each point along the last axis of an array."""
        if self._all_free:
            return x
        full_x = np.tile(self._full_x0, (*x.shape[:-1], 1))
        full_x[..., self.free] = x
        return full_x

    def value(self, x: Array) -> Array:
        """F(x), with shape (n_outputs,)."""
        (blocks,) = self.evaluator.evaluate([self.expand(x)], self.all_adapters)
        values = np.concatenate(blocks)
        self._replace_sentinels(values)
        self.n_failed += self._record(x[None], values[None])
        return values

    def used_points(self, requested: Array) -> Array:
        """The points at which the last batch was really evaluated. With ask and tell they may be rounded."""
        batch = self.evaluator.substituted_batch
        return requested if batch is None else batch.x[: len(requested), self.free]

    def values(self, points: Array, adapters: Sequence[int]) -> Array:
        """F at a batch of points, with shape (len(points), n_outputs).

        Only the outputs of `adapters` are filled in, and the others are zero. Prefetching applies only if
        `adapters` equals the tuple `all_adapters`.
        """
        extra_points = self._points_to_prefetch
        self._points_to_prefetch = None
        wants_all_outputs = adapters == self.all_adapters

        prefetched = self._prefetched
        if prefetched is not None and wants_all_outputs and np.array_equal(points, prefetched.points):
            self._prefetched = None
            self._replace_sentinels(prefetched.values)  # One may have been recognized in the meantime.
            return prefetched.values

        if extra_points is None or not wants_all_outputs or np.array_equal(points, extra_points):
            values, _ = self.sample(points, adapters, ())
            return values

        values, _ = self.sample(np.concatenate((points, extra_points)), adapters, ())
        self._prefetched = _Prefetched(points=extra_points, values=values[len(points) :])
        return values[: len(points)]

    def prefetch(self, points: Array) -> None:
        """Add these points to the batch of the next call of `values`, and keep F there for a later call.

        Workers then evaluate both batches in one round.
        """
        self._points_to_prefetch = points

    def sample(
        self, points: Array, adapters: Sequence[int], derivative_adapters: Sequence[int]
    ) -> tuple[Array, list[Array]]:
        """Evaluate the outputs of `adapters` and the supplied derivatives of `derivative_adapters`.

        Returns F with shape (len(points), n_outputs), and for each point the Jacobian of F with shape
        (n_outputs, free variables). Entries that were not requested are zero. The list of Jacobians is empty
        if `derivative_adapters` is.
        """
        adds_objective = self._always_call_objective and 0 not in adapters
        called = (0, *adapters) if adds_objective else adapters
        results = self.evaluator.evaluate(self.expand(points), called, derivative_adapters)

        values = np.zeros((len(points), self.n_outputs))
        for position, i in enumerate(called):
            values[:, self.slices[i]] = [at_point[position] for at_point in results]

        jacobians = []
        if derivative_adapters:
            # Each point's blocks are released as its Jacobian is assembled, to limit the peak memory.
            while results:
                blocks = results.pop(0)[len(called) :]
                jacobians.append(self._assemble_jacobian(derivative_adapters, blocks))

        if called:
            self._replace_sentinels(values)
            is_complete = len(called) == len(self.adapters)
            self.n_failed += self._record(points, values, is_complete or self.outputs_of(called))
        if adds_objective:
            values[:, 0] = 0
        return values, jacobians

    def derivatives(self, x: Array, derivative_adapters: Sequence[int]) -> Array:
        """The supplied Jacobian of F at x, with shape (n_outputs, all variables including the fixed ones).

        The rows of adapters that are not in `derivative_adapters` are zero. If all adapters are listed, they
        must be in order.
        """
        (blocks,) = self.evaluator.evaluate([self.expand(x)], (), derivative_adapters)
        if len(blocks) == len(self.adapters):
            return np.concatenate(blocks)
        jacobian = np.zeros((self.n_outputs, self._full_x0.size))
        for i, block in zip(derivative_adapters, blocks):
            jacobian[self.slices[i]] = block
        return jacobian

    def make_last_call_at(self, x: Array, difference_step: Array) -> None:
        """Evaluate F at x, unless the last call of every function was already there.

        Users often read the state of their model after the solve, and expect it to belong to the solution.
        For a function without a supplied derivative, a last call within `difference_step` of x in each
        variable is near enough. The evaluation is skipped if a budget forbids it.
        """
        full_x = self.expand(x)
        full_step = np.zeros(self._full_x0.size)
        full_step[self.free] = difference_step
        radii = [full_step if adapter.jac is None else 0.0 for adapter in self.adapters]
        if all(self.evaluator.last_call_is_near(i, full_x, radius) for i, radius in enumerate(radii)):
            return
        with self.evaluator.closing_calls():
            self.value(x)

    def inherit(self, max_points: int) -> tuple[Array, Array]:
        """Points that this solve has not requested, and F at them. Each is offered once.

        Other solves have left them in the journal (see `Journal.inherit`), or they have filled a round of ask
        and tell. Both arrays have one row for each point.
        """
        inherited = self.evaluator.inherit(max_points)
        points = [point.x[self.free] for point in inherited]
        values = [np.concatenate(point.values) for point in inherited]
        count = len(inherited)
        return np.reshape(points, (count, self.free.size)), np.reshape(values, (count, self.n_outputs))

    def record_wrong_values(self, points: Array, values: Array) -> None:
        """Count and log these evaluations as failed, although their outputs were finite."""
        self.n_failed += len(points)
        if self.log is not None:
            for x, outputs in zip(self.expand(points), values):
                self.log.mark_failed(x, outputs)

    def discard(self, points: Sequence[Array] | Array) -> None:
        """Mark the stored evaluations at these points as failed, although their outputs were finite."""
        for x in points:
            is_new_failure = self.store.discard(x)
            if is_new_failure:
                self.n_failed += 1
            if is_new_failure and self.log is not None:
                self.log.mark_failed(self.expand(x))

    def add_sentinel(self, output: int, value: float) -> None:
        """From now on, replace this value of F[output] by NaN. Discard the stored evaluations with it."""
        self._sentinels.append(_Sentinel(output=output, value=value))
        stored = self.store.latest()
        self.discard(stored.x[stored.values[:, output] == value])

    def outputs_of(self, adapters: Sequence[int]) -> Mask:
        """A mask over the entries of F that is true for the outputs of these adapters."""
        mask = np.zeros(self.n_outputs, dtype=bool)
        for i in adapters:
            mask[self.slices[i]] = True
        return mask

    def adapters_of(self, mask: Mask) -> list[int]:
        """The adapters that have a true entry in a vector or matrix whose first axis is that of F."""
        return [i for i, outputs in enumerate(self.slices) if mask[outputs].any()]

    def _assemble_jacobian(self, adapters: Sequence[int], blocks: Sequence[Array]) -> Array:
        """The Jacobian of F in the free variables, from the full Jacobians of some adapters."""
        jacobian = np.zeros((self.n_outputs, self.free.size))
        for i, block in zip(adapters, blocks):
            jacobian[self.slices[i]] = block[:, self.free]
        return jacobian

    def _record(self, points: Array, values: Array, called: Mask | bool = True) -> int:
        """Store and log the last batch, whose outputs in `called` were computed. Return how many failed."""
        batch = self.evaluator.substituted_batch
        if batch is not None:
            points, values, called = batch.x[:, self.free], batch.values.copy(), True
            self._replace_sentinels(values)
        if len(points) == 1:
            self.store.append(points[0], values[0], called)
        else:
            self.store.extend(points, values, called)
        if self.log is not None:
            self.log.extend(self.expand(points), values, called)
        return len(points) - int(np.isfinite(values).all(axis=1).sum())

    def _replace_sentinels(self, values: Array) -> None:
        """Replace the known sentinel values by NaN, in place. The last axis of `values` is that of F."""
        for sentinel in self._sentinels:
            output = values[..., sentinel.output]
            values[..., sentinel.output] = np.where(output == sentinel.value, np.nan, output)


def _known_values_at(
    x0: Array, earlier: Evaluations | None, adapters: Sequence[Adapter]
) -> list[Array] | None:
    """The outputs of each adapter at x0, if an earlier evaluation has them.

    With several constraint functions, only a call shows which of the values belong to which. Supplied
    derivatives need a call too, as they may read what their function has computed.
    """
    if earlier is None or len(adapters) > 2 or any(adapter.jac is not None for adapter in adapters):
        return None
    at_x0 = earlier.values[(earlier.x == x0).all(axis=1) & np.isfinite(earlier.values).all(axis=1)]
    if not len(at_x0):
        return None
    for adapter in adapters:
        adapter.n_outputs_source = "in evaluations"
    return [at_x0[0, :1], at_x0[0, 1:]][: len(adapters)]
