"""Algorithm 1 on supplied derivatives or differences, as a stage of a run."""

from .._derivatives.diagnostics import Diagnostics
from .._derivatives.oracle import Oracle
from .._judge.judge import Judge
from .._samples.points import Iterate, Point
from .._samples.samples import Samples
from .._sqp.loop import algorithm_1
from .._sqp.presets import PRESETS, Settings
from .._sqp.record import Logbook
from .._sqp.verdict import Handover, Stop
from .paper import PaperRule
from .rule import Rule


def descend(
    start: Point | Iterate,
    samples: Samples,
    oracle: Oracle,
    judge: Judge,
    log: Logbook,
    settings: Settings,
    fit: str | None,
    kinks: bool,
) -> Stop:
    """`fit` says when the fit is to take over: "always", "noisy" or never. `kinks`: whether theirs can."""
    oracle.use_conjugate(None)
    diagnostics = Diagnostics(samples, oracle, fit)
    if (first := diagnostics.start(start)) is None:
        return Stop(Handover.NOISE, at=diagnostics.noisy_at)
    parts = PRESETS[settings.preset](samples.domain, first, oracle.curvature(None), settings.constants)
    rule = (
        PaperRule()
        if settings.preset
        else Rule(judge, samples, oracle, diagnostics, parts, first, log, kinks)
    )
    return algorithm_1(first, oracle, parts, rule, log)
