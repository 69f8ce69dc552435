"""Verdicts and warnings in words: what was measured, against which threshold, and what to try next.

They are in ASCII, so that any stream can print them.
"""

from collections.abc import Sequence

import numpy as np

from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._problem.constraints import ConstraintMap
from .._problem.points import FunctionSummary
from .._sqp.status import Criterion, Stop, Termination
from .._stages.solver import SolveOutcome
from .._uncertainty.error_bars import ErrorBars

MEASURED_QUANTITY = {
    Criterion.REMAINING_DECREASE: "the gain left",
    Criterion.KINK: "the gain left",
    Criterion.JUMP: "a jump in a value",
    Criterion.VIOLATION: "the violation",
    Criterion.CONFIDENCE_MARGIN: "what a row lacks of its margin",
    Criterion.STEP_LENGTH: "the step's length",
    Criterion.X_DIVERGES: "the largest |x|",
    Criterion.F_DIVERGES: "its fall, in units of its first scale,",
}


def explain(outcome: SolveOutcome, rows: ConstraintMap, functions: Functions, evaluator: Evaluator) -> str:
    stop, best, errors, summary = outcome[:4]
    adapters = evaluator.adapters
    measure = MEASURED_QUANTITY[stop.criterion]
    test = f"{measure} is {stop.measured:.2g}, against a threshold of {stop.threshold:.2g}"
    state = f"The best point so far has fun = {best.f:.8g} and maxcv = {best.maxcv:.2g}."
    worst = "" if stop.constraint is None else rows.describe(stop.constraint)
    match stop.termination:
        case Termination.CALLBACK:
            return "`callback` raised `StopIteration`."
        case Termination.CONVERGED:
            message = f"Optimization terminated successfully: {test}. {stop.cause}"
        case Termination.NOISE_FLOOR:
            advice = (
                f"{stop.n_refined} further points went into averaging the noise."
                if stop.n_refined
                else "For a more accurate answer, lower the noise, or average it away with the option refine."
            )
            message = (
                f"Optimization terminated successfully at the noise floor: {test}. "
                f"Noise levels: {_levels(summary)}. {_error_bars(errors)}{advice}"
            )
        case Termination.INFEASIBLE | Termination.STALLED if stop.criterion is Criterion.CONFIDENCE_MARGIN:
            message = (
                f"No point was found that is safe enough: {stop.cause} in {worst}, and x falls "
                f"{stop.measured:.2g} short of it. Lower confidence or the noise, or loosen that constraint."
            )
        case Termination.INFEASIBLE:
            message = (
                f"The constraints look infeasible: {worst} is violated by {stop.measured:.3g}, against a "
                f"tolerance of {stop.threshold:.2g}, and no step nearby reduces the violation. "
                f"Loosen that constraint or those it conflicts with, or try another x0. {stop.cause}"
            )
        case Termination.STALLED if stop.cause:
            message = f"No progress, and x is not known to be a solution: {stop.cause}"
            if stop.criterion is Criterion.KINK:
                message += f" {_stall_cause(stop, summary, adapters)}"
        case Termination.STALLED:
            if not stop.threshold < stop.measured < np.inf:  # no one number tells
                test = "the steps gain nothing, yet the values nearby do not confirm a minimum"
            elif worst:
                test = (
                    f"{worst} is violated by {stop.measured:.3g}, against a tolerance of {stop.threshold:.2g}"
                )
            message = f"No progress, and not at a solution: {test}. {_stall_cause(stop, summary, adapters)}"
        case Termination.ITERATION_LIMIT:
            message = (
                f"Iteration limit reached (maxiter = {stop.threshold}). {state} "
                "Raise maxiter, or restart from x."
            )
        case Termination.EVALUATION_LIMIT:
            message = (
                f"Evaluation limit reached: {max(evaluator.calls)} calls are spent and the next ones do not "
                f"fit into maxfev = {evaluator.budget.maxfev}. {state} Raise maxfev, or restart from x."
            )
        case Termination.TIME_LIMIT:
            message = (
                f"Time limit reached after {evaluator.seconds:.3g} s "
                f"(maxtime = {evaluator.budget.maxtime:g}). {state} Raise maxtime, or restart from x."
            )
        case Termination.UNBOUNDED:
            message = (
                f"The problem looks unbounded: fun fell to {best.f:.3g} at a feasible point, and {test}. "
                "Add bounds, or check the signs of fun and the constraints."
            )
        case Termination.NOT_FINITE:
            message = (
                f"{stop.cause}. Start elsewhere, or set bounds that keep x where the function is defined."
            )
    notes = cautions(summary, adapters)
    if failures := functions.n_failed:
        runs = max(functions.store.count, failures)
        notes.append(f"{failures} of {runs} runs failed (NaN, inf or a value far off) and were left out.")
    return " ".join([message.rstrip(), *notes])


