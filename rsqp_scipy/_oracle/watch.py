"""Decides when the oracle's noise levels and derivatives deserve another look, and takes it."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, every
from .._evaluation.functions import NotFinite
from .noise import Line
from .oracle import Oracle
from .points import Iterate
from .probes import Probes, Texture


class Watch:
    """A smooth problem pays for one cheap probe at each end. A full estimate waits for evidence."""

    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.probes = Probes(oracle.functions, oracle.sizes, oracle.levels, oracle.options.rng)
        self._auto = oracle.options.steps.scheme == "auto"
        self.first_curvature = 0.0  # of the objective, if the first probe has shown it
        self._measured: Iterate | None = None  # where each kind of look was last taken
        self._calibrated: Iterate | None = None

    def start(self) -> Iterate:
        """The first iterate, with the sizes checked and a first look at the noise."""
        oracle, point = self.oracle, self.oracle.first
        if not every(np.isfinite(point.raw)):
            culprit = oracle.functions.owners(~np.isfinite(point.raw))[0]
            raise NotFinite(f"{oracle.functions.adapters[culprit].name} is NaN or inf at x0")
        iterate = oracle.linearize(point, oracle.supplied_derivatives(point.x), None)
        if not point.x.size:
            return iterate
        if oracle.noisy:  # the user has said so, but perhaps not of everything
            options = oracle.options
            unstated = np.isnan(options.noise) | (np.isnan(options.derivative_noise) & oracle.is_supplied)
            if unstated.any() and self._estimate(iterate, self.probes.line(point.x), audit=True):
                iterate = oracle.again(iterate, None)
            return self._enlarge(iterate)
        iterate = self._enlarge(iterate)
        line, texture = self._texture(iterate)
        if texture.wild:
            before = dict(vars(oracle.sizes))
            if self.probes.shrink_sizes(iterate):
                closer = oracle.again(iterate, None)
                if self._texture(closer)[1].agrees:
                    return closer
                vars(oracle.sizes).update(before)  # it was noise after all
        if texture.smooth:
            self.first_curvature = texture.curvature
        elif self._estimate(iterate, line, audit=True):
            iterate = self._enlarge(oracle.again(iterate, None))
        return iterate

    def reassess(self, iterate: Iterate, stuck: bool) -> bool:
        """Test the levels and the supplied derivatives near an iterate. Return whether anything changed."""
        oracle = self.oracle
        if self._is_near(iterate, self._measured, 0.05):
            return False
        if oracle.noisy or (stuck and oracle.differenced):
            audit = stuck or not oracle.noisy_derivatives
            return self._estimate(iterate, self.probes.line(iterate.x), audit)
        line, texture = self._texture(iterate, thorough=stuck)
        return not texture.smooth and self._estimate(iterate, line, audit=True)

    @property
    def can_centre(self) -> bool:
        return self._auto and bool(self.oracle.differenced) and not self.oracle.central

    @property
    def _can_replace(self) -> bool:
        return self.oracle.noisy_derivatives and not self.oracle.options.trust_jac

    @property
    def can_sharpen(self) -> bool:
        """Whether derivatives of a better kind are to be had."""
        return self.can_centre or self._can_replace

    def sharpen(self, iterate: Iterate, weights: Array, replace: bool, blind: bool) -> Iterate | None:
        """The iterate with the next better derivatives, or None if these are the best to be had.

        First come central differences. Then, with `replace`, noisy supplied derivatives give way to
        differences. Last, the steps are calibrated.
        """
        oracle = self.oracle
        # Without noise, even a user's "2-point" gives way where it could not vouch for a solution.
        if self.can_centre or (blind and not (oracle.central or oracle.noisy)):
            oracle.central = True
            return oracle.again(iterate, weights)
        if replace and self._can_replace:
            noisy = oracle.functions.owners(oracle.levels.derivatives > 0)
            oracle.supply([i for i in oracle.supplied if i not in noisy])
            oracle.central |= self._auto
            return oracle.again(iterate, weights)
        if oracle.differenced and oracle.central and not self._is_near(iterate, self._calibrated, 0.3):
            self._calibrated = iterate
            return oracle.again(iterate, weights, "calibrate")
        return None

    def coarsen(self) -> None:
        """Go back to forward differences, unless the user chose a scheme."""
        self.oracle.central &= not self._auto

    def nudge(self, iterate: Iterate, weights: Array) -> Iterate | None:
        """An iterate at a random point nearby, or None if the functions fail there."""
        oracle = self.oracle
        point = oracle.evaluate(self.probes.line(iterate.x).points(0.3, np.ones(1))[0])
        if np.isnan(point.f):
            return None
        try:
            return oracle.linearize(point, oracle.supplied_derivatives(point.x), weights)
        except NotFinite:
            return None

    def _texture(self, iterate: Iterate, thorough: bool = False) -> tuple[Line, Texture]:
        line = self.probes.line(iterate.x)
        return line, self.probes.texture(iterate, line, bool(self.oracle.differenced), thorough)

    def _estimate(self, iterate: Iterate, line: Line, audit: bool) -> bool:
        """Measure the noise and, with `audit`, test the supplied derivatives. True if either matters."""
        oracle, was_noisy = self.oracle, self.oracle.noisy_differences
        changed = oracle.levels.measure(line, iterate.raw, oracle.supplied)
        self._measured = iterate
        oracle.adopt_levels()
        if changed:
            self._calibrated = None
            if oracle.levels.reach > 10:  # f is flat over many typical sizes, so they are too small
                oracle.sizes.widen(iterate.x, np.abs(line.offset(oracle.levels.reach)))
            if not was_noisy:
                oracle.differences.restart(oracle.noisy_differences)
        wrong = self.probes.wrong_derivatives(line, oracle.supplied) if audit and oracle.supplied else []
        oracle.wrong = sorted({*oracle.wrong, *wrong})
        if wrong and not oracle.options.trust_jac:
            oracle.supply([i for i in oracle.supplied if i not in wrong])
            return True
        return changed

    def _enlarge(self, iterate: Iterate) -> Iterate:
        """Enlarge sizes that are too small, and difference again if the steps were far too short."""
        oracle = self.oracle
        if not oracle.sizes.may_be_small:
            return iterate
        slopes = np.abs(iterate.jacobian)
        if iterate.error is not None:
            slopes = np.maximum(slopes - iterate.error, 0)
        if oracle.sizes.refine(np.concatenate(([iterate.f], iterate.c)), slopes) > 30 and oracle.differenced:
            oracle.differences.restart(oracle.noisy_differences)
            return oracle.again(iterate, None)
        return iterate

    def _is_near(self, iterate: Iterate, other: Iterate | None, radius: float) -> bool:
        """Whether what held there should hold here: x is near, and the objective has not halved."""
        return (
            other is not None
            and bool((np.abs(iterate.x - other.x) <= radius * self.oracle.sizes.at(iterate.x)).all())
            and abs(iterate.f - other.f) <= abs(iterate.f) + 10 * self.oracle.noise_f
        )
