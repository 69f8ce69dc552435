"""Decides when the oracle's noise levels and derivatives are tested, and has it adopt the results."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, every, largest
from .._evaluation.functions import NotFinite
from .differences import ROOT_EPS
from .noise import Line
from .oracle import Oracle
from .points import Iterate, Point
from .probes import (
    Roughness,
    announce_probe,
    probe_new_slopes,
    probe_smoothness,
    probe_up_close,
    random_line,
    shrink_sizes,
    step_agrees,
    undo_enlargement,
    wrong_derivatives,
)

NOISE_RADIUS = 0.05  # an estimate of the noise holds within this many typical sizes
STEP_RADIUS = 0.3  # and so do calibrated difference steps
OUTGROWN = 30  # a size that grows by this factor had far too short a difference step
F_NOISE = 10  # the noise levels by which f may change, on top of |f|, between points that count as near


@dataclass(eq=False)
class NoiseFound(Exception):
    """Differences would be spoilt by noise, and the fit is to take over from this point."""

    point: Point | Iterate
    rough: Roughness | None = None  # if that is how it showed


class Diagnostics:
    """A smooth problem pays for one cheap probe at each end. A full estimate waits for evidence."""

    def __init__(self, oracle: Oracle, fit: str | None = None) -> None:
        """`fit` says when to raise NoiseFound: "always", "noisy" or never."""
        self.oracle, self._fit = oracle, fit
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self.slope_gap: Array | float = 0.0  # by the last probe. Without noise, it shows a kink
        self._measured: Iterate | None = None  # where the noise was last estimated
        self._calibrated: Iterate | None = None
        self._anticipated: Iterate | None = None  # where the last probe was taken ahead of time
        self._passed = False  # and whether it found all well
        self._probed_ahead = False  # whether that was a probe, and not a step that did its work

    def start(self) -> Iterate:
        """The iterate at x0, with the sizes checked and a first test for noise."""
        oracle, point = self.oracle, self.oracle.first
        if not every(np.isfinite(point.raw)):
            culprit = oracle.functions.owners(~np.isfinite(point.raw))[0]
            raise NotFinite(f"{oracle.functions.adapters[culprit].name} is NaN or inf at x0")
        point, line = oracle.with_supplied(point), None
        if self._may_fit:
            rough = None if every(oracle.levels.stated[~oracle.is_supplied] > 0) else probe_up_close(oracle)
            if rough is not None or oracle.noisy_values or self._fit == "always":
                raise NoiseFound(point, rough)
            if not (
                oracle.supplied or oracle.noisy or oracle.sizes.may_be_small
            ):  # nothing will come between
                line = announce_probe(oracle, point.x)
        iterate = oracle.linearize(point, None)
        if not point.x.size:
            return iterate
        return oracle.refresh(self._complete_stated(iterate) if oracle.noisy else self._detect(iterate, line))

    def start_at(self, point: Point) -> Iterate:
        """The same at a later point, where the functions may be of another nature."""
        oracle = self.oracle
        iterate = oracle.linearize(oracle.with_supplied(point), None)
        return iterate if oracle.noisy else oracle.refresh(self._detect(iterate))

    def anticipate(self, iterate: Iterate) -> None:
        """Once, probe supplied derivatives just before the end, so that the last call is at the answer."""
        oracle = self.oracle
        known = self._passed and self._is_near(iterate, self._anticipated, NOISE_RADIUS / 2, False)
        if not (self._probed_ahead or known or oracle.differenced or oracle.noisy):
            self._anticipated, self._probed_ahead = iterate, True
            self._passed = probe_smoothness(oracle, iterate, random_line(oracle, iterate.x)).smooth

    def reassess(self, iterate: Iterate, stagnant: bool) -> bool:
        """Test the levels and the supplied derivatives near an iterate. Return whether anything changed."""
        oracle = self.oracle
        if self._is_near(iterate, self._measured, NOISE_RADIUS):
            return False
        if self._passed and not stagnant and self._is_near(iterate, self._anticipated, NOISE_RADIUS, False):
            return False
        line = random_line(oracle, iterate.x)
        if oracle.noisy or (stagnant and oracle.differenced):
            return self._estimate(iterate, line, check_derivatives=stagnant or not oracle.noisy_derivatives)
        probe = probe_smoothness(oracle, iterate, line, thorough=stagnant)
        self.slope_gap = probe.slope_gap
        return not probe.smooth and self._estimate(iterate, line)

    def moved(self, old: Iterate, new: Iterate) -> None:
        doubted = self._probed_ahead and not self._passed
        if not (self.oracle.differenced or new.noisy or doubted) and step_agrees(old, new):
            self._anticipated, self._passed = new, True
        if not self._may_fit or new.noisy:
            return
        # A row that changes, though it has no slope at either end, is a count or is saturated.
        flat = ~(old.raw_jacobian.any(axis=1) | new.raw_jacobian.any(axis=1) | self.oracle.is_supplied)
        if (flat & (np.abs(new.raw - old.raw) > ROOT_EPS * np.abs(old.raw)))[1:].any():
            raise NoiseFound(old if largest(old.c) < largest(new.c) else new)
        if rough := probe_new_slopes(self.oracle, old, new):
            raise NoiseFound(new, rough)

    def calibrate(self, iterate: Iterate, weights: Array) -> Iterate | None:
        """The iterate with central differences of calibrated steps, unless that was done nearby."""
        oracle, done = self.oracle, self._is_near(iterate, self._calibrated, STEP_RADIUS)
        if done or not (oracle.differenced and oracle.central):
            return None
        self._calibrated = iterate
        return oracle.difference(iterate, weights, oracle.differences.calibrate)

    def _complete_stated(self, iterate: Iterate) -> Iterate:
        """The user has stated some noise. Estimate the levels that were left out."""
        oracle, levels = self.oracle, self.oracle.levels
        unstated = np.isnan(levels.stated) | (np.isnan(levels.stated_derivatives) & oracle.is_supplied)
        if unstated.any() and self._estimate(iterate, random_line(oracle, iterate.x)):
            iterate = oracle.difference(iterate, None)
        return self._enlarge_sizes(iterate)

    def _detect(self, iterate: Iterate, line: Line | None = None) -> Iterate:
        """Probe for noise. Sizes that are far too large look like it, and are ruled out first."""
        oracle, first, iterate = self.oracle, iterate, self._enlarge_sizes(iterate)
        probe = probe_smoothness(oracle, iterate, line := line or random_line(oracle, iterate.x))
        if probe.oversized or not probe.agrees:
            before = oracle.sizes.save()
            if undo_enlargement(oracle, first) | (probe.oversized and shrink_sizes(oracle, iterate)):
                closer = oracle.difference(iterate, None)
                if (again := probe_smoothness(oracle, closer, random_line(oracle, closer.x))).agrees:
                    self.first_curvature = again.curvature
                    return closer
                oracle.sizes.restore(before)  # it was noise after all
        self.slope_gap = probe.slope_gap
        if probe.smooth:
            self.first_curvature = probe.curvature
        elif self._estimate(iterate, line):
            iterate = self._enlarge_sizes(oracle.difference(iterate, None))
        return iterate

    def _estimate(self, iterate: Iterate, line: Line, check_derivatives: bool = True) -> bool:
        """Measure the noise and check the supplied derivatives. True if either matters."""
        oracle, self._measured = self.oracle, iterate
        failures = oracle.functions.failures
        if changed := oracle.measure_noise(iterate, line):
            self._calibrated = None
        if oracle.functions.failures > failures:  # then a failed run, and no kink, has upset the probe
            self.slope_gap = 0.0
        if check_derivatives and oracle.supplied:
            changed |= oracle.replace_wrong(wrong_derivatives(oracle, iterate, line))
        if self._may_fit and oracle.noisy_values:
            raise NoiseFound(iterate)
        return changed

    @property
    def _may_fit(self) -> bool:
        oracle = self.oracle
        return bool(self._fit and oracle.differenced and oracle.first.x.size) and not oracle.noisy_derivatives

    def _enlarge_sizes(self, iterate: Iterate) -> Iterate:
        """Enlarge sizes that are too small, and difference again if the steps were far too short."""
        oracle = self.oracle
        if not oracle.sizes.may_be_small:
            return iterate
        slopes = np.abs(iterate.jacobian)
        if iterate.error is not None:
            slopes = np.maximum(slopes - iterate.error, 0)
        growth = oracle.sizes.refine(np.concatenate(([iterate.f], iterate.c)), slopes)
        if growth > OUTGROWN and oracle.differenced:
            oracle.reset_steps()
            return oracle.difference(iterate, None)
        return iterate

    def _is_near(self, iterate: Iterate, other: Iterate | None, radius: float, by_f: bool = True) -> bool:
        """Whether what held there should hold here: x is near, and the objective has not halved."""
        return (
            other is not None
            and bool((np.abs(iterate.x - other.x) <= radius * iterate.size).all())
            and (not by_f or abs(iterate.f - other.f) <= abs(iterate.f) + F_NOISE * self.oracle.noise.f)
        )
