"""Decides when the noise levels and the derivatives are tested, and has the oracle adopt the results."""

import numpy as np

from ..._arrays import all_true, max_or_zero
from ..._evaluation.functions import NotFinite
from ..._noise.failed_evaluations import output_magnitude
from ..._noise.line_estimate import Line
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.differences import SQRT_EPS
from ..._oracle.noisy_problem import NoisyProblem
from ..._oracle.probes import (
    crossed_kink_or_jump,
    detect_noise_at_start,
    detect_noise_onset,
    prefetch_probe,
    probe_smoothness,
    step_confirms_derivatives,
    wrong_derivatives,
)
from ..._oracle.scale_calibration import shrink_by_curvature, undo_enlargement
from ..._problem.points import Iterate, Point

NOISE_RADIUS = 0.05  # an estimate of the noise holds within this many typical sizes
SLIGHT = 1e-8  # noise below this share of a row's magnitude
HARMLESS = 1e-6  # a level below this share of its value hides no more than the default ftol, even if stale
WALL_FAILURES = 0.4  # the share of failed runs nearby that marks such an edge, and not mere holes
# After so many kinks or jumps, the run looks for noise, and failing that leaves them to their stage.
EDGES = 2
FALSE_ALARMS = 3  # after so many steps that only seemed to cross an edge, none is looked for
EDGE_LIMIT = 12  # with more variables, the stage for kinks follows edges faster than the fit
OUTGROWN = 30  # a size that grows by this factor had far too short a difference step
F_NOISE = 10  # the noise levels by which f may change, on top of |f|, between points that count as near


