"""Puts the layers together. A run is a sequence of stages that share one logbook."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from .._accuracy.errors import Errors
from .._accuracy.stage import Request, accuracy_stage
from .._bundle.stage import along_kinks, along_noisy_kinks, confirmed
from .._oracle.diagnostics import Diagnostics, NoiseFound
from .._oracle.fit.oracle import FittedOracle
from .._oracle.levels import Levels
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Point, Summary
from .._oracle.rows import Rows
from .._sqp.loop import algorithm_1
from .._sqp.presets import PRESETS, Constants
from .._sqp.record import Logbook, Record
from .._sqp.verdict import Termination
from .._stopping.fit.stage import Settings, fit_stage
from .._stopping.outcome import (
    PAPER_WINDOW,
    Outcome,
    best_feasible,
    conclude,
    leave_at_answer,
    no_worse_than,
    until_stopped,
)
from .._stopping.paper import PaperRule
from .._stopping.plateaus import off_plateaus
from .._stopping.rule import Rule
from .options import stated_levels, step_options

Options = Mapping[str, Any]

FIT_LIMIT = 30  # with more variables, the fit saves too few evaluations for the time that it takes


class Run:
    def __init__(self, oracle: Oracle, options: Options, report: Callable[[Record], None]) -> None:
        self.oracle, self.options, self.paper = oracle, options, options["preset"] == "paper"
        self.log = Logbook(oracle.first, report, PAPER_WINDOW if self.paper else 1)
        constants = Constants(*(options[name] for name in Constants._fields))
        ftol = options["tol"] if options["ftol"] is None else options["ftol"]
        self.settings = Settings(constants, ftol, options["maxiter"], options["batch"])
        self.fitted: FittedOracle | None = None

    def solve(self) -> tuple[Outcome, Errors, Summary]:
        """The descent, again from beyond any plateau, and then the accuracy."""
        oracle, outcome = self.oracle, self._descend(None)
        if not self.paper:
            outcome = off_plateaus(outcome, oracle, self.log, self._descend)
        request = Request(self.options["refine"], self.options["confidence"])
        outcome, errors = accuracy_stage(outcome, oracle, self.fitted, self.settings, request, self.log)
        if (
            outcome.stop.termination is Termination.NOISE_FLOOR and not oracle.noisy
        ):  # it proved to be rounding
            outcome = outcome._replace(stop=replace(outcome.stop, termination=Termination.CONVERGED))
        leave_at_answer(outcome, oracle)
        return outcome, errors, oracle.summary(outcome.best.x)

    def _descend(self, point: Point | None) -> Outcome:
        """On differences or supplied derivatives; on the fit, once noise shows; and then along kinks."""
        diagnostics, found = Diagnostics(self.oracle, self._when_to_fit()), None
        start = diagnostics.start if point is None else partial(diagnostics.start_at, point)
        try:
            outcome = self._line_search(start, diagnostics)
        except NoiseFound as signal:  # the user's code must not run inside this handler
            found = signal.with_traceback(None)
        if found is not None:
            outcome = self._fit(found)
        if self.paper:
            return outcome
        return along_kinks(outcome, self.oracle, self.log, self.settings.ftol, self.settings.maxiter)

    def _line_search(self, start: Callable[[], Iterate], diagnostics: Diagnostics) -> Outcome:
        oracle, settings, log = self.oracle, self.settings, self.log

        def stage() -> NoReturn:
            first = start()
            parts = PRESETS[self.options["preset"]](
                oracle.domain, first, oracle.curvature(None), settings.constants
            )
            rule = PaperRule() if self.paper else Rule(diagnostics, parts, first, settings.ftol)
            algorithm_1(first, oracle, parts, rule, log, settings.maxiter)

        outcome = conclude(until_stopped(stage), log, oracle.noise, self.paper)
        return outcome if self.paper else best_feasible(outcome, oracle, log)

    def _fit(self, found: NoiseFound) -> Outcome:
        """Where the fit stalls, there is a kink, or a function on which differences do better."""
        oracle = self.oracle
        outcome, self.fitted, stuck, misfit = fit_stage(found, oracle, self.settings, self.log)
        merit, noise = self.log.merit, oracle.noise
        rough = oracle.levels.values * oracle.levels.rough
        kinks = partial(
            along_noisy_kinks, oracle=oracle, level=rough, log=self.log, maxiter=self.settings.maxiter
        )
        if stuck is None or self.fitted.model is None or merit is None:
            return confirmed(outcome, kinks(outcome.best.x, last=True, seen=True)) if misfit else outcome
        if (later := kinks(stuck, last=False)) is None:
            restart = partial(oracle.restart_at, self.fitted.model.iterate)
            later = self._line_search(restart, Diagnostics(oracle))
            if later.stop.success or later.stop.termination is Termination.STALLED:
                later = kinks(later.best.x, last=True) or later
        return no_worse_than(outcome.best, later, merit, noise)

    def _when_to_fit(self) -> str | None:
        scheme = self.options["diff_scheme"] if self.options["preset"] is None else None
        if scheme == "fit":
            return "always"
        return "noisy" if scheme == "auto" and self.oracle.first.x.size <= FIT_LIMIT else None


def build_oracle(rows: Rows, options: Options, n: int) -> Oracle:
    functions, rng = rows.functions, options["rng"] or np.random.default_rng(0)
    values = stated_levels(options, "noise_f", "noise_c", rows, functions.rows)
    levels = Levels(functions, values, stated_levels(options, "noise_g", "noise_jac", rows, functions.rows))
    return Oracle(rows, levels, step_options(options, n, functions.free), options["trust_jac"], rng)
