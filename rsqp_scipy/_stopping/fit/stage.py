"""The fit as a stage of a run, and the point that it returns."""

from typing import NamedTuple, NoReturn

import numpy as np

from ..._arrays import Array
from ..._oracle.diagnostics import NoiseFound
from ..._oracle.fit.model import Model
from ..._oracle.fit.noise import FittedNoise
from ..._oracle.fit.oracle import FittedOracle
from ..._oracle.fit.start import first_model
from ..._oracle.noise import BOUND
from ..._oracle.oracle import Oracle
from ..._sqp.model_loop import algorithm_1_on_models, model_parts, signed
from ..._sqp.model_step import ModelStep
from ..._sqp.penalty import MARGIN
from ..._sqp.presets import Constants
from ..._sqp.record import FEASIBLE, Logbook
from ..._sqp.scaling import Scaling
from ..._sqp.verdict import Termination
from ..outcome import Outcome, conclude, until_stopped
from .rule import FitRule

BATCH_SHARE = 6  # by default, a batch has one point for so many variables
RESTARTS, RESTART_POINTS = 2, 1000  # at most, and only before the fit has had so many points
MISFIT = 3.0  # the fitted noise over the measured one. On smooth functions it is seldom above 2
WITHIN_NOISE = 2.0  # noise levels by which a row may be over its limit
NEARLY_FEASIBLE = 1e-4  # and the share of its scale, unless its noise shows up close and so is known


class Settings(NamedTuple):
    constants: Constants
    ftol: float | None
    maxiter: int
    batch: int | None


class Fitted(NamedTuple):
    outcome: Outcome
    oracle: FittedOracle  # its `model` is at the point of the outcome, if there is one
    stuck: Array | None = None  # the iterate at a stall, if another method may yet do better
    misfit: bool = False  # whether a success rests on a model that misses its data, as across a kink


def fit_stage(found: NoiseFound, oracle: Oracle, settings: Settings, log: Logbook) -> Fitted:
    fitted, rule = FittedOracle(oracle, FittedNoise(oracle.levels, found.rough)), None

    def stage() -> NoReturn:
        nonlocal rule
        fitted.reset_window()
        if rule is None or rule.step is None:
            model = first_model(fitted, found.point)
        else:
            model = best_model(fitted, rule.step, rule.scaling)
        parts, batch = model_parts(model, settings.constants), max(found.point.x.size // BATCH_SHARE, 1)
        rule = FitRule(fitted, parts, model, settings.ftol, settings.batch or batch)
        algorithm_1_on_models(model, fitted, parts, rule, log, settings.maxiter)

    for _ in range(1 + RESTARTS):  # where differences cannot take over, a stall restarts the fit
        stop = until_stopped(stage)
        stalled = stop.termination is Termination.STALLED
        if not (stalled and fitted.often_wrong and fitted.sampled < RESTART_POINTS):
            break
    if rule is None or rule.step is None or fitted.model is None or log.merit is None:
        return Fitted(conclude(stop, log, oracle.noise), fitted)
    stuck = fitted.model.frame.x if stalled and rule.may_hand_over else None
    model = fitted.model if stop.success else best_model(fitted, rule.step, rule.scaling)
    noise = fitted.noise.evident(model.fit)
    oracle.adopt_noise(BOUND * noise, fitted.noise.rounded or bool(fitted.noise.rough[noise > 0].any()))
    log.write(model.iterate, signed(model, rule.step.multipliers), log.merit)
    outcome = Outcome(stop, log.records[-1], log.nit, log.hessian_skips)
    weights = model.gather(np.abs(np.append(1.0, rule.step.multipliers) * model.sign)) * fitted.noise.rough
    missed, measured = (
        np.linalg.norm(weights * sigma) for sigma in (model.fit.sigma, fitted.noise.level.sigma)
    )
    misfit = stop.success and rule.may_hand_over and bool(missed > MISFIT * measured)
    return Fitted(outcome, fitted, stuck, misfit)


def best_model(oracle: FittedOracle, step: ModelStep, scaling: Scaling) -> Model:
    """The model at the best site that is feasible within the noise, or at the iterate if none is.

    The fit speaks for the sites in it, so that a lucky sample does not win. Nor does a gain within the noise.
    """
    model, sites = oracle.model, oracle.sites
    assert model is not None
    index = (~sites.outlier).nonzero()[0]
    values = np.array([oracle.oracle.rows.values(sites.x[k], sites.values[k]) for k in index])
    fitted = np.isin(index, oracle.window)
    smoothed = model.at(model.frame.steps(sites.x[index[fitted]]))
    values[fitted] += np.clip(smoothed - values[fitted], -model.noise, model.noise)
    share = np.where(oracle.noise.rough[model.source[1:]] | (model.sign[1:] == 0), FEASIBLE, NEARLY_FEASIBLE)
    feasible = (values[:, 1:] <= WITHIN_NOISE * model.noise[1:] + share * scaling.rows).all(axis=1)
    if not feasible.any():
        return model
    multipliers = step.multipliers * (not step.relaxation)
    merit = values[:, 0] + MARGIN * np.maximum(values[:, 1:], 0) @ multipliers
    merit[(sites.x[index] == model.frame.x).all(axis=1)] -= model.noise[0] + multipliers @ model.noise[1:]
    best = index[np.where(feasible, merit, np.inf).argmin()]
    if np.array_equal(sites.x[best], model.frame.x):
        return model
    return oracle.fit(oracle.oracle.point(sites.x[best], sites.values[best]))
