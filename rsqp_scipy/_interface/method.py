"""The method that ``scipy.optimize.minimize`` calls.

It checks the arguments, opens the journal and the workers, and passes them to a `Solve`. An adapter is the
wrapper of one user callable: the objective or a nonlinear constraint.
"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._evaluation.adapters import Adapter
from .._evaluation.evaluator import Budget, Evaluator
from .._evaluation.journal import Journal
from .._evaluation.journal_format import describe
from .._sqp.status import Termination
from .evaluations import declared_constraint_values, read_earlier
from .messages import warning_messages
from .options import read_options
from .problem import read_bounds, read_constraints, read_objective, read_start
from .report import Reporter
from .solving import Solve, Specification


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

    Pass it to SciPy in place of ``"SLSQP"``: ``minimize(fun, x0, method=rsqp, ...)``. The terms that are used
    below are defined under Notes.

    Parameters
    ----------
    fun, x0, args, jac, bounds, constraints, callback
        As for ``minimize(method="SLSQP")``. No function is ever called outside the bounds.
    hess, hessp
        Ignored, with a warning.
    noise_f, noise_g : float, optional
        The noise level of the objective, and that of each entry of the supplied gradient. By default they are
        estimated. 0 means exact.
    noise_c, noise_jac : float or sequence, optional
        The same for the constraints and their supplied Jacobians. Give one number for all, or a list with an
        item for each constraint object. An item is ``None``, a number, or one number for each component.
    maxiter : int, optional
        The largest number of iterations. The default is 1000.
    ftol, tol : float, optional
        The accuracy wanted in the objective, relative to its size. `ftol` overrides `tol`. The default is
        1e-6 without noise. With noise, the default is to go on to the noise floor.
    f_target : float, optional
        End with success at a feasible point whose objective is at most this, as fresh evaluations confirm.
    x_scale : float or array_like, optional
        The scale of each variable. By default it is guessed from `x0`, the bounds and the evaluations.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute or relative step of finite differences. With noise it is the shortest step allowed.
    diff_scheme : {"auto", "fit", "2-point", "3-point"}, optional
        How derivatives that are not supplied are estimated: from the surrogate model (``"fit"``), by forward
        differences (``"2-point"``) or by central ones (``"3-point"``). The default, ``"auto"``, uses finite
        differences, and changes to the surrogate model if it detects noise with up to 30 free variables.
    batch : int, optional
        How many points the surrogate model asks for at a time. Use 1 for the fewest evaluations, or the
        number of workers for the least waiting. The default is one for every six variables.
    refine : int, optional
        The largest number of further evaluations for averaging the noise, once the noise floor is reached.
        The default is 0.
    confidence : float, optional
        A probability from 0.5 up to, but not including, 1. Each noisy inequality is tightened so that its
        noise-free value satisfies its limit at the answer with that probability.
    trust_jac : bool, optional
        Never replace a supplied derivative by finite differences, even if it is noisy or looks wrong.
    disp : bool, optional
        Print a summary at the end.
    iprint : int, optional
        With `disp`, a value of 2 or more also prints a line for each iteration.
    workers : int or map-like callable, optional
        Evaluate several points at once, in this many processes (-1 for all cores) or with this ``map``.
        Single points are evaluated in the calling process. If a function proves to give other values in a
        worker than in the calling process, a ``RuntimeError`` is raised.
    maxfev : int, optional
        The largest number of calls of each function and of each derivative. It is never exceeded.
    maxtime : float, optional
        After this many seconds no evaluation starts, and the solver stops its own work. The evaluation at
        `x0` always takes place.
    history : bool, optional
        Keep a dict for each iteration in ``result.history``, for ``pandas.DataFrame`` or `plot_history`,
        and all evaluations in ``result.evaluations``.
    progress : bool, optional
        Show a progress bar.
    journal : path, optional
        Append each evaluation to this file. Evaluations that the file already holds are read from it, so
        repeating the call resumes the solve.
    evaluations : tuple or path, optional
        Earlier data to start from: ``(X, f, c)`` with shapes (k, n), (k,) and (k, m), or a journal. ``c`` has
        the values of the nonlinear constraint functions, or is None. NaN marks a failed evaluation.
    rng : int or numpy.random.Generator, optional
        The seed or generator for the solver's random choice of sample points. The default is a fixed seed, so
        that solves are repeatable.
    preset : {None, "paper"}, optional
        ``"paper"`` selects Algorithm 1 of [1]_ as it is printed, with the settings of its section 4.
    theta1, theta2 : float, optional
        The paper's θ₁, which enters the update of the penalty parameter, and θ₂, the fraction of the
        predicted reduction that a step must achieve. The defaults are 0.1 and 0.01.
    delta : float, optional
        The largest value of the paper's Δ, the radius within which a step tries to satisfy the linearized
        constraints. It is in units of the variable scales. The default is 1000.
    penalty0 : float, optional
        The paper's π₀, the smallest value of the penalty parameter. By default the penalty parameter follows
        the size of the multipliers.

    Returns
    -------
    OptimizeResult
        It has SLSQP's fields, and these:

        - ``termination``: a `Termination`, which says why the solve ended.
        - ``x_error``, ``fun_error``: the half-widths of 95% intervals for ``x`` and ``fun``.
        - ``constr``: for each constraint object, its values at ``x``.
        - ``maxcv``: the largest constraint violation at ``x``.
        - ``optimality``: the largest absolute entry of the Lagrangian's gradient, leaving out each variable
          that is on a bound and could only improve by crossing it.
        - ``noise``: the noise levels in use at the end, as a dict that can be passed as `options`.
        - ``ncev``: the number of calls of the constraint function that was called most.
        - ``penalty``: the last penalty parameter.
        - ``hessian_skips``: the number of quasi-Newton updates that were skipped.

    Notes
    -----
    A *solve* is one call of ``minimize``. An *evaluation* computes the objective and the constraints at one
    point. A *component* is one entry of a constraint that returns a vector. The *scale* of a variable is the
    size of a typical change in it.

    The *noise level* of a function is a bound on the absolute error of its values. For random noise without a
    bound, it is twice the standard deviation. A solve has reached the *noise floor* when the improvement that
    is still possible is too small to tell from the noise. The *surrogate model* is a smooth function that is
    fitted to the evaluations near the current point, and takes the place of finite differences.

    References
    ----------
    .. [1] F. Oztoprak and R. Byrd, "A Noise Tolerant SQP Algorithm for Inequality Constrained Optimization".
    """
    x = read_start(x0)
    lower, upper = read_bounds(bounds, x.size)
    objective = read_objective(fun, jac, args)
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
    description = None
    if options["journal"] is not None or options["evaluations"] is not None:
        description = describe(objective, x, lower, upper, constraints)
    earlier = None
    if description is not None:
        n_values = declared_constraint_values(constraints)
        earlier = read_earlier(options["evaluations"], options["journal"], description, n_values)
    with ExitStack() as resources:
        # The `stacklevel` of the warnings of Journal and Workers assumes that this function creates them.
        journal = None
        if description is not None and options["journal"] is not None:
            journal = resources.enter_context(closing(Journal(options["journal"], description, adapters)))
        workers = None
        if options["workers"] not in (None, 1):
            from .._evaluation.workers.dispatch import Workers  # a serial solve should not load cloudpickle

            has_journal = journal is not None
            workers = resources.enter_context(closing(Workers(options["workers"], adapters, has_journal)))
        if options["progress"]:
            resources.enter_context(reporter.open_progress_bar(options["maxfev"]))
        budget = Budget(maxfev=options["maxfev"], maxtime=options["maxtime"])
        evaluator = Evaluator(adapters, budget, journal, workers)

        specification = Specification(x, lower, upper, constraints, earlier)
        result, summary = Solve(evaluator, specification, options, reporter).run()
        if result.termination != Termination.CALLBACK:
            evaluator.check_workers()
        reporter.update_progress_bar(result.nit, result.nfev, result.fun, result.maxcv)
    for message in warning_messages(summary, adapters):
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    reporter.print_summary(result)
    return result
