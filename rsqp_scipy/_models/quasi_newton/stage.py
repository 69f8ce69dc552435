"""Algorithm 1 on supplied derivatives or differences, as a stage of a run."""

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
    samples: NoisyProblem,
    oracle: DerivativeOracle,
    judge: TerminationTest,
    log: IterationHistory,
    settings: Settings,
    fit: str | None,
    kinks: bool,
) -> Stop:
    """`fit` says when the fit is to take over: "always", "noisy" or never. `kinks`: whether theirs can."""
    oracle.use_conjugate(None)
    diagnostics = Diagnostics(samples, oracle, fit)
    if (first := diagnostics.start(start)) is None:
        return Stop(ModelSwitch.NOISE_FOUND, restart_point=diagnostics.noisy_at)
    parts = PRESETS[settings.preset](
        samples.domain, first, oracle.hessian_diagonal(None), settings.parameters
    )
    rule = (
        PaperRule()
        if settings.preset
        else QuasiNewtonRule(judge, samples, oracle, diagnostics, parts, first, log, kinks)
    )
    return algorithm_1(first, oracle, parts, rule, log)
