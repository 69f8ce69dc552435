"""The parts that the loop is built from: ours, or the paper's as printed in its section 4."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .hessian import DampedBFGS, SkippingBFGS
from .line_search import Halving, Interpolation
from .penalty import FollowingPenalty, Penalty
from .record import Logbook, Record
from .scaling import AutomaticScaling, Scaling
from .termination import Judge, PaperJudge


@dataclass(frozen=True)
class Preset:
    scaling: type[Scaling]
    hessian: type[SkippingBFGS]
    penalty: type[Penalty]
    line_search: type[Halving]
    judge: type[PaperJudge]
    adaptive: bool  # whether Δ and r answer to the run and the noise
    choose: Callable[[Logbook], Record]  # the point to return, short of success


PRESETS = {
    None: Preset(
        AutomaticScaling, DampedBFGS, FollowingPenalty, Interpolation, Judge, True, Logbook.best_by_merit
    ),
    "paper": Preset(Scaling, SkippingBFGS, Penalty, Halving, PaperJudge, False, Logbook.least_violated),
}