class Diagnostics:
    """A smooth problem pays for one cheap probe at each end. A full estimate waits for evidence."""

    def __init__(self, samples: NoisyProblem, oracle: DerivativeOracle, fit: str | None = None) -> None:
        """`fit` says when the fit is to take over: "always", "noisy" or never."""
        self._samples, self._oracle, self._fit = samples, oracle, fit
        self._levels, self._sizes = samples.noise_estimator, samples.variable_scales
        self._sceptical = False  # whether noise that is smooth up close must first show its jumps
        self._alarms = self.edges = 0  # the steps that seemed to cross a kink or a jump, and those that did
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self.noisy_at: Point | Iterate | None = None  # the point from which the fit is to take over
        self._measured: Iterate | None = None  # where the noise was last estimated
        self._contradicted: Iterate | None = None  # where a probe last disagreed with the slopes
        self._passed: Iterate | None = None  # where a probe or a step last found all well

    def start(self, point: Point | Iterate) -> Iterate | None:
        """The iterate at a stage's first point, after a first test for noise. None if the fit takes over."""
        samples, oracle, first, line = self._samples, self._oracle, point is self._samples.start, None
        if not all_true(np.isfinite(point.outputs)):
            functions = samples.functions
            culprit = functions.adapters[functions.adapters_of(~np.isfinite(point.outputs))[0]]
            raise NotFinite(f"{culprit.name} is NaN or inf at {'x0' if first else 'x'}")
        point = oracle.with_supplied_derivatives(
            Point(point.x, point.f, point.c, point.outputs, point.supplied_jacobian)
        )
        self._sceptical = not first
        if first and self._may_fit:
            stated = all_true(self._levels.uses_stated_level[~oracle.is_supplied])
            if (
                (not stated and detect_noise_at_start(samples, oracle))
                or oracle.noisy_values
                or self._fit == "always"
            ):
                self.noisy_at = point
                return None
            if not (
                oracle.supplied_adapters or oracle.noisy or self._sizes.may_be_too_small
            ):  # nothing comes between
                line = prefetch_probe(samples, point.x)
        iterate = oracle.linearize(point, None)
        if point.x.size and not oracle.noisy:
            iterate = self._detect(iterate, line)
        elif point.x.size and first:
            iterate = self._complete_stated(iterate)
        # A ripple shows from the start. What only shows later is more likely a kink, or a narrow valley.
        self._sceptical |= not oracle.noisy
        return None if self.noisy_at else oracle.with_current_estimates(iterate)

    def reassess(self, iterate: Iterate, doubted: bool) -> bool:
        """Test the levels and the supplied derivatives near an iterate. Return whether anything changed."""
        oracle = self._oracle
        if (
            self._may_fit
            and self._samples.failure_detector.failing_adapter_near(iterate.x, iterate.x_scale, WALL_FAILURES)
            is not None
        ):
            self.noisy_at = iterate  # the fit can slide along the edge of a region of failed runs
            return False
        if self._is_near(iterate, self._measured, NOISE_RADIUS):
            return False
        if not doubted and self._is_near(iterate, self._passed, NOISE_RADIUS, False):
            return False
        harmless = all_true(self._levels.value_levels <= HARMLESS * np.abs(iterate.outputs))
        if not doubted and oracle.noisy_derivatives and harmless:
            return False
        line = self._samples.random_line(iterate.x)
        if oracle.noisy or (doubted and oracle.differenced_adapters):
            return self._estimate(iterate, line, doubted)
        if not (probe := probe_smoothness(self._samples, oracle, iterate, line, thorough=doubted)).smooth:
            self._contradicted = None if probe.agrees else iterate
            return self._estimate(iterate, line)
        self._passed = iterate
        return False

    def contradicts(self, iterate: Iterate) -> bool:
        """Whether values nearby disagreed with the slopes, and no noise explains it: x may lie on a kink."""
        return not self._oracle.noisy and self._is_near(iterate, self._contradicted, NOISE_RADIUS, False)

    def moved(self, old: Iterate, new: Iterate, cut: bool) -> None:
        """Look for signs of noise in a step. It was `cut` if the line search shortened it much."""
        oracle, samples = self._oracle, self._samples
        if not (oracle.differenced_adapters or new.noisy) and step_confirms_derivatives(old, new):
            self._passed = new
        if new.noisy or not oracle.differenced_adapters:
            return
        if self._may_fit:
            # A row that changes, though it has no slope at either end, is a count or is saturated.
            flat = ~(old.output_jacobian.any(axis=1) | new.output_jacobian.any(axis=1) | oracle.is_supplied)
            if (flat & (np.abs(new.outputs - old.outputs) > SQRT_EPS * np.abs(old.outputs)))[1:].any():
                self.noisy_at = old if max_or_zero(old.c) < max_or_zero(new.c) else new
            elif detect_noise_onset(samples, oracle, old, new):
                self.noisy_at = new
        # A mesh, a table or a largest value spoils the steps long before any probe would find noise.
        if (
            self.noisy_at
            or self._alarms >= FALSE_ALARMS
            or not (edge := crossed_kink_or_jump(samples, oracle, old, new, cut))
        ):
            return
        row, real = edge
        self._alarms, self.edges = self._alarms + (not real), self.edges + real
        if real and row and self._may_fit and new.x.size <= EDGE_LIMIT:
            self.noisy_at = new  # steps along tangents would never meet that row
        elif real and self.edges == EDGES:
            self._estimate(new, samples.random_line(new.x))

    def _complete_stated(self, iterate: Iterate) -> Iterate:
        """The user has stated some noise. Estimate the levels that were left out."""
        oracle, levels = self._oracle, self._levels
        unstated = np.isnan(levels.stated_value_levels) | (
            np.isnan(levels.stated_derivative_levels) & oracle.is_supplied
        )
        if (
            unstated.any()
            and self._estimate(iterate, self._samples.random_line(iterate.x))
            and not self.noisy_at
        ):
            iterate = oracle.differentiate(iterate, None)
        return iterate if self.noisy_at else self._enlarge_sizes(iterate)

    def _detect(self, iterate: Iterate, line: Line | None = None) -> Iterate:
        """Probe for noise. Sizes that are far too large look like it, and are ruled out first."""
        samples, oracle, first, iterate = self._samples, self._oracle, iterate, self._enlarge_sizes(iterate)
        probe = probe_smoothness(samples, oracle, iterate, line := line or samples.random_line(iterate.x))
        if probe.oversized or not probe.agrees:
            before = self._sizes.save()
            if undo_enlargement(samples, first) | (probe.oversized and shrink_by_curvature(samples, iterate)):
                closer = oracle.differentiate(iterate, None)
                if (again := probe_smoothness(samples, oracle, closer, samples.random_line(closer.x))).agrees:
                    self.first_curvature = again.curvature
                    return closer
                self._sizes.restore(before)  # it was noise after all
        self._contradicted = None if probe.agrees else iterate
        if probe.smooth:
            self.first_curvature = probe.curvature
        elif self._estimate(iterate, line) and not self.noisy_at:
            iterate = self._enlarge_sizes(oracle.differentiate(iterate, None))
        return iterate

    def _estimate(self, iterate: Iterate, line: Line, doubted: bool = False) -> bool:
        """Measure the noise and check the supplied derivatives. True if either matters.

        Once they are known to be noisy, that takes no further derivatives unless they are `doubted`.
        """
        oracle, self._measured = self._oracle, iterate
        derivatives = doubted or not oracle.noisy_derivatives
        changed = oracle.measure_noise(iterate, line, self._sceptical, derivatives)
        if oracle.supplied_adapters and (doubted or not oracle.noisy_derivatives):
            changed |= oracle.replace_wrong(wrong_derivatives(self._samples, oracle, iterate, line))
        # In a narrow valley terms cancel, and conjugate differences cope with that better than the fit.
        slight = oracle.uses_conjugate and all_true(
            self._levels.value_levels < SLIGHT * output_magnitude(iterate) + 1e-300
        )
        if self._may_fit and oracle.noisy_values and not slight:
            self.noisy_at = iterate
        return changed

    @property
    def _may_fit(self) -> bool:
        oracle = self._oracle
        return (
            bool(self._fit and oracle.differenced_adapters and self._sizes.initial.size)
            and not oracle.noisy_derivatives
        )

    def _enlarge_sizes(self, iterate: Iterate) -> Iterate:
        """Enlarge sizes that are too small, and difference again if the steps were far too short."""
        oracle = self._oracle
        if not self._sizes.may_be_too_small:
            return iterate
        slopes = np.abs(iterate.jacobian)
        if iterate.jacobian_error is not None:
            slopes = np.maximum(slopes - iterate.jacobian_error, 0)
        growth = self._sizes.enlarge_by_influence(np.concatenate(([iterate.f], iterate.c)), slopes)
        if growth > OUTGROWN and oracle.differenced_adapters:
            oracle.reset_steps()
            return oracle.differentiate(iterate, None)
        return iterate

    def _is_near(self, iterate: Iterate, other: Iterate | None, radius: float, by_f: bool = True) -> bool:
        """Whether what held there should hold here: x is near, and the objective has not halved."""
        return (
            other is not None
            and all_true(np.abs(iterate.x - other.x) <= radius * iterate.x_scale)
            and (not by_f or abs(iterate.f - other.f) <= abs(iterate.f) + F_NOISE * self._samples.noise.f)
        )
