"""Verdicts and warnings in words: what was measured, against which threshold, and what to try next."""

from __future__ import annotations

from .._oracle.oracle import Oracle
from .._sqp.loop import Outcome
from .._sqp.verdict import Termination


def explain(outcome: Outcome, oracle: Oracle) -> str:
    stop, best, evaluator = outcome.stop, outcome.best, oracle.functions.evaluator
    test = f"{stop.measure} is {stop.measured:.2g}, against a threshold of {stop.threshold:.2g}"
    state = f"The best point so far has fun = {best.f:.8g} and maxcv = {best.maxcv:.2g}."
    worst = "" if stop.row is None else oracle.rows.describe(stop.row)
    match stop.termination:
        case Termination.CALLBACK:
            return "`callback` raised `StopIteration`."
        case Termination.CONVERGED:
            message = f"Optimization terminated successfully: {test}."
        case Termination.NOISE_FLOOR:
            message = (
                f"Optimization terminated successfully at the noise floor: {test}. "
                f"Noise levels: {_levels(oracle)}. Only less noise can give a more accurate answer."
            )
        case Termination.INFEASIBLE:
            message = (
                f"The constraints look infeasible: {worst} is violated by {stop.measured:.3g}, against a "
                f"tolerance of {stop.threshold:.2g}, and no step nearby reduces the violation. "
                "Loosen that constraint or those it conflicts with, or try another x0."
            )
        case Termination.STALLED:
            where = f" in {worst}" if worst else ""
            message = f"No progress, and not at a solution: {test}{where}. {_stall_cause(oracle)}"
        case Termination.ITERATION_LIMIT:
            message = (
                f"Iteration limit reached (maxiter = {stop.threshold}). {state} "
                "Raise maxiter, or restart from x."
            )
        case Termination.EVALUATION_LIMIT:
            message = (
                f"Evaluation limit reached: {evaluator.calls[0]} calls are spent and the next ones do not "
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
    return " ".join([message, *cautions(oracle)])


def cautions(oracle: Oracle) -> list[str]:
    """What the user should act on, whatever the verdict."""
    adapters, found = oracle.functions.adapters, []
    for i in oracle.wrong:
        if not oracle.options.trust_jac:
            found.append(
                f"The derivative looks wrong: {adapters[i].jac_name} disagrees with the values of "
                f"{adapters[i].name}, so finite differences took its place. Check it, or set trust_jac=True."
            )
    for (i, derivative), (stated, measured) in oracle.levels.understated.items():
        option = (("noise_f", "noise_g") if i == 0 else ("noise_c", "noise_jac"))[derivative]
        name = adapters[i].jac_name if derivative else adapters[i].name
        found.append(
            f"The stated {option} = {stated:.2g} is far too small: the noise in {name} measures "
            f"{measured:.2g}, and that level was used. Raise {option}, or leave it out."
        )
    return found


def _levels(oracle: Oracle) -> str:
    levels = oracle.levels
    values = levels.values * levels.rough
    named = {
        "noise_f": values[:1],
        "noise_c": values[1:],
        "noise_g": levels.derivatives[:1],
        "noise_jac": levels.derivatives[1:],
    }
    return ", ".join(f"{name} = {level.max():.2g}" for name, level in named.items() if level.any())


def _stall_cause(oracle: Oracle) -> str:
    adapters = oracle.functions.adapters
    if oracle.misled:
        adapter = adapters[oracle.wrong[0]]
        return f"Likely cause: {adapter.jac_name} disagrees with {adapter.name}. Check it, or drop trust_jac."
    if oracle.failed is not None:
        return (
            f"Likely cause: {adapters[oracle.failed].name} is NaN or inf just beyond x. "
            "Describe where it is defined with bounds or constraints."
        )
    noise = f", or noise above the levels in force ({_levels(oracle)})" if oracle.noisy else ""
    return (
        f"Likely cause: a kink or jump in a function (abs, max, if), or degenerate constraints{noise}. "
        "Write a kink as constraints on an extra variable, or try another x0."
    )
