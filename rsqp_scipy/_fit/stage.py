"""The fit as a stage of a run, and the point that it vouches for."""

import numpy as np
from scipy.special import ndtri

from .._derivatives.oracle import Oracle
from .._judge.judge import Judge
from .._samples.points import Iterate, Point
from .._samples.samples import Samples
from .._sqp.presets import Settings
from .._sqp.record import FEASIBLE, NEARLY_FEASIBLE, Logbook
from .._sqp.scaling import Scaling
from .._sqp.verdict import KINK, Stop, Termination
from .loop import algorithm_1_on_models
from .model import Model
from .noise import evident
from .oracle import FittedOracle
from .rule import FitRule
from .start import first_model
from .step import WITHIN_NOISE, ModelStep
from .trust_region import model_parts

BATCH_SHARE = 6  # by default, a batch has one point for so many variables
RESTARTS = 2  # after a stall among failed runs, where differences cannot take over
MISFIT = 3.0  # the fitted noise over the measured one. On smooth functions it is seldom above 2
# A violation within the noise costs so many times its multiplier, or this share of f's scale over its own.
CAUTION, LEAST_PRICE = 10, 0.3


class Fit:
    def __init__(
        self, samples: Samples, oracle: Oracle, judge: Judge, log: Logbook, settings: Settings
    ) -> None:
        self._samples, self._derivatives, self._judge, self._log = samples, oracle, judge, log
        self._levels, self._settings = samples.levels, settings
        self.oracle: FittedOracle | None = None  # its model is at the fit's last word

    def run(self, start: Point | Iterate) -> Stop:
        """At a stall, `Stop.at` is where another method may yet do better."""
        settings, samples = self._settings, self._samples
        self.oracle = oracle = FittedOracle(samples, self._derivatives, ndtri(settings.confidence or 0.5))
        stop = self._attempt(oracle, first_model(samples, oracle, start))
        for _ in range(RESTARTS):
            if stop.termination is Termination.STALLED and oracle.often_wrong:
                oracle.reset_window()
                stop = self._attempt(oracle, oracle.model)
        return stop

    def _attempt(self, oracle: FittedOracle, model: Model) -> Stop:
        samples, settings = self._samples, self._settings
        parts = model_parts(model, settings.constants, samples.functions.check_time)
        batch = settings.batch or max(model.frame.x.size // BATCH_SHARE, 1)
        rule = FitRule(self._judge, samples, self._derivatives, oracle, parts, model, batch)
        stop = Stop(Termination.STALLED)
        try:
            stop = algorithm_1_on_models(model, oracle, parts, rule, self._log)
            last = oracle.model
            # Heavy noise defeats differences, and so do failed runs that return plausible values.
            light = not (oracle.heavy or oracle.often_wrong)
            if stop.success and light and rule.step and self._misfits(last, rule.step):
                stop = stop._replace(measure=KINK)
        finally:  # a budget that runs out gets the fit's best point too
            if rule.step is not None:
                self._vouch(oracle, rule.step, parts.scaling, stop.success)
        hand_over = light or not self._derivatives.noisy or (rule.step and rule.step.relaxation)
        return (
            stop._replace(at=last.iterate) if stop.termination is Termination.STALLED and hand_over else stop
        )

    def _vouch(self, oracle: FittedOracle, step: ModelStep, scaling: Scaling, at_iterate: bool) -> None:
        """Record the best point and the noise levels, for the stages that follow."""
        model = oracle.model if at_iterate else self._best_model(oracle, step, scaling)
        self._levels.replace(evident(self._levels, model.fit))
        self._derivatives.follow_levels()
        self._log.vouch(model.iterate, model.domain.signed(step.multipliers))

    def _misfits(self, model: Model, step: ModelStep) -> bool:
        """Whether the model misses its data by far more than the noise, as it does across a kink."""
        weights = model.gather(np.abs(np.append(1.0, step.multipliers) * model.sign)) * self._levels.rough
        fitted, measured = model.fit.sigma, self._levels.level.sigma
        return bool(np.linalg.norm(weights * fitted) > MISFIT * np.linalg.norm(weights * measured))

    def _best_model(self, oracle: FittedOracle, step: ModelStep, scaling: Scaling) -> Model:
        """The model at the best site that is feasible within the noise, or at the iterate if none is.

        The fit speaks for the sites in it, so that neither a lucky sample nor a gain within the noise wins.
        """
        model, sites, samples = oracle.model, oracle.sites, self._samples
        index = (~sites.outlier).nonzero()[0]
        values = samples.rows.table(sites.x[index], sites.values[index]) + model.margins
        fitted = np.isin(index, oracle.window)
        smoothed = model.at(model.frame.steps(sites.x[index[fitted]]))
        values[fitted] += np.clip(smoothed - values[fitted], -model.noise, model.noise)
        # Noise that does not show up close may not be known yet.
        share = np.where(
            self._levels.rough[model.source[1:]] | (model.sign[1:] == 0), FEASIBLE, NEARLY_FEASIBLE
        )
        feasible = (values[:, 1:] <= WITHIN_NOISE * model.noise[1:] + share * scaling.rows).all(axis=1)
        if not feasible.any():
            return model
        multipliers = step.multipliers * (not step.relaxation)
        prices = np.maximum(multipliers, LEAST_PRICE * scaling.objective / scaling.rows)
        merit = values[:, 0] + CAUTION * np.maximum(values[:, 1:], 0) @ prices
        merit[(sites.x[index] == model.frame.x).all(axis=1)] -= model.noise[0] + multipliers @ model.noise[1:]
        best = index[np.where(feasible, merit, np.inf).argmin()]
        if np.array_equal(sites.x[best], model.frame.x):
            return model
        return oracle.fit(samples.point(sites.x[best], sites.values[best]))
