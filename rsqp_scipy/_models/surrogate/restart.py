"""Returns to an earlier point, for a fit that has strayed to where its steps teach it nothing."""

import numpy as np

from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Point
from .builder import SurrogateBuilder
from .model import SurrogateModel
from .subproblem import SurrogateStep
from .trust_region import INITIAL_RADIUS, Prediction, TrustRegion

BLOCKED_STEPS = 3  # short steps in a row that cannot meet the rows call for one
DRIFT = 1.5  # and so does a rise of so many noise bands, which no luck explains
RETURNS = 4  # the most of them. Each halves the first radius again


class RestartPolicy:
    def __init__(
        self, samples: NoisyProblem, oracle: SurrogateBuilder, region: TrustRegion, first: SurrogateModel
    ) -> None:
        self._samples, self._oracle, self._region = samples, oracle, region
        self._returns = self._blocked = 0
        self._lowest = np.inf, first  # of the feasible iterates, by sample and fit alike

    def stepped(self, step: SurrogateStep) -> None:
        self._blocked = (
            self._blocked + 1 if step.relaxation and self._region.radius < INITIAL_RADIUS / 2 else 0
        )

    def model(self, model: SurrogateModel, prediction: Prediction) -> SurrogateModel | None:
        """The model at the point to return to, if there is a reason to."""
        oracle, point = self._oracle, None
        lost = bool(len(oracle.failed_points)) and not oracle.is_sample_point(
            model.coordinates.x
        )  # it has proved to be clipped
        if lost or (
            self._blocked > BLOCKED_STEPS + model.coordinates.x.size // 3 and self._returns < RETURNS
        ):
            point, self._blocked = self._least_violated(model, lost), 0
        elif prediction.feasible and self._returns < RETURNS:
            point = self._before_drift(model, prediction.epsilon_r)
        if point is None:
            return None
        self._returns += 1
        oracle.reset_window()  # far points have flattened the fit
        self._region.restart(INITIAL_RADIUS / 2 ** min(self._returns, RETURNS))
        return oracle.move(model, oracle.accept(point), self._region.radius)

    def _least_violated(self, model: SurrogateModel, lost: bool) -> Point | None:
        """Of the sites at which the worst row is not nearly as bad as here, where it may have gone flat."""
        sites = self._oracle.sample_set
        c = self._samples.constraint_map.values_at_points(sites.x, sites.values)[:, 1:] - model.noise[1:]
        # Scales that were taken here may be those of the flat rows, so each row counts by its own range.
        c = np.maximum(c, 0) / (np.ptp(c, axis=0) + 1e-300)
        here = c[np.abs(model.coordinates.to_steps(sites.x)).max(axis=1).argmin()]
        stuck = False if lost else c[:, here.argmax()] > here.max() / 2
        violation = np.where(sites.is_outlier | stuck, np.inf, c.max(axis=1, initial=0.0))
        k = np.lexsort((sites.values[:, 0], violation))[0]
        return self._samples.make_point(sites.x[k], sites.values[k]) if violation[k] < np.inf else None

    def _before_drift(self, model: SurrogateModel, band: float) -> Point | None:
        """Steps that each rise within heavy noise can add up. Then this is the lowest iterate."""
        (low, high), (least, lowest) = sorted((model.iterate.f, model.value[0])), self._lowest
        if self._oracle.sample_set.count_at(model.coordinates.x) > 1:  # a mean needs no fit to confirm it
            low = high = model.iterate.f
        if high < least or (low == high and np.array_equal(model.coordinates.x, lowest.coordinates.x)):
            self._lowest = high, model
        elif self._oracle.noise_has_dominated and low > least + DRIFT * band:
            return self._samples.make_point(lowest.coordinates.x, lowest.iterate.outputs)
        return None
