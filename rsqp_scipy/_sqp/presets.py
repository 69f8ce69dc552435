"""The parts that the loop is built from: ours, or the paper's as printed in its section 4."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .hessian import DampedBFGS, SkippingBFGS
from .line_search import Halving, Interpolation, Merit
from .penalty import FollowingPenalty, Penalty
from .record import Record, best_by_merit, least_violated
from .scaling import AutomaticScaling, Scaling
from .termination import Judge, PaperJudge


@dataclass(frozen=True)
class Preset:
    scaling: type[Scaling]
    hessian: type[SkippingBFGS]
    penalty: type[Penalty]
    line_search: type[Halving]
    judge: type[Judge] | type[PaperJudge]
    choose: Callable[[Sequence[Record], Merit, float], Record]  # the point to return, short of success


PRESETS = {
    None: Preset(AutomaticScaling, DampedBFGS, FollowingPenalty, Interpolation, Judge, best_by_merit),
    "paper": Preset(Scaling, SkippingBFGS, Penalty, Halving, PaperJudge, least_violated),
}
