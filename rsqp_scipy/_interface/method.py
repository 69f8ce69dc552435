"""The method that ``scipy.optimize.minimize`` calls."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Budget, Evaluator
from .._evaluation.functions import Functions
from .._evaluation.journal import Journal, describe
from .._oracle.derivatives import DerivativeOracle
from .._stages.solver import Solver
from .messages import cautions
from .options import build_problem, read_difference_options, read_options, read_settings
from .problem import read_bounds, read_constraints, read_function, read_start
from .report import Reporter
from .result import build_result


def rsqp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimize a possibly noisy function under bounds and constraints, by noise-tolerant SQP.

    Pass it to SciPy in place of ``"SLSQP"``: ``minimize(fun, x0, method=rsqp, ...)``.

    Parameters
    ----------
    fun, x0, args, jac, bounds, constraints, callback
        As for ``minimize(method="SLSQP")``. No function is ever called outside the bounds.
    hess, hessp
        Not used.
    noise_f, noise_g : float, optional
        A bound on the absolute error of the objective, and of each entry of the supplied gradient.
        ``None`` (default) estimates it, and 0 means exact.
    noise_c, noise_jac : float or sequence, optional
        The same for the constraints and their supplied Jacobians. A sequence has one item for each
        constraint object: ``None``, a number, or one number for each row.
    maxiter : int, optional
        The most iterations. Default 1000.
    ftol, tol : float, optional
        The accuracy wanted in the objective, relative to its own scale. `ftol` wins over `tol`. The default
        is 1e-6 without noise, and the noise floor with it.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute or relative difference step without noise, and the least step with it.
    diff_scheme : {"auto", "fit", "2-point", "3-point"}, optional
        Where derivatives come from, if they are not supplied: a model fitted to all evaluations, forward
        differences or central ones. The default takes differences, and turns to the fit when it finds noise.
    batch : int, optional
        How many points the fit asks for at a time: 1 for the fewest evaluations, or the number of workers for
        the least waiting. The default is one for every six variables.
    refine : int, optional
        Up to this many further points after the noise floor is reached, to average the noise away.
    confidence : float, optional
        The probability, from 0.5 up to 1, with which each noisy inequality is to hold at `x`.
    trust_jac : bool, optional
        Never replace a supplied derivative by differences, even if it is noisy or looks wrong.
    disp : bool, optional
        Print a summary at the end.
    iprint : int, optional
        With `disp`, 2 or more also prints a row for each iteration.
    workers : int or map-like callable, optional
        Evaluate difference and probe points in this many processes (-1: all cores), or with this ``map``.
        Single points run in the calling process. Workers that compute other values than it are an error.
    maxfev : int, optional
        The most calls of each function. It is never exceeded.
    maxtime : float, optional
        Seconds after which no point is started, and the solver stops its own work. `x0` is always evaluated.
    history : bool, optional
        Keep a record of each iteration in ``result.history``, for ``pandas.DataFrame`` or `plot_history`.
    progress : bool, optional
        Show a progress bar.
    journal : path, optional
        Append each evaluation to this file, and replay those that it already holds.
    rng : int or numpy.random.Generator, optional
        Chooses the probe directions. The default is fixed, so that runs repeat.
    preset : {None, "paper"}, optional
        ``"paper"`` runs Algorithm 1 with the settings of section 4 of [1]_ and none of our additions.
    theta1, theta2 : float, optional
        The paper's θ₁ (penalty update, default 0.1) and θ₂ (line search, default 0.01).
    delta : float, optional
        The paper's Δ, the radius of the relaxation LP, in typical sizes of the variables. Default 1000.
    penalty0 : float, optional
        The paper's π₀: the first and least penalty parameter. By default it follows the multipliers.

    Returns
    -------
    OptimizeResult
        SLSQP's fields, and ``termination`` (a `Termination`), ``maxcv``, ``optimality``, ``penalty``,
        ``hessian_skips``, ``ncev``, ``noise`` (the levels in force, fit to be passed as options), and
        ``x_error`` and ``fun_error`` (the half-widths of 95% intervals).

    References
    ----------
    .. [1] F. Oztoprak and R. Byrd, "A Noise Tolerant SQP Algorithm for Inequality Constrained Optimization".
    """
    x = read_start(x0)
    lower, upper = read_bounds(bounds, x.size)
    objective = _objective(fun, jac, args if isinstance(args, tuple) else (args,))
    constraints = read_constraints(constraints, x.size)
    options = read_options(options, x.size, constraints)
    reporter = Reporter(callback, options)
    for name, given in (("hess", hess), ("hessp", hessp)):
        if given is not None:
            warnings.warn(
                f"Method rsqp does not use Hessian information ({name}).", RuntimeWarning, stacklevel=3
            )

    x = np.minimum(np.maximum(x, lower), upper)
    adapters = [objective, *(item.function for item in constraints if isinstance(item.function, Adapter))]
    with ExitStack() as stack:
        journal = workers = None
        if options["journal"] is not None:
            problem = describe(objective, x, lower, upper, constraints)
            journal = stack.enter_context(closing(Journal(options["journal"], problem, adapters)))
        if options["workers"] not in (None, 1):
            from .._evaluation.workers.dispatch import Workers  # it loads cloudpickle

            workers = stack.enter_context(closing(Workers(options["workers"], adapters, journal is not None)))
        if options["progress"]:
            stack.enter_context(reporter.progress_bar(options["maxfev"]))
        evaluator = Evaluator(adapters, Budget(options["maxfev"], options["maxtime"]), journal, workers)
        with np.errstate(all="ignore"):
            functions = Functions(evaluator, x, lower, upper)
            samples = build_problem(options, constraints, functions)
            oracle = DerivativeOracle(
                samples, read_difference_options(options, x.size, functions.free), options["trust_jac"]
            )
            outcome = Solver(samples, oracle, read_settings(options), partial(reporter, functions)).solve()
            result = build_result(outcome, samples.constraint_map, functions, evaluator)
        if reporter.history is not None:
            result.history = reporter.history
        if result.termination != "callback":
            evaluator.check_workers()
        reporter.show(result)
    for caution in cautions(outcome.summary, adapters):
        warnings.warn(caution, OptimizeWarning, stacklevel=3)
    reporter.finish(result)
    return result


def _objective(fun: Any, jac: Any, args: tuple[Any, ...]) -> Adapter:
    # For jac=True minimize wraps fun in a one-point cache. That would hide calls from maxfev and the journal,
    # and mix up the points of two threads, so we call the function inside it.
    joint = getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac"
    if joint:
        fun = jac = fun.fun
    objective = read_function("fun", fun, jac, args)
    objective.n_outputs, objective.joint = 1, joint
    return objective
