"""When the stages for kinks run, and from where."""

from .._derivatives.oracle import Oracle
from .._judge.judge import Judge
from .._samples.samples import Samples
from .._sqp.record import Logbook, Record
from .._sqp.verdict import KINK, Stop, Termination
from .method import BundleMethod
from .model import capacity
from .noisy import NoisyBundle, shows_kink
from .sampling import Sampler

MOST_VARIABLES, MOST_ENTRIES = 200, 2_000_000  # of the bundle's gradients: beyond, its QP is too slow
EQUALITY_COST = 20  # in rows: all the planes of an equality are nearly active, so none can be left out
MOST_NOISY_VARIABLES = 20  # beyond, too many points are needed to tell the planes apart


def can_follow_kinks(samples: Samples) -> bool:
    n, rows = samples.first.x.size, 1 + samples.first.c.size + EQUALITY_COST * samples.domain.equalities
    return 0 < n <= MOST_VARIABLES and capacity(n) * rows * n <= MOST_ENTRIES


def along_kinks(start: Record, samples: Samples, oracle: Oracle, judge: Judge, log: Logbook) -> Stop | None:
    """Go on from a stall of functions without noise."""
    if (
        oracle.noisy
        or oracle.uses_wrong_derivative
        or judge.has_run_away(start.x)
        or not can_follow_kinks(samples)
    ):
        return None
    sampler, point = Sampler(samples, oracle, start.x), samples.evaluate(start.x)
    cut = sampler.first_cut(point)
    return cut and BundleMethod(judge, sampler, point, cut).run(log)


def along_noisy_kinks(
    last: Stop, start: Record, final: bool, samples: Samples, oracle: Oracle, judge: Judge, log: Logbook
) -> Stop | None:
    """Go on if the last stage has seen a kink, or if one shows where it ended.

    As the `final` stage it also looks for a kink beside that point.
    """
    levels, x = samples.levels, start.x if last.at is None else last.at.x
    level = levels.values * levels.noisy * (levels.rough.any() or levels.rounded)
    seen = last.measure == KINK
    if x.size > MOST_NOISY_VARIABLES or not level.any() or not (seen or final or last.at):
        return None
    noise, point = samples.rows.errors(level), samples.evaluate(x)
    if not (seen or shows_kink(Sampler(samples, oracle, x), point, noise, nearby=final)):
        return None
    method = NoisyBundle(judge, samples, oracle, point, noise)
    stop = method.run(log)
    return None if final and stop.termination is Termination.STALLED and not method.gained else stop
