"""The text of ``result.message``, and of the warnings at the end of a solve.

A message gives the quantity that was tested, its threshold, and what to try next. All text is ASCII, so that
any stream can print it. An adapter is the wrapper of one user callable, and adapter 0 is the objective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Evaluator
from .._evaluation.functions import Functions
from .._problem.constraints import ConstraintMap
from .._problem.points import FunctionSummary
from .._solver.solve import SolveOutcome
from .._sqp.status import Criterion, Stop, Termination
from .._uncertainty.error_bars import ErrorBars

# For each criterion, what `Stop.measured` is. The phrase is continued with "is <number>".
MEASURED_QUANTITY = {
    Criterion.REMAINING_DECREASE: "the estimated remaining decrease",
    Criterion.KINK: "the estimated remaining decrease",
    Criterion.JUMP: "the decrease across a jump",
    Criterion.VIOLATION: "the constraint violation",
    Criterion.CONFIDENCE_MARGIN: "the missing part of the safety margin",
    Criterion.STEP_LENGTH: "the step's length",
    Criterion.TARGET: "fun with an allowance for its error",
    Criterion.X_DIVERGES: "the largest |x|",
    Criterion.F_DIVERGES: "its decrease, in units of its initial scale,",
}
# A warning names at most so many functions with the same fault, and counts the rest.
MAX_FUNCTIONS_NAMED = 4


def result_message(
    outcome: SolveOutcome, constraint_map: ConstraintMap, functions: Functions, evaluator: Evaluator
) -> str:
    """Why the solve ended, followed by its warnings and by the number of failed evaluations."""
    if outcome.stop.termination is Termination.CALLBACK:
        return "`callback` raised `StopIteration`."  # SciPy's own wording
    sentences = [_termination_message(outcome, constraint_map, evaluator).rstrip()]
    sentences += warning_messages(outcome.summary, evaluator.adapters)
    if functions.n_failed > 0:
        n_evaluations = max(functions.store.count, functions.n_failed)
        sentences.append(
            f"{functions.n_failed} of {n_evaluations} evaluations failed (NaN, inf or an implausible value) "
            "and were left out."
        )
    return " ".join(sentences)


def _termination_message(outcome: SolveOutcome, constraint_map: ConstraintMap, evaluator: Evaluator) -> str:
    stop = outcome.stop
    # If the test that failed is that of one component, this is its name, such as "row 2 of constraints[0]".
    component = None if stop.constraint is None else constraint_map.describe(stop.constraint)
    match stop.termination:
        case Termination.CONVERGED:
            return f"Optimization terminated successfully: {_describe_test(stop)}. {stop.cause}"
        case Termination.TARGET:
            return (
                f"The target was reached at a feasible point: {MEASURED_QUANTITY[stop.criterion]} is "
                f"{stop.measured:.8g}, against f_target = {stop.threshold:.8g}. x need not be a minimum."
            )
        case Termination.NOISE_FLOOR:
            return _noise_floor_message(outcome)
        case Termination.INFEASIBLE | Termination.STALLED if stop.criterion is Criterion.CONFIDENCE_MARGIN:
            return (
                f"No point with the required safety margin was found: {stop.cause} in {component}, and x "
                f"falls {stop.measured:.2g} short of it. Lower confidence or the noise, or loosen that "
                "constraint."
            )
        case Termination.INFEASIBLE:
            return (
                f"The constraints look infeasible: {_describe_violation(stop, component)}, and no step "
                "nearby reduces the violation. Loosen that constraint or those that it conflicts with, or "
                f"try another x0. {stop.cause}"
            )
        case Termination.STALLED:
            return _stall_message(stop, component, outcome.summary, evaluator.adapters)
        case Termination.UNBOUNDED:
            return (
                f"The problem looks unbounded: fun fell to {outcome.best.f:.3g} at a feasible point, and "
                f"{_describe_test(stop)}. Add bounds, or check the signs of fun and the constraints."
            )
        case Termination.NOT_FINITE:
            return f"{stop.cause}. Start elsewhere, or set bounds that keep x where the function is defined."
        case _:
            return _limit_message(outcome, evaluator)


def _describe_test(stop: Stop) -> str:
    quantity = MEASURED_QUANTITY[stop.criterion]
    return f"{quantity} is {stop.measured:.2g}, against a threshold of {stop.threshold:.2g}"


def _describe_violation(stop: Stop, component: str | None) -> str:
    name = "a constraint" if component is None else component
    return f"{name} is violated by {stop.measured:.3g}, against a tolerance of {stop.threshold:.2g}"


def _limit_message(outcome: SolveOutcome, evaluator: Evaluator) -> str:
    """The message of a solve that has reached `maxiter`, `maxfev` or `maxtime`."""
    stop = outcome.stop
    best = outcome.best
    state = (
        f"The best point so far has fun = {best.f:.8g} and maxcv = {best.maxcv:.2g}. "
        f"{_describe_prediction(best.f - outcome.predicted_f)}"
    )
    if stop.cause:
        return f"{stop.cause} {state}"
    if stop.termination is Termination.ITERATION_LIMIT:
        option = "maxiter"
        reason = f"Iteration limit reached (maxiter = {stop.threshold})."
    elif stop.termination is Termination.EVALUATION_LIMIT:
        option = "maxfev"
        reason = (
            f"Evaluation limit reached: {max(evaluator.calls)} evaluations are spent, and those that are "
            f"needed next do not fit into maxfev = {evaluator.budget.maxfev}."
        )
    else:
        assert stop.termination is Termination.TIME_LIMIT
        option = "maxtime"
        reason = (
            f"Time limit reached after {evaluator.seconds:.3g} s (maxtime = {evaluator.budget.maxtime:g})."
        )
    return f"{reason} {state} Raise {option}, or restart from x."


def _describe_prediction(decrease: float) -> str:
    """What further evaluations may gain, given the last model's decrease of f from the returned point."""
    if np.isnan(decrease):
        return "There is no model yet from which to estimate the further decrease."
    amount = f"a further decrease of {decrease:.2g} in" if decrease > 0 else "no further decrease of"
    return f"The model predicts {amount} fun (an estimate, which holds only near x)."


