"""Puts the layers together. A run is a sequence of stages that share one logbook."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from .._bundle.stage import along_kinks
from .._oracle.diagnostics import Diagnostics
from .._oracle.levels import Levels
from .._oracle.oracle import Oracle
from .._oracle.points import Iterate, Summary
from .._oracle.rows import Rows
from .._sqp.loop import algorithm_1
from .._sqp.presets import PRESETS, Constants
from .._sqp.record import Logbook, Record
from .._stopping.outcome import PAPER_WINDOW, Outcome, conclude, until_stopped, wind_up
from .._stopping.paper import PaperRule
from .._stopping.rule import Rule
from .options import stated_levels, step_options

Options = Mapping[str, Any]


def solve(oracle: Oracle, options: Options, report: Callable[[Record], None]) -> tuple[Outcome, Summary]:
    paper = options["preset"] == "paper"
    log, diagnostics = Logbook(oracle.first, report, PAPER_WINDOW if paper else 1), Diagnostics(oracle)
    stop = until_stopped(lambda: sqp(diagnostics.start(), diagnostics, options, log))
    outcome = conclude(stop, log, oracle.noise, paper)
    if not paper:
        outcome = along_kinks(outcome, oracle, log, _ftol(options), options["maxiter"])
    return wind_up(outcome, oracle, log, paper), oracle.summary()


def sqp(first: Iterate, diagnostics: Diagnostics, options: Options, log: Logbook) -> NoReturn:
    """Algorithm 1 from any iterate, with fresh parts."""
    oracle, preset = diagnostics.oracle, options["preset"]
    constants = Constants(*(options[name] for name in Constants._fields))
    parts = PRESETS[preset](oracle.domain, first, oracle.curvature(None), constants)
    rule = PaperRule() if preset == "paper" else Rule(diagnostics, parts, first, _ftol(options))
    algorithm_1(first, oracle, parts, rule, log, options["maxiter"])


def _ftol(options: Options) -> float | None:
    ftol: float | None = options["tol"] if options["ftol"] is None else options["ftol"]
    return ftol


def build_oracle(rows: Rows, options: Options, n: int) -> Oracle:
    functions, rng = rows.functions, options["rng"] or np.random.default_rng(0)
    values = stated_levels(options, "noise_f", "noise_c", rows, functions.rows)
    levels = Levels(functions, values, stated_levels(options, "noise_g", "noise_jac", rows, functions.rows))
    return Oracle(rows, levels, step_options(options, n, functions.free), options["trust_jac"], rng)
