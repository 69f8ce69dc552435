"""The noise estimate: an immutable value that holds all that a solve knows about the noise.

The outputs F(x) are the stacked values that the user's functions return, with the objective first. Each
output has a noise level ε = 2σ, where σ is the standard deviation of its noise. ε serves as the paper's error
bound. A level that the user has stated is used unless a measurement far exceeds it. Other levels are pooled
from measurements, with their degrees of freedom (dof) as weights.

There are four kinds of noise:

- *Stochastic noise* shows at any spacing of the points, however small.
- *Rounded output* has few digits, and so is piecewise constant.
- *Piecewise smooth noise*, as from remeshing or adaptive steps, is smooth between small jumps.
- An *oscillation* is smooth, but so fast that its derivative hides that of the function.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import EPS, Array, Mask
from .classify import Behaviour
from .line_estimate import SIGMAS_PER_LEVEL

# These values were chosen by trial on the benchmarks.

# Two estimates of the same level, from a few samples each, seldom differ by more than this factor.
LEVEL_AGREEMENT_FACTOR = 5.0
# A level up to this fraction of an output's magnitude is floating-point rounding error, and not noise.
RELATIVE_ROUNDING_LEVEL = 300 * EPS
# The degrees of freedom that a stated level counts for.
STATED_LEVEL_DOF = 50.0
# Pooling raises the degrees of freedom to at most this, because the level may change along the path.
MAX_MEASURED_DOF = 8.0


class NoiseDeviation(NamedTuple):
    """An estimate of the noise in each output."""

    sigma: Array  # the standard deviation
    dof: Array  # the degrees of freedom of that estimate, and zero if there is none


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """Vectors have one entry for each output. The methods return a new estimate."""

    deviation: NoiseDeviation
    # The size to which an output's rounding error is proportional. Large earlier values count, since a small
    # value may be a sum of large terms that cancel.
    magnitude: Array
    # The levels of the supplied derivatives: shape (n_outputs, 1), and (n_outputs, n) once measured.
    derivative_levels: Array
    uses_stated_level: Mask
    is_stochastic: Mask
    has_jumps: Mask  # the outputs whose noise the classifier has traced to jumps, rounding included
    is_oscillation: Mask  # the outputs whose noise it has traced to a smooth oscillation
    has_kink: Mask  # the outputs whose apparent noise it has traced to a kink, on their latest line
    classified_levels: Array  # the largest levels that it has confirmed as noise
    has_rounded_output: bool = False

    @classmethod
    def from_stated_levels(cls, value_levels: Array, derivative_levels: Array) -> "NoiseEstimate":
        """The estimate before any measurement. NaN means that the user has stated no level."""
        is_stated = value_levels > 0
        no_output = np.zeros(value_levels.size, dtype=bool)
        return cls(
            deviation=NoiseDeviation(
                sigma=np.fmax(value_levels, 0.0) / SIGMAS_PER_LEVEL,
                dof=np.where(is_stated, STATED_LEVEL_DOF, 0.0),
            ),
            magnitude=np.zeros(value_levels.size),
            derivative_levels=np.fmax(derivative_levels, 0.0)[:, None],
            uses_stated_level=is_stated,
            is_stochastic=no_output,
            has_jumps=no_output,
            is_oscillation=no_output,
            has_kink=no_output,
            classified_levels=np.zeros(value_levels.size),
        )

    @cached_property
    def value_levels(self) -> Array:
        """ε = 2σ, even where it is only rounding error."""
        return SIGMAS_PER_LEVEL * self.deviation.sigma

    @cached_property
    def is_noisy(self) -> Mask:
        """The outputs whose level is stated, or is above rounding error."""
        return (self.value_levels > RELATIVE_ROUNDING_LEVEL * self.magnitude) | self.uses_stated_level

    @cached_property
    def has_noisy_values(self) -> bool:
        return bool(self.is_noisy.any())

    @cached_property
    def has_noisy_derivatives(self) -> bool:
        return bool(self.derivative_levels.any())

    @property
    def is_piecewise_smooth(self) -> bool:
        """Whether the noise, if any, may be smooth between jumps, so that short differences are accurate."""
        spoils_differences = self.is_stochastic | self.is_oscillation | self.uses_stated_level
        return not (self.has_rounded_output or spoils_differences.any())

    def pooled(self, sigma: Array, dof: float, measured: Mask) -> "NoiseEstimate":
        """Add a measurement of σ with `dof` degrees of freedom, for the outputs in the mask `measured`.

        The new estimate is σ² = (w·σ_old² + dof·sigma²)/(w + dof), with the weight w = min(dof_old, dof/2).
        If the two estimates disagree, the level has changed, and w = 0. A stated level stays as it is.
        """
        old = self.deviation
        old_weight = np.minimum(old.dof, dof / 2) * ~levels_disagree(old.sigma, sigma)
        pooled_sigma = np.sqrt((old_weight * old.sigma**2 + dof * sigma**2) / (old_weight + dof))
        pooled_dof = np.minimum(old_weight + dof, max(MAX_MEASURED_DOF, dof))
        updated = measured & ~self.uses_stated_level
        deviation = NoiseDeviation(
            sigma=np.where(updated, pooled_sigma, old.sigma), dof=np.where(updated, pooled_dof, old.dof)
        )
        return replace(self, deviation=deviation)

    def with_sigma(self, sigma: Array) -> "NoiseEstimate":
        """Set σ without pooling, except where a stated level is in use. Zero stands for no noise.

        The magnitudes are lowered as needed, so that every positive σ counts as more than rounding error.
        """
        has_noise = sigma > 0
        max_magnitude = np.where(has_noise, sigma / RELATIVE_ROUNDING_LEVEL, np.inf)
        old = self.deviation
        deviation = NoiseDeviation(
            sigma=np.where(self.uses_stated_level, old.sigma, sigma), dof=old.dof * has_noise
        )
        return replace(self, deviation=deviation, magnitude=np.minimum(self.magnitude, max_magnitude))

    def classified(self, outputs: Mask, behaviour: Behaviour, levels: Array) -> "NoiseEstimate":
        """Record that these `levels` of the outputs in the mask are noise with this behaviour."""
        has_jumps = behaviour in (Behaviour.JUMP, Behaviour.ROUNDED)
        return replace(
            self,
            has_jumps=np.where(outputs, has_jumps, self.has_jumps),
            is_oscillation=np.where(outputs, behaviour is Behaviour.OSCILLATION, self.is_oscillation),
            classified_levels=np.where(
                outputs, np.fmax(self.classified_levels, levels), self.classified_levels
            ),
            has_rounded_output=self.has_rounded_output or behaviour is Behaviour.ROUNDED,
        )

    def without(self, outputs: Mask) -> "NoiseEstimate":
        """Discard the measured levels of the outputs in the mask, which have turned out not to be noise."""
        kept = ~outputs
        estimate = replace(
            self,
            derivative_levels=self.derivative_levels * kept[:, None],
            is_stochastic=self.is_stochastic & kept,
            has_jumps=self.has_jumps & kept,
            is_oscillation=self.is_oscillation & kept,
            classified_levels=self.classified_levels * kept,
        )
        # Rounding error in another output must not become noise, as a positive σ does in `with_sigma`.
        return estimate.with_sigma(self.deviation.sigma * (kept & self.is_noisy))


def levels_disagree(old: Array, new: Array) -> Mask:
    """Where two estimates of a level differ by more than sampling error explains."""
    return (new > LEVEL_AGREEMENT_FACTOR * old) | (old > LEVEL_AGREEMENT_FACTOR * new)