def _noise_floor_message(outcome: SolveOutcome) -> str:
    stop = outcome.stop
    sentences = [
        f"Optimization terminated successfully at the noise floor: {_describe_test(stop)}.",
        f"Noise levels: {_list_noise_levels(outcome.summary)}.",
    ]
    intervals = _list_error_bars(outcome.error_bars)
    if intervals:
        sentences.append(f"95% intervals: {intervals}.")
    if stop.n_refined > 0:
        sentences.append(f"{stop.n_refined} further evaluations were spent on averaging the noise.")
    else:
        sentences.append("For a more accurate answer, lower the noise, or average it with the option refine.")
    return " ".join(sentences)


def _list_noise_levels(summary: FunctionSummary) -> str:
    """The largest noise level under the name of each option, unless it is zero. Empty without noise."""
    levels_by_option = {
        "noise_f": summary.noise[:1],
        "noise_c": summary.noise[1:],
        "noise_g": summary.derivative_noise[:1],
        "noise_jac": summary.derivative_noise[1:],
    }
    return ", ".join(
        f"{option} = {levels.max():.2g}" for option, levels in levels_by_option.items() if levels.any()
    )


def _list_error_bars(error_bars: ErrorBars) -> str:
    """The error bar of fun, the widest finite one in x, and the number of infinite ones. It may be empty."""
    phrases = []
    if error_bars.fun > 0:
        phrases.append(f"fun +/- {error_bars.fun:.2g}")
    widest = error_bars.x[np.isfinite(error_bars.x)].max(initial=0.0)
    if widest > 0:
        phrases.append(f"x +/- {widest:.2g} or less")
    n_undetermined = np.count_nonzero(np.isinf(error_bars.x))
    if n_undetermined > 0:
        phrases.append(f"{n_undetermined} of the variables undetermined")
    return ", ".join(phrases)


def _stall_message(
    stop: Stop, component: str | None, summary: FunctionSummary, adapters: Sequence[Adapter]
) -> str:
    """The cause that the solver has recorded or, without one, the test that failed and the likely cause."""
    opening = "The solver makes no progress, and cannot confirm that x is a solution:"
    observed_fault = _observed_fault(stop, summary, adapters)
    if stop.cause:
        return f"{opening} {stop.cause} {observed_fault}".strip()
    measurement_explains_stall = stop.threshold < stop.measured < np.inf
    if not measurement_explains_stall:
        failed_test = "the steps achieve no reduction, yet the evaluations nearby do not show a minimum"
    elif component is not None:
        failed_test = _describe_violation(stop, component)
    else:
        failed_test = _describe_test(stop)
    return f"{opening} {failed_test}. {observed_fault or _general_cause_of_stall(summary)}"


