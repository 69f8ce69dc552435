"""Algorithm 1 on supplied derivatives or finite differences, as a stage of a solve."""

from ..._oracle.derivatives import DerivativeOracle
from ..._oracle.noisy_problem import NoisyProblem
from ..._problem.points import Iterate, Point
from ..._sqp.history import IterationHistory
from ..._sqp.loop import algorithm_1
from ..._sqp.presets import PRESETS, Settings
from ..._sqp.status import ModelSwitch, Stop
from ..._termination.criteria import TerminationTest
from .diagnostics import Diagnostics
from .paper_rule import PaperRule
from .rule import QuasiNewtonRule


def run_quasi_newton(
    start: Point | Iterate,
    problem: NoisyProblem,
    derivatives: DerivativeOracle,
    termination_test: TerminationTest,
    history: IterationHistory,
    settings: Settings,
    use_surrogate: str | None,
    bundle_may_follow: bool,
) -> Stop:
    """Iterate from `start` until the stopping rule ends the stage.

    `use_surrogate` says when to end it for a switch to the surrogate model: "always" (at x0 already), "noisy"
    (once noise is found) or None (never). `bundle_may_follow` says whether the problem is small enough for
    the bundle method, so that the stage may end as soon as it has found a kink.
    """
    derivatives.use_conjugate(None)
    diagnostics = Diagnostics(problem, derivatives, use_surrogate)
    if (first := diagnostics.first_iterate(start)) is None:
        return Stop(ModelSwitch.NOISE_FOUND, restart_point=diagnostics.surrogate_start)
    components = PRESETS[settings.preset](
        problem.domain, first, derivatives.hessian_diagonal(None), settings.parameters
    )
    rule = (
        PaperRule()
        if settings.preset
        else QuasiNewtonRule(
            termination_test, problem, derivatives, diagnostics, components, first, history, bundle_may_follow
        )
    )
    return algorithm_1(first, derivatives, components, rule, history)
