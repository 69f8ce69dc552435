"""Verdicts and warnings in words: what was measured, against which threshold, and what to try next."""

from collections.abc import Sequence

from .._evaluation.adapters import Adapter
from .._oracle.points import Summary
from .._oracle.rows import Rows
from .._sqp.verdict import Termination
from .._stopping.outcome import Outcome


def explain(outcome: Outcome, summary: Summary, rows: Rows) -> str:
    stop, best, evaluator = outcome.stop, outcome.best, rows.functions.evaluator
    test = f"{stop.measure} is {stop.measured:.2g}, against a threshold of {stop.threshold:.2g}"
    state = f"The best point so far has fun = {best.f:.8g} and maxcv = {best.maxcv:.2g}."
    worst = "" if stop.row is None else rows.describe(stop.row)
    match stop.termination:
        case Termination.CALLBACK:
            return "`callback` raised `StopIteration`."
        case Termination.CONVERGED:
            message = f"Optimization terminated successfully: {test}."
        case Termination.NOISE_FLOOR:
            message = (
                f"Optimization terminated successfully at the noise floor: {test}. "
                f"Noise levels: {_levels(summary)}. Only less noise can give a more accurate answer."
            )
        case Termination.INFEASIBLE:
            message = (
                f"The constraints look infeasible: {worst} is violated by {stop.measured:.3g}, against a "
                f"tolerance of {stop.threshold:.2g}, and no step nearby reduces the violation. "
                "Loosen that constraint or those it conflicts with, or try another x0."
            )
        case Termination.STALLED:
            where = f" in {worst}" if worst else ""
            cause = _stall_cause(summary, evaluator.adapters)
            message = f"No progress, and not at a solution: {test}{where}. {cause}"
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
    return " ".join([message, *cautions(summary, evaluator.adapters)])


def cautions(summary: Summary, adapters: Sequence[Adapter]) -> list[str]:
    """What the user should act on, whatever the verdict."""
    found = []
    if summary.wrong and not summary.trust_jac:
        first = adapters[summary.wrong[0]]
        found.append(
            f"The derivative looks wrong: {first.jac_name} disagrees with the values of {first.name}, so "
            f"finite differences took its place.{_likewise([adapters[i].jac_name for i in summary.wrong])} "
            "Check it, or set trust_jac=True."
        )
    understated: dict[str, list[tuple[str, float, float]]] = {}
    for (i, derivative), levels in summary.understated.items():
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


def _levels(summary: Summary) -> str:
    f, g = summary.noise, summary.derivative_noise
    named = {"noise_f": f[:1], "noise_c": f[1:], "noise_g": g[:1], "noise_jac": g[1:]}
    return ", ".join(f"{name} = {level.max():.2g}" for name, level in named.items() if level.any())


def _stall_cause(summary: Summary, adapters: Sequence[Adapter]) -> str:
    if summary.wrong and summary.trust_jac:
        adapter = adapters[summary.wrong[0]]
        return f"Likely cause: {adapter.jac_name} disagrees with {adapter.name}. Check it, or drop trust_jac."
    if summary.failed is not None:
        return (
            f"Likely cause: {adapters[summary.failed].name} is NaN or inf just beyond x. "
            "Describe where it is defined with bounds or constraints."
        )
    noise = f", or noise above the levels in force ({_levels(summary)})" if summary.noisy else ""
    return (
        f"Likely cause: a kink or jump in a function (abs, max, if), or degenerate constraints{noise}. "
        "Write a kink as constraints on an extra variable, or try another x0."
    )