def _error_bars(errors: ErrorBars) -> str:
    bars = [f"fun +/- {errors.fun:.2g}"] if errors.fun > 0 else []
    if (widest := errors.x[np.isfinite(errors.x)].max(initial=0.0)) > 0:
        bars.append(f"x +/- {widest:.2g} or less")
    if loose := np.count_nonzero(np.isinf(errors.x)):
        bars.append(f"{loose} of the variables undetermined")
    return f"95% intervals: {', '.join(bars)}. " if bars else ""


def cautions(summary: FunctionSummary, adapters: Sequence[Adapter]) -> list[str]:
    """What the user should act on, whatever the verdict."""
    found = []
    if summary.wrong_derivatives and not summary.trust_jac:
        first = adapters[summary.wrong_derivatives[0]]
        found.append(
            f"The derivative looks wrong: {first.jac_name} disagrees with the values of {first.name}, so "
            f"finite differences took its place.{_likewise([adapters[i].jac_name for i in summary.wrong_derivatives])} "
            "Check it, or set trust_jac=True."
        )
    understated: dict[str, list[tuple[str, float, float]]] = {}
    for (i, derivative), levels in summary.understated_noise.items():
        option = (("noise_f", "noise_g") if i == 0 else ("noise_c", "noise_jac"))[derivative]
        understated.setdefault(option, []).append(
            (adapters[i].jac_name if derivative else adapters[i].name, *levels)
        )
    for option, cases in understated.items():
        name, stated, measured = cases[0]
        found.append(
            f"The stated {option} = {stated:.2g} is far too small: the noise in {name} measures "
            f"{measured:.2g}, and that level was used.{_likewise([case[0] for case in cases])} "
            f"Raise {option}, or leave it out."
        )
    return found


def _likewise(names: Sequence[str]) -> str:
    """One warning serves all the functions with one fault. This names those after the first."""
    more = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return f" The same holds for {', '.join(names[1:4])}{more}." if len(names) > 1 else ""


def _levels(summary: FunctionSummary) -> str:
    f, g = summary.noise, summary.derivative_noise
    named = {"noise_f": f[:1], "noise_c": f[1:], "noise_g": g[:1], "noise_jac": g[1:]}
    return ", ".join(f"{name} = {level.max():.2g}" for name, level in named.items() if level.any())


def _stall_cause(stop: Stop, summary: FunctionSummary, adapters: Sequence[Adapter]) -> str:
    """What was seen comes before what is only likely."""
    if summary.wrong_derivatives and summary.trust_jac:
        adapter = adapters[summary.wrong_derivatives[0]]
        return f"Likely cause: {adapter.jac_name} disagrees with {adapter.name}. Check it, or drop trust_jac."
    if summary.failing_adapter is not None:
        return (
            f"Likely cause: {adapters[summary.failing_adapter].name} fails just beyond x (NaN, inf or a code). "
            "Describe where it is defined with bounds or constraints."
        )
    kink = "Write a kink as constraints on an extra variable, or try another x0."
    if stop.criterion is Criterion.KINK:
        return f"Likely cause: a kink in a function (abs, max). {kink}"
    if stop.criterion is Criterion.JUMP:
        return (
            "Likely cause: a jump or step in a function (if, round, a table). Smooth it, or try another x0."
        )
    if levels := _levels(summary):
        return (
            f"Likely cause: the noise ({levels}) hides the slope or exceeds those levels, or a function has "
            "a kink or jump. Lower the noise or state it, or try another x0."
        )
    return f"Likely cause: a kink or jump in a function (abs, max, if), or degenerate constraints. {kink}"
