"""The fit as a stage of a run, and the point that it vouches for."""

import numpy as np
from scipy.special import ndtri

from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from ..._sqp.history import FEASIBILITY_TOLERANCE, LOOSE_FEASIBILITY_TOLERANCE, IterationHistory
from ..._sqp.presets import Settings
from ..._sqp.scaling import Scaling
from ..._sqp.status import Criterion, Stop, Termination
from ..._termination.criteria import TerminationTest
from .builder import SurrogateBuilder
from .initial_model import initial_model
from .loop import algorithm_1_on_surrogates
from .model import SurrogateModel
from .noise_levels import confirmed_sigma
from .rule import SurrogateRule
from .subproblem import NOISE_EXPLAINED_VIOLATION, SurrogateStep
from .trust_region import surrogate_components

BATCH_SHARE = 6  # by default, a batch has one point for so many variables
RESTARTS = 2  # after a stall among failed runs, where differences cannot take over
MISFIT = 3.0  # the fitted noise over the measured one. On smooth functions it is seldom above 2
# A violation within the noise costs so many times its multiplier, or this share of f's scale over its own.
CAUTION, LEAST_PRICE = 10, 0.3


class SurrogateStage:
    def __init__(
        self,
        samples: NoisyProblem,
        oracle: DerivativeOracle,
        judge: TerminationTest,
        log: IterationHistory,
        settings: Settings,
    ) -> None:
        self._samples, self._derivatives, self._judge, self._log = samples, oracle, judge, log
        self._levels, self._settings = samples.noise_estimator, settings
        self.builder: SurrogateBuilder | None = None  # its model is at the fit's last word

    def run(self, start: Point | Iterate) -> Stop:
        """At a stall, `Stop.at` is where another method may yet do better."""
        settings, samples = self._settings, self._samples
        self.builder = oracle = SurrogateBuilder(
            samples, self._derivatives, ndtri(settings.confidence or 0.5)
        )
        stop = self._attempt(oracle, initial_model(samples, oracle, start))
        for _ in range(RESTARTS):
            if stop.termination is Termination.STALLED and oracle.has_frequent_outliers:
                oracle.reset_window()
                stop = self._attempt(oracle, oracle.model)
        return stop

    def _attempt(self, oracle: SurrogateBuilder, model: SurrogateModel) -> Stop:
        samples, settings = self._samples, self._settings
        parts = surrogate_components(model, settings.parameters, samples.functions.check_time)
        batch = settings.batch or max(model.coordinates.x.size // BATCH_SHARE, 1)
        rule = SurrogateRule(self._judge, samples, self._derivatives, oracle, parts, model, batch)
        stop = Stop(Termination.STALLED)
        try:
            stop = algorithm_1_on_surrogates(model, oracle, parts, rule, self._log)
            last = oracle.model
            # Heavy noise defeats differences, and so do failed runs that return plausible values.
            light = not (oracle.noise_dominates or oracle.has_frequent_outliers)
            if stop.success and light and rule.step and self._misfits(last, rule.step):
                stop = stop._replace(criterion=Criterion.KINK)
        finally:  # a budget that runs out gets the fit's best point too
            if rule.step is not None:
                self._vouch(oracle, rule.step, parts.scaling, stop.success)
        hand_over = light or not self._derivatives.noisy or (rule.step and rule.step.relaxation)
        return (
            stop._replace(restart_point=last.iterate)
            if stop.termination is Termination.STALLED and hand_over
            else stop
        )

    def _vouch(
        self, oracle: SurrogateBuilder, step: SurrogateStep, scaling: Scaling, at_iterate: bool
    ) -> None:
        """Record the best point and the noise levels, for the stages that follow."""
        model = oracle.model if at_iterate else self._best_model(oracle, step, scaling)
        self._levels.replace(confirmed_sigma(self._levels, model.regression))
        self._derivatives.sync_with_noise_estimate()
        self._log.prefer_iterate(model.iterate, model.domain.merge_equality_multipliers(step.multipliers))

    def _misfits(self, model: SurrogateModel, step: SurrogateStep) -> bool:
        """Whether the model misses its data by far more than the noise, as it does across a kink."""
        weights = (
            model.weights_on_outputs(np.abs(np.append(1.0, step.multipliers) * model.sign))
            * self._levels.is_stochastic
        )
        fitted, measured = model.regression.sigma, self._levels.deviation.sigma
        return bool(np.linalg.norm(weights * fitted) > MISFIT * np.linalg.norm(weights * measured))

    def _best_model(self, oracle: SurrogateBuilder, step: SurrogateStep, scaling: Scaling) -> SurrogateModel:
        """The model at the best site that is feasible within the noise, or at the iterate if none is.

        The fit speaks for the sites in it, so that neither a lucky sample nor a gain within the noise wins.
        """
        model, sites, samples = oracle.model, oracle.sample_set, self._samples
        index = (~sites.is_outlier).nonzero()[0]
        values = samples.constraint_map.values_at_points(sites.x[index], sites.values[index]) + model.margins
        fitted = np.isin(index, oracle.window)
        smoothed = model.value_at(model.coordinates.to_steps(sites.x[index[fitted]]))
        values[fitted] += np.clip(smoothed - values[fitted], -model.noise, model.noise)
        # Noise that does not show up close may not be known yet.
        share = np.where(
            self._levels.is_stochastic[model.output_index[1:]] | (model.sign[1:] == 0),
            FEASIBILITY_TOLERANCE,
            LOOSE_FEASIBILITY_TOLERANCE,
        )
        feasible = (
            values[:, 1:] <= NOISE_EXPLAINED_VIOLATION * model.noise[1:] + share * scaling.constraint_scale
        ).all(axis=1)
        if not feasible.any():
            return model
        multipliers = step.multipliers * (not step.relaxation)
        prices = np.maximum(multipliers, LEAST_PRICE * scaling.objective_scale / scaling.constraint_scale)
        merit = values[:, 0] + CAUTION * np.maximum(values[:, 1:], 0) @ prices
        merit[(sites.x[index] == model.coordinates.x).all(axis=1)] -= (
            model.noise[0] + multipliers @ model.noise[1:]
        )
        best = index[np.where(feasible, merit, np.inf).argmin()]
        if np.array_equal(sites.x[best], model.coordinates.x):
            return model
        return oracle.fit(samples.make_point(sites.x[best], sites.values[best]))
