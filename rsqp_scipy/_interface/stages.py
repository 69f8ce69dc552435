"""Puts the layers together. A run is a sequence of stages that share one logbook."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._accuracy.errors import Errors
from .._accuracy.stage import Request, accuracy_stage
from .._bundle.stage import along_kinks, along_noisy_kinks
from .._oracle.diagnostics import Diagnostics, NoiseFound
from .._oracle.levels import Levels
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Summary
from .._oracle.rows import Rows
from .._sqp.loop import algorithm_1
from .._sqp.presets import PRESETS, Constants
from .._sqp.record import Logbook, Record
from .._sqp.verdict import Termination
from .._stopping.fit.stage import Settings, fit_stage
from .._stopping.outcome import PAPER_WINDOW, Outcome, best_feasible, conclude, leave_at_answer, until_stopped
from .._stopping.paper import PaperRule
from .._stopping.rule import Rule
from .options import stated_levels, step_options

Options = Mapping[str, Any]

FIT_LIMIT = 30  # with more variables, the fit saves too few evaluations for the time that it takes


def solve(
    oracle: Oracle, options: Options, report: Callable[[Record], None]
) -> tuple[Outcome, Errors, Summary]:
    """Differences or supplied derivatives; the fit, once noise shows; the kinks; and then the accuracy."""
    paper, fitted = options["preset"] == "paper", None
    log = Logbook(oracle.first, report, PAPER_WINDOW if paper else 1)
    constants = Constants(*(options[name] for name in Constants._fields))
    settings = Settings(constants, _ftol(options), options["maxiter"], options["batch"])

    def line_search_stage(start: Callable[[], Iterate], diagnostics: Diagnostics) -> Outcome:
        stop = until_stopped(lambda: sqp(start(), diagnostics, settings, options["preset"], log))
        outcome = conclude(stop, log, oracle.noise, paper)
        return outcome if paper else best_feasible(outcome, oracle, log)

    diagnostics, found = Diagnostics(oracle, _when_to_fit(oracle, options)), None
    try:
        outcome = line_search_stage(diagnostics.start, diagnostics)
    except NoiseFound as signal:  # the user's code must not run inside this handler
        found = signal.with_traceback(None)
    if found is not None:
        outcome, fitted, stuck = fit_stage(found, oracle, settings, log)
        if stuck is not None and fitted.model is not None:
            rough, start = oracle.levels.values * oracle.levels.rough, fitted.model.iterate
            kinks = partial(along_noisy_kinks, oracle=oracle, level=rough, log=log, maxiter=settings.maxiter)
            if (kinked := kinks(stuck, last=False)) is None:
                outcome = line_search_stage(partial(oracle.restart_at, start), Diagnostics(oracle))
                if outcome.stop.success or outcome.stop.termination is Termination.STALLED:
                    kinked = kinks(outcome.best.x, last=True)
            outcome = kinked or outcome
    if not paper:
        outcome = along_kinks(outcome, oracle, log, settings.ftol, settings.maxiter)
    request = Request(options["refine"], options["confidence"])
    outcome, errors = accuracy_stage(outcome, oracle, fitted, settings, request, log)
    if outcome.stop.termination is Termination.NOISE_FLOOR and not oracle.noisy:  # it proved to be rounding
        outcome = outcome._replace(stop=replace(outcome.stop, termination=Termination.CONVERGED))
    leave_at_answer(outcome, oracle)
    return outcome, errors, oracle.summary(outcome.best.x)


def _when_to_fit(oracle: Oracle, options: Options) -> str | None:
    scheme = options["diff_scheme"] if options["preset"] is None else None
    if scheme == "fit":
        return "always"
    return "noisy" if scheme == "auto" and oracle.first.x.size <= FIT_LIMIT else None


def sqp(
    first: Iterate, diagnostics: Diagnostics, settings: Settings, preset: str | None, log: Logbook
) -> NoReturn:
    """Algorithm 1 from any iterate, with fresh parts."""
    oracle = diagnostics.oracle
    parts = PRESETS[preset](oracle.domain, first, oracle.curvature(None), settings.constants)
    rule = PaperRule() if preset == "paper" else Rule(diagnostics, parts, first, settings.ftol)
    algorithm_1(first, oracle, parts, rule, log, settings.maxiter)


def _ftol(options: Options) -> float | None:
    ftol: float | None = options["tol"] if options["ftol"] is None else options["ftol"]
    return ftol


def build_oracle(rows: Rows, options: Options, n: int) -> Oracle:
    functions, rng = rows.functions, options["rng"] or np.random.default_rng(0)
    values = stated_levels(options, "noise_f", "noise_c", rows, functions.rows)
    levels = Levels(functions, values, stated_levels(options, "noise_g", "noise_jac", rows, functions.rows))
    return Oracle(rows, levels, step_options(options, n, functions.free), options["trust_jac"], rng)
