"""Decides when the noise levels and the derivatives are tested, and has the oracle adopt the results."""

import numpy as np

from .._arrays import every, largest
from .._evaluation.functions import NotFinite
from .._samples.failures import magnitude
from .._samples.noise import Line
from .._samples.points import Iterate, Point
from .._samples.resizing import shrink_by_curvature, undo_enlargement
from .._samples.samples import Samples
from .differences import ROOT_EPS
from .oracle import Oracle
from .probes import (
    announce_probe,
    crossed_edge,
    probe_new_slopes,
    probe_smoothness,
    probe_up_close,
    step_agrees,
    wrong_derivatives,
)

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

    def __init__(self, samples: Samples, oracle: Oracle, fit: str | None = None) -> None:
        """`fit` says when the fit is to take over: "always", "noisy" or never."""
        self._samples, self._oracle, self._fit = samples, oracle, fit
        self._levels, self._sizes = samples.levels, samples.sizes
        self._sceptical = False  # whether noise that is smooth up close must first show its jumps
        self._alarms = self.edges = 0  # the steps that seemed to cross a kink or a jump, and those that did
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self.noisy_at: Point | Iterate | None = None  # the point from which the fit is to take over
        self._measured: Iterate | None = None  # where the noise was last estimated
        self._contradicted: Iterate | None = None  # where a probe last disagreed with the slopes
        self._passed: Iterate | None = None  # where a probe or a step last found all well

    def start(self, point: Point | Iterate) -> Iterate | None:
        """The iterate at a stage's first point, after a first test for noise. None if the fit takes over."""
        samples, oracle, first, line = self._samples, self._oracle, point is self._samples.first, None
        if not every(np.isfinite(point.raw)):
            functions = samples.functions
            culprit = functions.adapters[functions.owners(~np.isfinite(point.raw))[0]]
            raise NotFinite(f"{culprit.name} is NaN or inf at {'x0' if first else 'x'}")
        point = oracle.with_supplied(Point(point.x, point.f, point.c, point.raw, point.supplied))
        self._sceptical = not first
        if first and self._may_fit:
            stated = every(self._levels.as_stated[~oracle.is_supplied])
            if (
                (not stated and probe_up_close(samples, oracle))
                or oracle.noisy_values
                or self._fit == "always"
            ):
                self.noisy_at = point
                return None
            if not (oracle.supplied or oracle.noisy or self._sizes.may_be_small):  # nothing comes between
                line = announce_probe(samples, point.x)
        iterate = oracle.linearize(point, None)
        if point.x.size and not oracle.noisy:
            iterate = self._detect(iterate, line)
        elif point.x.size and first:
            iterate = self._complete_stated(iterate)
        # A ripple shows from the start. What only shows later is more likely a kink, or a narrow valley.
        self._sceptical |= not oracle.noisy
        return None if self.noisy_at else oracle.refresh(iterate)

    def reassess(self, iterate: Iterate, doubted: bool) -> bool:
        """Test the levels and the supplied derivatives near an iterate. Return whether anything changed."""
        oracle = self._oracle
        if (
            self._may_fit
            and self._samples.failures.beside(iterate.x, iterate.size, WALL_FAILURES) is not None
        ):
            self.noisy_at = iterate  # the fit can slide along the edge of a region of failed runs
            return False
        if self._is_near(iterate, self._measured, NOISE_RADIUS):
            return False
        if not doubted and self._is_near(iterate, self._passed, NOISE_RADIUS, False):
            return False
        harmless = every(self._levels.values <= HARMLESS * np.abs(iterate.raw))
        if not doubted and oracle.noisy_derivatives and harmless:
            return False
        line = self._samples.line(iterate.x)
        if oracle.noisy or (doubted and oracle.differenced):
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
        if not (oracle.differenced or new.noisy) and step_agrees(old, new):
            self._passed = new
        if new.noisy or not oracle.differenced:
            return
        if self._may_fit:
            # A row that changes, though it has no slope at either end, is a count or is saturated.
            flat = ~(old.raw_jacobian.any(axis=1) | new.raw_jacobian.any(axis=1) | oracle.is_supplied)
            if (flat & (np.abs(new.raw - old.raw) > ROOT_EPS * np.abs(old.raw)))[1:].any():
                self.noisy_at = old if largest(old.c) < largest(new.c) else new
            elif probe_new_slopes(samples, oracle, old, new):
                self.noisy_at = new
        # A mesh, a table or a largest value spoils the steps long before any probe would find noise.
        if (
            self.noisy_at
            or self._alarms >= FALSE_ALARMS
            or not (edge := crossed_edge(samples, oracle, old, new, cut))
        ):
            return
        row, real = edge
        self._alarms, self.edges = self._alarms + (not real), self.edges + real
        if real and row and self._may_fit and new.x.size <= EDGE_LIMIT:
            self.noisy_at = new  # steps along tangents would never meet that row
        elif real and self.edges == EDGES:
            self._estimate(new, samples.line(new.x))

    def _complete_stated(self, iterate: Iterate) -> Iterate:
        """The user has stated some noise. Estimate the levels that were left out."""
        oracle, levels = self._oracle, self._levels
        unstated = np.isnan(levels.stated) | (np.isnan(levels.stated_derivatives) & oracle.is_supplied)
        if unstated.any() and self._estimate(iterate, self._samples.line(iterate.x)) and not self.noisy_at:
            iterate = oracle.difference(iterate, None)
        return iterate if self.noisy_at else self._enlarge_sizes(iterate)

    def _detect(self, iterate: Iterate, line: Line | None = None) -> Iterate:
        """Probe for noise. Sizes that are far too large look like it, and are ruled out first."""
        samples, oracle, first, iterate = self._samples, self._oracle, iterate, self._enlarge_sizes(iterate)
        probe = probe_smoothness(samples, oracle, iterate, line := line or samples.line(iterate.x))
        if probe.oversized or not probe.agrees:
            before = self._sizes.save()
            if undo_enlargement(samples, first) | (probe.oversized and shrink_by_curvature(samples, iterate)):
                closer = oracle.difference(iterate, None)
                if (again := probe_smoothness(samples, oracle, closer, samples.line(closer.x))).agrees:
                    self.first_curvature = again.curvature
                    return closer
                self._sizes.restore(before)  # it was noise after all
        self._contradicted = None if probe.agrees else iterate
        if probe.smooth:
            self.first_curvature = probe.curvature
        elif self._estimate(iterate, line) and not self.noisy_at:
            iterate = self._enlarge_sizes(oracle.difference(iterate, None))
        return iterate

    def _estimate(self, iterate: Iterate, line: Line, doubted: bool = False) -> bool:
        """Measure the noise and check the supplied derivatives. True if either matters.

        Once they are known to be noisy, that takes no further derivatives unless they are `doubted`.
        """
        oracle, self._measured = self._oracle, iterate
        derivatives = doubted or not oracle.noisy_derivatives
        changed = oracle.measure_noise(iterate, line, self._sceptical, derivatives)
        if oracle.supplied and (doubted or not oracle.noisy_derivatives):
            changed |= oracle.replace_wrong(wrong_derivatives(self._samples, oracle, iterate, line))
        # In a narrow valley terms cancel, and conjugate differences cope with that better than the fit.
        slight = oracle.conjugate and every(self._levels.values < SLIGHT * magnitude(iterate) + 1e-300)
        if self._may_fit and oracle.noisy_values and not slight:
            self.noisy_at = iterate
        return changed

    @property
    def _may_fit(self) -> bool:
        oracle = self._oracle
        return (
            bool(self._fit and oracle.differenced and self._sizes.start.size) and not oracle.noisy_derivatives
        )

    def _enlarge_sizes(self, iterate: Iterate) -> Iterate:
        """Enlarge sizes that are too small, and difference again if the steps were far too short."""
        oracle = self._oracle
        if not self._sizes.may_be_small:
            return iterate
        slopes = np.abs(iterate.jacobian)
        if iterate.error is not None:
            slopes = np.maximum(slopes - iterate.error, 0)
        growth = self._sizes.refine(np.concatenate(([iterate.f], iterate.c)), slopes)
        if growth > OUTGROWN and oracle.differenced:
            oracle.reset_steps()
            return oracle.difference(iterate, None)
        return iterate

    def _is_near(self, iterate: Iterate, other: Iterate | None, radius: float, by_f: bool = True) -> bool:
        """Whether what held there should hold here: x is near, and the objective has not halved."""
        return (
            other is not None
            and every(np.abs(iterate.x - other.x) <= radius * iterate.size)
            and (not by_f or abs(iterate.f - other.f) <= abs(iterate.f) + F_NOISE * self._samples.noise.f)
        )
