"""A look along the directions that a run never tried, where a KKT point may be a saddle or a maximum.

Gradients keep every symmetry of the start. So a variable without slope stays where it is, and variables that
are alike and start equal stay equal. Values of the Lagrangian along those directions show their curvature.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._arrays import EPS, Array, Indices, Mask, every
from .._oracle.noise import rounding_unit
from .._oracle.points import Iterate, Point
from .._sqp.step import Step
from .optimality import Gap, Optimality

SAME = 1e-4  # in typical sizes: what the errors of differences leave of a symmetry
RADIUS, NOISY_RADIUS = 0.05, 0.3  # of the look
WIDER = 0.05 * 2.0 ** np.arange(7)  # the radii that follow along a variable that has changed nothing
AXES, FEW_AXES = 12, 6  # the most directions that are tried alone
PAIRED = 5  # and in pairs: the flattest of those
DEPENDENT = 1e-6  # the relative singular value below which binding rows add nothing to the others
LEAST_LENGTH = 0.01  # a unit direction is dropped if no more of it runs along those rows


class Unexplored:
    """Directions are in typical sizes, and run along the rows and bounds that hold the iterate."""

    def __init__(self, tests: Optimality, iterate: Iterate, step: Step, gap: Gap) -> None:
        self.oracle, self.iterate, self.multipliers, self.gap = tests.oracle, iterate, step.multipliers, gap
        self.tests, self.radius = tests, NOISY_RADIUS if iterate.noisy else RADIUS
        self.residual = iterate.g + step.multipliers.dot(iterate.J)
        self.error = np.zeros(iterate.x.size) if gap.error is None else gap.error
        self._least = SAME * tests.scaling.objective  # a weaker force holds nothing
        self._descent: Point | None = None

    def descent(self) -> Point | None:
        """A point nearby at which the Lagrangian is lower than a minimum allows."""
        iterate, oracle = self.iterate, self.oracle
        unmoved = np.abs(iterate.x - oracle.functions.x0) <= SAME * iterate.size
        blind = np.asarray(~iterate.jacobian.any(axis=0)) & bool(oracle.differenced)  # on a step, or unused
        free = (np.abs(self.residual) - 2 * self.error) * iterate.size <= self._least
        free |= ~self._on_bound(SAME).any(axis=0)
        if (D := self._directions((unmoved | blind) & free, self._ties(free & ~unmoved), free)).size:
            for _ in self._trials(D, every(unmoved), blind):
                if self._descent is not None:
                    break
        return self._descent

    def _trials(self, D: Array, still: bool, blind: Mask) -> Iterator[float]:
        """All directions at once, each alone, the worst combination by their pairs, and then further out."""
        oracle, rng, x0 = self.oracle, self.oracle.rng, self.oracle.functions.x0
        yield (change := self._try(mixed := _unit(rng.uniform(0.5, 1, len(D)) @ D)))
        if change == 0 and not self.iterate.g.any():  # a plateau has a stage of its own
            return
        if still and x0.size > PAIRED and not rounding_unit(x0).all(where=x0 != 0):
            return  # a start with all its digits is an earlier answer
        if still:  # x³ falls on one side only
            yield self._try(-mixed, turn=False)
        thorough = still or bool(oracle.differenced)  # else a few calls are a large share of the run
        if len(D) > 1 and (still or abs(change) > self.gap.threshold):
            chosen, alone = D[rng.permutation(len(D))[: AXES if thorough else FEW_AXES]], []
            for d in chosen:
                alone.append(self._try(d))
                yield alone[-1]
            paired = np.argsort(alone)[: min(PAIRED * thorough, np.isfinite(alone).sum())]
            H = np.diag(np.array(alone)[paired])
            for (i, a), (j, b) in combinations(enumerate(chosen[paired]), 2):
                H[i, j] = H[j, i] = (self._try(a + b) - H[i, i] - H[j, j]) / 2
                yield H[i, j]
            if (
                len(H) > 1
                and (least := np.linalg.eigh(np.nan_to_num(H, posinf=0)))[0][0] < -self.gap.threshold
            ):
                yield self._try(_unit(least[1][:, 0] @ chosen[paired]))
        for j in rng.permutation(blind.nonzero()[0])[:AXES]:
            for side in np.outer((1, -1), np.arange(x0.size) == j):
                for radius in WIDER:
                    yield (change := self._try(side * (radius / self.radius), turn=False))
                    if change != 0:
                        break

    def _ties(self, candidates: Mask) -> list[Indices]:
        """The groups of variables that started equal and still are."""
        x, x0, index = self.iterate.x, self.oracle.functions.x0, candidates.nonzero()[0]
        index = index[np.lexsort((x[index], x0[index]))]
        apart = (np.diff(x0[index]) != 0) | (np.diff(x[index]) > SAME * self.iterate.size[index[1:]])
        if every(apart):
            return []
        return [group for group in np.split(index, apart.nonzero()[0] + 1) if group.size > 1]

    def _directions(self, unmoved: Mask, ties: list[Indices], free: Mask) -> Array:
        iterate, count = self.iterate, np.count_nonzero(unmoved)
        D = np.zeros((count + len(ties), iterate.x.size))
        if not D.size:
            return D
        D[np.arange(count), unmoved] = np.where(self._on_bound(self.radius)[1], -1.0, 1.0)[unmoved]
        for d, group in zip(D[count:], ties):
            d[group] = _unit((draw := self.oracle.rng.normal(size=group.size)) - draw.mean())
        normals = (iterate.J * iterate.size * free)[self._binding()]
        if (normals := normals[normals.any(axis=1)]).size:
            _, values, basis = np.linalg.svd(normals / np.abs(normals).max(axis=1)[:, None], False)
            basis = basis[values > DEPENDENT * values[0]]
            D -= D @ basis.T @ basis
        lengths = np.abs(D).max(axis=1)
        return D[lengths > LEAST_LENGTH] / lengths[lengths > LEAST_LENGTH, None]

    def _try(self, d: Array, turn: bool = True) -> float:
        """The change of L beyond its slope. With `turn`, d is reversed if it has more room that way."""
        oracle, iterate, x, binding = self.oracle, self.iterate, self.iterate.x, self._binding()
        allowed = np.maximum(iterate.c, 0) + self.tests.row_tolerance(iterate)
        wanted = x + np.outer((1, -1)[: 1 + turn], self.radius * d * iterate.size)
        points = oracle.inside(x, wanted)
        crossing = ((iterate.c + (points - x) @ iterate.J.T > allowed) & ~binding).any(axis=1)
        lost = np.abs((points - wanted) / iterate.size).sum(axis=1) + self.radius * crossing
        if not (move := points[int(lost[-1] < lost[0] - SAME)] - x).any():
            return np.inf
        point = oracle.evaluate(points[int(lost[-1] < lost[0] - SAME)], iterate)
        change = point.f - iterate.f + float(self.multipliers.dot(point.c - iterate.c))
        if change == 0 or np.isnan(change):
            return np.inf if change else 0.0
        curved = change - float(self.residual.dot(move))
        doubt = self.gap.threshold + 2 * float(self.error.dot(np.abs(move))) + 100 * EPS * abs(iterate.f)
        # A binding row may bend away, but by much only if its gradient, and so its multiplier, means nothing.
        allowed += binding * self.radius * np.abs(iterate.J).dot(iterate.size)
        if max(change, curved) < -doubt and every(point.c <= allowed):
            self._descent = oracle.accept(point, iterate)
        return curved

    def _binding(self) -> Mask:
        domain = self.oracle.domain
        binding = np.abs(self.multipliers) * self.tests.scaling.scales[1:] > self._least
        binding[: domain.equalities] = binding[domain.distinct :] = True
        return binding

    def _on_bound(self, distance: float) -> Mask:
        """The lower bounds and the upper ones that are within so many typical sizes."""
        x, domain = self.iterate.x, self.oracle.domain
        return np.array((x - domain.lower, domain.upper - x)) <= distance * self.iterate.size


def _unit(d: Array) -> Array:
    return d / max(np.abs(d).max(), EPS)
