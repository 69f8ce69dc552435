"""The noise levels in force."""

from collections.abc import Callable, Sequence

import numpy as np

from .._arrays import EPS, Array, Mask
from .._evaluation.functions import Functions
from . import noise

FAR_TOO_SMALL = 10.0  # a measured level must be this many times the stated one to overrule it
CHANGED = 4.0  # two estimates of one level seldom differ by this factor
NEGLIGIBLE = 300 * EPS  # noise below this share of a row's magnitude is ordinary rounding
CHUNK = 4096  # entries of a Jacobian that are fitted at a time: a fit takes several copies of its data
LONGEST_LINE = 0.5  # in typical sizes, for rows that look flat
WIDEST_START = 6 * noise.SPAN  # an estimate begins at the span that the last one needed, up to this
ROUGH_SPAN = noise.SPAN / 36  # or at this one, if the noise is rough
ROUGH_SHARE = 0.03  # noise is rough if this share of its level shows at a tiny spacing
STILL_ROUGH = 30  # and counts as rough until its level has grown by this factor
MAGNITUDE_CAP = 1e4  # a row's remembered magnitude is at most this many times its values on the line
LEAST_DERIVATIVE_NOISE = 1e-9  # as a share of the entry: less is ignored

Screen = Callable[[Array, Array], Array]  # from points and F there, F with NaN for the runs that have failed


class Levels:
    """Bounds on the noise of each row of F and of each entry of its supplied derivatives.

    In the stated levels, NaN stands for "estimate it".
    """

    def __init__(self, functions: Functions, values: Array, derivatives: Array) -> None:
        self.functions = functions
        self.stated, self.stated_derivatives = values, derivatives
        self.values = np.fmax(values, 0.0)
        self.derivatives = np.fmax(derivatives, 0.0)[:, None]  # (rows, 1), or (rows, n) once measured
        self.noisy = self.values > 0  # the rows with more noise than rounding explains
        self._rough: Array = np.zeros(functions.rows)  # the levels at which the noise showed at any spacing
        self.understated: dict[tuple[int, bool], tuple[float, float]] = {}  # (adapter, is its derivative)
        self.magnitude = np.zeros(functions.rows)  # the largest seen, as terms that large may cancel later
        self.reach = self._span = noise.SPAN  # what the last estimate needed, and where the next begins

    def note_magnitude(self, magnitude: Array) -> None:
        self.magnitude = np.maximum(self.magnitude, magnitude)

    def measure(self, line: noise.Line, values: Array, supplied: Sequence[int], screen: Screen) -> bool:
        """Estimate the levels on a line, and return whether they changed enough to matter."""
        functions = self.functions
        jacobians: list[Array] = []
        nearby = np.abs(values)

        def sample(span: float, nodes: Array, rows: Mask) -> Array:
            table, new = np.empty((nodes.size, functions.rows)), np.ones(nodes.size, dtype=bool)
            if span == noise.SPAN and nodes is noise.NODES and not supplied:
                for k, known in line.known.items():
                    table[k], new[k] = known, False
            points, wanted = line.points(span, nodes[new]), () if jacobians else supplied
            found, derivatives = functions.sample(points, functions.owners(rows), wanted)
            table[new] = screen(points, found)
            jacobians.extend(derivatives)
            # A value far off the others' curve is a jump if its twin agrees, and a failed run if not.
            for k, row, miss in noise.strays(nodes, np.where(rows, table, 0.0)):
                twin = functions.values(line.points(span, nodes[[k]] * noise.TWIN), functions.owners(rows))[0]
                if abs(twin[row] - table[k, row]) > abs(miss) / 2:
                    functions.discard(line.points(span, nodes[[k]]))
                    table[k] = np.nan
            np.fmax(nearby, np.median(np.abs(table), axis=0), out=nearby)
            return table

        # A flat row is not followed far, where the other rows of its function might fail.
        longest = np.minimum(line.longest, np.where(np.arange(functions.rows) == 0, np.inf, LONGEST_LINE))
        found, self.reach = noise.estimate(sample, values, self._span, longest)
        self._span = min(self.reach, WIDEST_START)
        # The values at a remote start must not make real noise pass for rounding.
        self.magnitude = np.clip(self.magnitude, nearby, MAGNITUDE_CAP * np.where(nearby > 0, nearby, np.inf))
        old, was_noisy = self.values, self.noisy
        self.values = self._merge(old, found, self.stated, False)
        self.noisy = (self.values > NEGLIGIBLE * self.magnitude) | (self.stated > 0)
        if self.noisy.any() and (line.fine_noise > ROUGH_SHARE * self.values)[self.noisy].all():
            # The noise shows at any spacing, and a short line follows a varying level best.
            self._rough, self._span = self.values, ROUGH_SPAN
        changed = _differ(old, self.values)[self.noisy | was_noisy].any()
        if supplied:
            changed |= self._measure_derivatives(jacobians)
        return bool(changed)

    @property
    def rough(self) -> bool:
        """Whether noise of about the present level is known to show at any spacing."""
        return bool((self.noisy & (self.values < STILL_ROUGH * self._rough)).any())

    def forget(self) -> None:
        self.values, self.derivatives = np.zeros_like(self.values), np.zeros_like(self.derivatives)
        self.noisy = self.values > 0
        self.understated.clear()

    def replace(self, found: Array, rough: bool) -> None:
        """Take levels that were found otherwise, and are zero for mere rounding."""
        self.values = self._merge(found, found, self.stated, False)
        self.noisy, self._rough = self.values > 0, self.values * rough

    def _measure_derivatives(self, jacobians: list[Array]) -> bool:
        finite = np.array([np.isfinite(jacobian).all() for jacobian in jacobians])
        if finite.sum() < noise.POINTS - 2:
            return False
        entries = [jacobian.ravel() for jacobian, usable in zip(jacobians, finite) if usable]
        found: Array = np.zeros(entries[0].size)
        for start in range(0, found.size, CHUNK):
            table = np.array([entry[start : start + CHUNK] for entry in entries])
            sigma, shown = noise.deviation(noise.NODES[finite], table)
            # An entry that only looks noisy beside its own smooth change is left alone: a narrower line would
            # cost as many derivative calls again.
            shown &= sigma > LEAST_DERIVATIVE_NOISE * np.abs(table).max(axis=0)
            found[start : start + CHUNK] = np.where(shown, noise.BOUND * sigma, 0.0)
        old, found = self.derivatives, found.reshape(jacobians[0].shape)
        self.derivatives = self._merge(old, found, self.stated_derivatives[:, None], True)
        return bool(_differ(old.max(axis=1, initial=0.0), self.derivatives.max(axis=1, initial=0.0)).any())

    def _merge(self, old: Array, found: Array, stated: Array, derivative: bool) -> Array:
        """Pool estimates that agree, and take the new one otherwise. A stated level stands unless refuted."""
        merged = np.where(_differ(old, found), found, np.hypot(old, found) / 2**0.5)
        merged = np.where(np.isnan(found), old, merged)
        floor = 0.0 if derivative else NEGLIGIBLE * self.magnitude
        refuted = (merged > FAR_TOO_SMALL * stated) & (merged > floor)
        for i in self.functions.owners(refuted):
            block = self.functions.slices[i]
            self.understated[i, derivative] = (float(np.nanmin(stated[block])), merged[block].max())
        return np.where(refuted | ~(stated > 0), merged, stated)


def _differ(old: Array, new: Array) -> Mask:
    return (new > CHANGED * old) | (old > CHANGED * new)
