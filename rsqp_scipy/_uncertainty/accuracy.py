"""What follows a success under noise: confidence margins, refinement and error bars.

All three need a surrogate model around the solution. Without the options `refine` and `confidence`, nothing
is evaluated.
"""

import numpy as np

from .._arrays import Array
from .._models.protocol import SolveContext
from .._models.surrogate.builder import SurrogateBuilder
from .._models.surrogate.initial_model import add_stored_evaluations, initial_model
from .._models.surrogate.model import SurrogateModel
from .._models.surrogate.restart import INITIAL_RADIUS
from .._models.surrogate.subproblem import SurrogateSubproblem
from .._models.surrogate.variation import model_scaling
from .._noise.line_estimate import SIGMAS_PER_LEVEL
from .._sqp.history import IterationRecord
from .._sqp.status import Stop, Termination
from .._termination.criteria import Certificate
from .error_bars import Z95, ErrorBars, fitted_value_deviations, x_error_bars
from .improvement import SolutionImprovement

# With more variables than this, no model is fitted for the error bars alone, and no error bars for x are
# computed after the time limit. The cost of a regression grows with the cube of its sample points.
MAX_ERROR_BAR_VARIABLES = 100

# A model from stored evaluations alone needs more than this many times n + 1 sample points, where n + 1 are
# the fewest that determine a gradient.
MIN_STORED_POINTS_FACTOR = 2


class SolutionAccuracy:
    """After a success, the solver calls `improve`. After any ending it calls `error_bars`."""

    def __init__(self, context: SolveContext, builder: SurrogateBuilder | None) -> None:
        """`builder` is that of the last surrogate model, if the solve has used one."""
        self._context = context
        self._problem = context.problem
        self._derivatives = context.derivatives
        self._last_builder = builder
        self._needs_margins = context.settings.confidence is not None and context.derivatives.noisy
        self._improvement: SolutionImprovement | None = None  # None until there is a model at the solution
        self._out_of_time = False

    def improve(self, certificate: Certificate, success: Stop) -> Stop:
        """Fit a model at the certified point, apply the margins, and refine. Return the end of the solve."""
        settings = self._context.settings
        x = certificate.point.x
        if not self._derivatives.noisy or x.size == 0:
            return success
        may_evaluate = settings.refine > 0 or settings.confidence is not None
        if not may_evaluate and x.size > MAX_ERROR_BAR_VARIABLES:
            return success

        builder, model = self._builder_and_model_at(x, may_evaluate)
        if model is None:
            return success
        improvement = self._improvement = SolutionImprovement(
            self._context, builder, model, certificate, success
        )
        if self._needs_margins:
            failure = improvement.apply_margins()
            if failure is not None:
                return failure
        improvement.refine(settings.refine)
        return improvement.stop

    def stop_after_interruption(self, success: Stop, interruption: Stop) -> Stop:
        """The end of a solve in which a limit or the callback has interrupted `improve`.

        The last point that passed the termination test is a success, if it satisfies any margins and it was
        not the user's callback that stopped the solve.
        """
        improvement = self._improvement
        self._out_of_time = interruption.termination is Termination.TIME_LIMIT
        margins_hold = improvement is not None and improvement.margins_hold
        if (self._needs_margins and not margins_hold) or interruption.termination is Termination.CALLBACK:
            return interruption
        return success if improvement is None else improvement.stop

    def error_bars(self, stop: Stop, best: IterationRecord) -> ErrorBars:
        """The error bars of the returned point `best`. They are NaN unless `stop` is a success."""
        n = best.x.size
        if not stop.success:
            return ErrorBars(x=np.full(n, np.nan), fun=np.nan)
        target_test = self._context.target_test
        if target_test is not None and stop.termination is Termination.TARGET:
            return ErrorBars(x=np.full(n, np.nan), fun=Z95 * target_test.f_deviation)  # x is no solution
        improvement = self._improvement
        if improvement is None or (self._out_of_time and n > MAX_ERROR_BAR_VARIABLES):
            return self._error_bars_without_model(n)

        # A new subproblem solver is used because it does not check the time limit.
        model = improvement.model
        step = SurrogateSubproblem(model.iterate.c.size).solve(model, model_scaling(model), INITIAL_RADIUS)
        x_error = x_error_bars(model, step)
        return ErrorBars(x=x_error, fun=_objective_error_bar(improvement))

    def _error_bars_without_model(self, n: int) -> ErrorBars:
        """The error of f is that of one evaluation. The error of x is unknown, or zero without noise."""
        noise_estimate = self._problem.noise_estimate
        noise_levels = noise_estimate.value_levels * noise_estimate.is_noisy
        x_error = np.full(n, np.nan) if self._derivatives.noisy else np.zeros(n)
        return ErrorBars(x=x_error, fun=Z95 * float(noise_levels[0]) / SIGMAS_PER_LEVEL)

    def _builder_and_model_at(
        self, x: Array, may_evaluate: bool
    ) -> tuple[SurrogateBuilder, SurrogateModel | None]:
        """The last surrogate's builder and its model without margins, if that is at x. Else new ones."""
        builder = self._last_builder
        if builder is not None and builder.has_model and np.array_equal(builder.model.coordinates.x, x):
            return builder, builder.remove_margins()
        builder = SurrogateBuilder(self._problem, self._derivatives)
        return builder, self._new_model_at(x, builder, may_evaluate)

    def _new_model_at(self, x: Array, builder: SurrogateBuilder, may_evaluate: bool) -> SurrogateModel | None:
        """A model from the evaluations so far, and from new ones if `may_evaluate`.

        It is None if the stored evaluations have to suffice, and they are too few or none of them is at x.
        """
        problem = self._problem
        outputs = problem.functions.store.values_at(x)
        if outputs is not None:
            point = problem.make_point(x, outputs)
        elif may_evaluate:
            point = problem.evaluate(x)
        else:
            return None

        if may_evaluate:
            return initial_model(problem, builder, self._derivatives.with_supplied_derivatives(point))
        add_stored_evaluations(problem, builder, point)
        if len(builder.sample_set.x) > MIN_STORED_POINTS_FACTOR * (x.size + 1):
            return builder.fit(point)
        return None


def _objective_error_bar(improvement: SolutionImprovement) -> float:
    """Z95 times the standard deviation of the returned f, or zero if the objective has no noise.

    After a refinement, the returned f is the fitted value. Otherwise it is a mean of k ≥ 1 evaluations, with
    the standard deviation σ/√k.
    """
    model = improvement.model
    if improvement.has_fitted_values:
        is_objective = np.arange(model.noisy.size) == 0
        return Z95 * float(fitted_value_deviations(model, model.noisy & is_objective)[0])
    noise_levels = model.noisy * model.noise
    return Z95 * noise_levels[0] / SIGMAS_PER_LEVEL / improvement.n_replicates**0.5
