"""The noisy oracle: derivatives of (f, c) with their error bounds, whether supplied or by differences."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._arrays import Array, all_true
from .._evaluation.functions import NotFinite
from .._noise.failed_evaluations import FAILURE_RATIO, output_magnitude
from .._noise.line_estimate import Line
from .._problem.points import FunctionSummary, Iterate, Point
from .differences import DifferenceOptions, FiniteDifferences
from .noisy_problem import NoisyProblem
from .stencils import FailedCentre, Site

Scheme = Callable[[Site], tuple[Array, Array]]  # a method of `Differences`: the Jacobian and its error bound

RECENTRINGS = 3  # neighbours that may stand in, one after the other, for an iterate whose run has failed
FLAT_SPAN = 10  # if f is flat over this many typical sizes, they are too small
ZERO_MAGNITUDE = 1e-14  # a row whose magnitude is no larger counts as being at zero


class DerivativeOracle:
    """`weights` are always those of the rows of c in the Lagrangian: they say where accuracy matters."""

    def __init__(self, samples: NoisyProblem, steps: DifferenceOptions, trust_jac: bool) -> None:
        self._samples, self._functions, self._levels = samples, samples.functions, samples.noise_estimator
        self._rows, self._sizes, self._failures = (
            samples.constraint_map,
            samples.variable_scales,
            samples.failure_detector,
        )
        self.evaluate, self.domain, self.trust_jac = samples.evaluate, samples.domain, trust_jac
        self.differences = FiniteDifferences(samples.functions, samples.variable_scales, steps)
        self.uses_central, self._auto = steps.scheme == "3-point", steps.scheme in ("auto", "fit")
        self.wrong_derivatives: list[
            int
        ] = []  # the adapters whose supplied derivative disagrees with their values
        self._gradients = 0
        self._latest: Iterate | None = None  # the last with differences
        self._metric: Callable[[], Array] | None = None  # gives Z, for differences along conjugate axes
        self._supply([i for i, adapter in enumerate(self._functions.adapters) if adapter.jac is not None])

    def with_supplied_derivatives(self, point: Point) -> Point:
        """The point with the supplied derivatives that are still in use. Raises NotFinite if one fails."""
        if not self.supplied_adapters or point.supplied_jacobian is not None:
            return point
        functions = self._functions
        supplied = functions.derivatives(point.x, self.supplied_adapters)
        if not all_true(np.isfinite(supplied)):
            for i in functions.adapters_of(~np.isfinite(supplied[:, functions.free])):
                raise NotFinite(f"{functions.adapters[i].jac_name} is NaN or inf at x")
        return Point(point.x, point.f, point.c, point.outputs, supplied)

    def accept(self, point: Point, near: Iterate | None = None) -> Point | None:
        """The same for a trial point, which a failure only rejects. `near` is where the step began."""
        try:
            point = self.with_supplied_derivatives(point)
        except NotFinite:
            return None
        return None if near is not None and self._failures.is_failed_trial(near, point) else point

    def linearize(self, point: Point, weights: Array | None) -> Iterate:
        """The iterate at an accepted point, or beside it if its run proves to have failed.

        Raises NotFinite if differences cannot be had.
        """
        self._gradients += 1
        for _ in range(RECENTRINGS):
            try:
                return self.differentiate(point, weights, new=True)
            except FailedCentre as failure:
                (x,) = failure.args
            self._functions.discard([point.x])
            if not np.isnan((beside := self.evaluate(x)).f):
                point = self.with_supplied_derivatives(beside)
        return self.differentiate(point, weights)

    def count_gradient(self) -> None:
        self._gradients += 1

    def iterate_at(self, x: Array, weights: Array | None) -> Iterate | None:
        """Values and derivatives in one. None if the functions fail there."""
        point = self.evaluate(x)
        try:
            return (
                None if np.isnan(point.f) else self.linearize(self.with_supplied_derivatives(point), weights)
            )
        except NotFinite:
            return None

    def differentiate(
        self, at: Point | Iterate, weights: Array | None, scheme: Scheme | None = None, new: bool = False
    ) -> Iterate:
        """The iterate with the point's supplied derivatives, and new differences for the other rows.

        With `new`, the run at the point itself is in doubt, and FailedCentre may be raised.
        """
        x, supplied, error = at.x, at.supplied_jacobian, None
        if supplied is None:
            jacobian: Array = np.zeros((at.outputs.size, x.size))
        else:
            jacobian = supplied if supplied.shape[1] == x.size else supplied[:, self._functions.free]
        if self.noisy_derivatives:
            error = np.broadcast_to(self._levels.derivative_levels, jacobian.shape)
        if self.differenced_adapters and x.size:
            on = ~self.is_supplied[:, None]
            slope, bound = self._differences(self._site(at, weights, new), scheme)
            jacobian = np.where(on, slope, jacobian) if self.supplied_adapters else slope
            error = bound if error is None else np.where(on, bound, error)
        errors, sizes = None if error is None else self._rows.error_bounds(error), self._sizes
        known = self._rows.jacobian(jacobian), errors, self._samples.noise, self.noisy, sizes.at(x)
        supplied_g = supplied[0] if supplied is not None and 0 in self.supplied_adapters else None
        raw = at.outputs, jacobian, error, supplied
        iterate = Iterate(x, at.f, at.c, *known, sizes.wide_at(x), supplied_g, *raw)
        self._latest = iterate if self.differenced_adapters else None
        return iterate

    def _site(self, at: Point | Iterate, weights: Array | None, new: bool) -> Site:
        on = ~self.is_supplied
        usual = (
            np.abs(at.outputs)
            if self._latest is None
            else np.abs(at.outputs) + output_magnitude(self._latest)
        )
        # A row at zero has shown no magnitude yet. A wrong guess costs one call.
        steepest = FAILURE_RATIO * np.where(usual > ZERO_MAGNITUDE, usual, 1.0), self._sizes.at(at.x)
        noise, weights = self._levels.value_levels * on, self._raw_weights(weights) * on
        known = at.x, at.outputs * on, self.differenced_adapters, self.noisy_values, noise, weights
        return Site(*known, None, None, steepest, new)

    def _differences(self, site: Site, scheme: Scheme | None) -> tuple[Array, Array]:
        differences, region = self.differences, self._samples.polyhedron
        if scheme is None and self._metric is not None and not region.b.size and self._latest is not None:
            return differences.conjugate(site, self._metric(), self._latest.output_jacobian)
        scheme = scheme or (differences.central if self.uses_central else differences.forward)
        return differences.within_polyhedron(region, site, scheme)

    def with_current_estimates(self, iterate: Iterate) -> Iterate:
        """The iterate with the noise levels and sizes now in force."""
        size, wide_size = self._sizes.at(iterate.x), self._sizes.wide_at(iterate.x)
        return iterate._replace(
            noise=self._samples.noise, noisy=self.noisy, x_scale=size, wide_x_scale=wide_size
        )

    def hessian_diagonal(self, weights: Array | None) -> Array | None:
        """Σ weight·|∂²row/∂x_j²| over the objective and the rows, if central differences have shown it."""
        if (known := self.differences.significant_curvature) is None:
            return None
        return self._raw_weights(np.zeros(self._samples.noise.c.size) if weights is None else weights) @ known

    def summary(self, x: Array | None = None) -> FunctionSummary:
        """With the answer x, it says which function fails beside it."""
        levels = self._levels
        noise = (
            levels.value_levels * levels.is_noisy,
            levels.derivative_levels.max(axis=1, initial=0.0),
            self.noisy,
        )
        failed = None if x is None else self._failures.failing_adapter_near(x, self._sizes.at(x))
        return FunctionSummary(
            *noise, self._gradients, self.wrong_derivatives, self.trust_jac, levels.understated_noise, failed
        )

    # The rest changes how derivatives are obtained. `difference` then applies the change to an iterate.

    @property
    def can_use_central(self) -> bool:
        return self._auto and bool(self.differenced_adapters) and not self.uses_central

    @property
    def can_replace_noisy(self) -> bool:
        return self.noisy_derivatives and not self.trust_jac

    @property
    def uses_wrong_derivative(self) -> bool:
        return bool(self.wrong_derivatives) and self.trust_jac

    @property
    def uses_conjugate(self) -> bool:
        return self._metric is not None

    def use_central(self, central: bool) -> None:
        """Choose central or forward differences, unless the user has."""
        if self._auto:
            self.uses_central = central

    def use_conjugate(self, metric: Callable[[], Array] | None) -> None:
        """Take central differences along the columns of Z, where H⁻¹ = Z·Zᵀ, or again along the variables."""
        self._metric = metric

    def replace_noisy(self) -> None:
        """Take central differences in place of the noisy supplied derivatives."""
        noisy = self._functions.adapters_of(self._levels.derivative_levels > 0)
        self._supply([i for i in self.supplied_adapters if i not in noisy])
        self.use_central(True)

    def replace_wrong(self, wrong: Sequence[int]) -> bool:
        """Note that these adapters' derivatives are wrong. Return whether differences take their place."""
        self.wrong_derivatives = sorted({*self.wrong_derivatives, *wrong})
        if replaced := bool(wrong) and not self.trust_jac:
            self._supply([i for i in self.supplied_adapters if i not in wrong])
        return replaced

    def measure_noise(self, iterate: Iterate, line: Line, sceptical: bool, derivatives: bool) -> bool:
        """Estimate the levels on a line and adopt them. Return whether they changed enough to matter.

        If `sceptical`, new noise must prove to be real. With `derivatives`, supplied ones are measured too.
        """
        levels, was_noisy = self._levels, self.noisy_values
        changed = levels.measure(
            line,
            iterate.outputs,
            self.supplied_adapters * derivatives,
            partial(self._failures.mask_sentinels, iterate),
        )
        if sceptical and levels.is_noisy.any() and not levels.confirm_noise():
            levels.clear()
            changed = self.noisy
        self.sync_with_noise_estimate(reset_steps=changed and not was_noisy)
        if changed and levels.last_span > FLAT_SPAN:
            self._sizes.widen(iterate.x, np.abs(line.offset(levels.last_span)))
            self.reset_steps()
        return changed

    def sync_with_noise_estimate(self, reset_steps: bool = True) -> None:
        """Take note of the noise levels now in force."""
        levels = self._levels
        self.noisy_derivatives = bool(levels.derivative_levels[self.is_supplied].any())
        self.noisy_values = bool(levels.is_noisy[~self.is_supplied].any())  # of the rows that are differenced
        self.noisy = self.noisy_derivatives or bool(levels.is_noisy.any())
        if reset_steps:
            self.reset_steps()

    def reset_steps(self) -> None:
        self.differences.restart(self.noisy_values)

    def _supply(self, supplied: list[int]) -> None:
        """Take the derivatives of these adapters from the user, and difference the rest."""
        self.supplied_adapters = tuple(supplied)
        self.differenced_adapters = tuple(i for i in self._functions.all_adapters if i not in supplied)
        self.is_supplied = self._functions.outputs_of(supplied)
        self.sync_with_noise_estimate()

    def _raw_weights(self, weights: Array | None) -> Array:
        if weights is None:  # no multipliers yet: each row counts against its own noise or magnitude
            noise = self._levels.value_levels * self._levels.is_noisy
            output_magnitude = noise if self.noisy_values else np.abs(self._functions.outputs_at_x0)
            return 1 / np.where(output_magnitude > 0, output_magnitude, np.inf)
        return self._rows.weights_on_outputs(np.concatenate(([1.0], weights)))