def _observed_fault(stop: Stop, summary: FunctionSummary, adapters: Sequence[Adapter]) -> str:
    """A fault that the solve has seen, and what to do about it. It is empty if there is none."""
    if summary.wrong_derivatives and summary.trust_jac:
        adapter = adapters[summary.wrong_derivatives[0]]
        return (
            f"Likely cause: {adapter.jac_name} disagrees with the values of {adapter.name}. "
            "Check it, or leave out trust_jac."
        )
    if summary.failing_adapter is not None:
        adapter = adapters[summary.failing_adapter]
        return (
            f"Likely cause: {adapter.name} fails just beyond x (it returns NaN, inf or a fixed large "
            "number). Use bounds or constraints to describe the region where it is defined."
        )
    if stop.criterion is Criterion.KINK:
        return (
            "Likely cause: a kink in a function (abs, max). Rewrite the kink as constraints on an extra "
            "variable, or try another x0."
        )
    if stop.criterion is Criterion.JUMP or summary.has_jumps:
        return "Likely cause: a jump in a function (if, round, a table). Smooth it, or try another x0."
    return ""


def _general_cause_of_stall(summary: FunctionSummary) -> str:
    noise_levels = _list_noise_levels(summary)
    if noise_levels:
        return (
            f"Likely cause: the noise ({noise_levels}) hides the gradient or exceeds those levels. Lower the "
            "noise or state its level, or try another x0."
        )
    return (
        "Likely cause: degenerate constraints, or a problem that is too badly conditioned for the accuracy "
        "of its functions. Remove redundant constraints, loosen tol, or try another x0."
    )


def warning_messages(summary: FunctionSummary, adapters: Sequence[Adapter]) -> list[str]:
    """The faults in the input that the solve has worked around, however it ended.

    There is one message for all wrong derivatives, and one for each option that understates the noise.
    """
    messages = []
    if summary.wrong_derivatives and not summary.trust_jac:
        messages.append(_wrong_derivative_message([adapters[i] for i in summary.wrong_derivatives]))
    for option, cases in _understated_levels_by_option(summary, adapters).items():
        messages.append(_understated_noise_message(option, cases))
    return messages


def _wrong_derivative_message(adapters: Sequence[Adapter]) -> str:
    first = adapters[0]
    others = _sentence_on_other_functions([adapter.jac_name for adapter in adapters])
    return (
        f"The derivative looks wrong: {first.jac_name} disagrees with the values of {first.name}, so finite "
        f"differences took its place.{others} Check it, or set trust_jac=True."
    )


class _UnderstatedLevel(NamedTuple):
    """A noise level that the user has stated far too low."""

    function_name: str  # of the function or derivative, as the user knows it
    stated: float
    measured: float


def _understated_levels_by_option(
    summary: FunctionSummary, adapters: Sequence[Adapter]
) -> dict[str, list[_UnderstatedLevel]]:
    by_option: dict[str, list[_UnderstatedLevel]] = {}
    for (i, is_derivative), (stated, measured) in summary.understated_noise.items():
        is_objective = i == 0
        if is_derivative:
            option = "noise_g" if is_objective else "noise_jac"
            function_name = adapters[i].jac_name
        else:
            option = "noise_f" if is_objective else "noise_c"
            function_name = adapters[i].name
        case = _UnderstatedLevel(function_name=function_name, stated=stated, measured=measured)
        by_option.setdefault(option, []).append(case)
    return by_option


def _understated_noise_message(option: str, cases: Sequence[_UnderstatedLevel]) -> str:
    first = cases[0]
    others = _sentence_on_other_functions([case.function_name for case in cases])
    return (
        f"The stated {option} = {first.stated:.2g} is far too small: the measured noise level of "
        f"{first.function_name} is {first.measured:.2g}, and that level was used instead.{others} "
        f"Raise {option}, or leave it out."
    )


def _sentence_on_other_functions(names: Sequence[str]) -> str:
    """A sentence, with a leading space, that extends a warning about names[0] to the others, if any."""
    if len(names) <= 1:
        return ""
    listed = ", ".join(names[1:MAX_FUNCTIONS_NAMED])
    n_unlisted = len(names) - MAX_FUNCTIONS_NAMED
    if n_unlisted > 0:
        return f" The same holds for {listed} and {n_unlisted} more."
    return f" The same holds for {listed}."
