"""What a run tries when it pauses. A remedy returns an iterate, or None if it changes nothing."""

import numpy as np

from ..._arrays import Array
from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate
from ..._sqp.merit import Merit
from ..._sqp.presets import Components
from .diagnostics import Diagnostics
from .progress import Progress

RESTARTS = 5  # of H, at most
GAIN = 4  # in noise levels of φ, beyond the tolerance: what a restart must gain to earn another
PERTURBATION = 0.3  # in typical sizes: enough to leave a saddle of v
# The most returns to the least violated point. Each time, the first trials shrink by this factor.
RETURNS, RETURN_REACH = 4, 0.3


class Recovery:
    """`weights` are the oracle's, for the rows."""

    def __init__(
        self,
        samples: NoisyProblem,
        oracle: DerivativeOracle,
        diagnostics: Diagnostics,
        parts: Components,
        progress: Progress,
    ) -> None:
        self._samples = samples
        self._oracle = oracle
        self._diagnostics = diagnostics
        self._progress = progress
        self._scaling, self._hessian, self._subproblems, _, self._search = parts
        self._restarts: list[Iterate] = []
        self._returns, self._perturbed = 0, False

    def remeasure(self, iterate: Iterate, weights: Array, doubted: bool) -> Iterate | None:
        """Measure the noise again, and check the supplied derivatives."""
        oracle = self._oracle
        known = oracle.noisy, len(oracle.wrong_derivatives)
        if not self._diagnostics.reassess(iterate, doubted) or self._diagnostics.noisy_at:
            return None
        new = oracle.differentiate(iterate, weights)
        return (
            new
            if known == (oracle.noisy, len(oracle.wrong_derivatives)) or oracle.uses_conjugate
            else self._reset_all(new, weights)
        )

    def sharpen(self, iterate: Iterate, weights: Array) -> Iterate | None:
        """The next better source of derivatives."""
        oracle = self._oracle
        if oracle.differenced_adapters and not (
            oracle.noisy or oracle.uses_conjugate or oracle.domain.linear.size
        ):
            oracle.use_conjugate(lambda: self._hessian.inverse_factor)
            return oracle.differentiate(iterate, weights)
        if oracle.can_use_central:
            oracle.use_central(True)
            return oracle.differentiate(iterate, weights)
        if oracle.can_replace_noisy:
            oracle.replace_noisy()
            return self._reset_all(oracle.differentiate(iterate, weights), weights)
        return None

    def restart(self, iterate: Iterate, weights: Array, merit: Merit, threshold: float) -> Iterate | None:
        """A fresh H deserves a try, unless the last one gained no more than the noise."""
        gained = merit(self._restarts[-1]) - merit(iterate) if self._restarts else np.inf
        if len(self._restarts) >= RESTARTS or not gained > GAIN * merit(iterate.noise) + threshold:
            return None
        self._restarts.append(iterate)
        return self.reset_hessian(iterate, weights)

    def relocate(self, iterate: Iterate, weights: Array, merit: Merit) -> Iterate | None:
        """Where the violation will not fall, go back to the least violated point, and on in shorter steps.

        Without a better point, move away once: v may be at a saddle, as where a gradient is 0.
        """
        best, new = self._progress.least_violated, None
        better = merit.violation(best.c) < merit.violation(iterate.c - 2 * iterate.noise.c) / 2
        if better and self._returns < RETURNS:
            self._returns += 1
            self._search.shrink_max_step(RETURN_REACH)
            new = self._oracle.differentiate(best, weights)
        elif not self._perturbed:
            self._perturbed, (x,) = (
                True,
                self._samples.random_line(iterate.x).points(PERTURBATION, np.ones(1)),
            )
            new = self._oracle.iterate_at(x, weights)
        if new is None:
            return None
        self._progress.reset_references(new)
        self._restarts.clear()
        return self._reset_all(new, weights)

    def reset_hessian(self, iterate: Iterate, weights: Array | None) -> Iterate:
        self._subproblems.restart(iterate, self._oracle.hessian_diagonal(weights))
        return iterate

    def _reset_all(self, iterate: Iterate, weights: Array) -> Iterate:
        """Also drop the scales that came from the old derivatives."""
        self._scaling.update(None, iterate)
        return self.reset_hessian(iterate, weights)
