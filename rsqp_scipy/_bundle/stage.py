"""When the bundle method runs, and what becomes of the verdict before it."""

from typing import NoReturn

import numpy as np

from .._arrays import Array, every
from .._oracle.oracle import Oracle
from .._oracle.points import Noise
from .._sqp.record import Logbook
from .._sqp.verdict import Stop, Termination
from .._stopping.optimality import DEFAULT_FTOL, SLOPE_GAP
from .._stopping.outcome import Outcome, best_feasible, conclude, until_stopped
from .method import BundleMethod
from .model import capacity
from .noisy import NoisyBundle, shows_kink
from .sampling import NOISE_SHARE, Sampler

MOST_VARIABLES, MOST_ENTRIES = 200, 2_000_000  # of the bundle's gradients: beyond, its QP is too slow
EQUALITY_COST = 20  # in rows: all the planes of an equality are nearly active, so none can be left out
MOST_NOISY_VARIABLES = 20  # beyond, too many points are needed to tell the planes apart
FLOOR = 3.0  # a gain of this many noise levels refutes a noise floor


def along_kinks(outcome: Outcome, oracle: Oracle, log: Logbook, ftol: float | None, maxiter: int) -> Outcome:
    """Go on from a stall, or from a noise floor that is made of kinks or of noise that has since vanished."""
    if not _is_worth_a_look(outcome, oracle):
        return outcome
    earlier, noise, level = outcome.stop, oracle.noise, oracle.levels.values * oracle.levels.noisy
    # If the noise is none, the run may have passed a better point than the one it chose.
    start = _least_merit(Stop(Termination.STALLED), log).best
    sampler, levels = Sampler(oracle, start.x), oracle.rows.errors(level)
    on_kink = earlier.measure == SLOPE_GAP  # all other tests of a solution were passed
    method: BundleMethod | None = None

    def stage() -> NoReturn:
        nonlocal method
        if level.any() and sampler.noise_is_real(start.x, level):
            raise earlier
        point = oracle.evaluate(start.x)
        if (cut := sampler.first_cut(point)) is None:
            raise earlier
        if not cut.jacobian[0].any():  # on one side of the kink f is flat, as a hinge is
            raise Stop(Termination.CONVERGED) if on_kink and start is outcome.best else earlier
        method = BundleMethod(sampler, point, cut, DEFAULT_FTOL if ftol is None else ftol)
        method.run(log, maxiter, np.where(levels > 0, NOISE_SHARE * levels, np.inf))

    stop = until_stopped(stage)
    if method is None:
        return outcome._replace(stop=stop)
    ended, merit = _least_merit(stop, log), method.merit
    if stop.termination is Termination.STALLED and earlier.success:
        old, new = (Noise(record.f, record.c) for record in (outcome.best, ended.best))
        if merit(old) - merit(new) <= FLOOR * merit(
            noise
        ):  # stuck within the noise, as at the edge of a jump
            feasible = every(new.c <= np.maximum(old.c, 0) + noise.c)
            return ended._replace(stop=earlier, best=ended.best if feasible else outcome.best)
    if stop.success or not method.bundle.jumps.any():
        oracle.forget_noise()
    return best_feasible(ended, oracle, log)


def along_noisy_kinks(
    x: Array, oracle: Oracle, level: Array, log: Logbook, maxiter: int, last: bool, seen: bool = False
) -> Outcome | None:
    """Go on from x if it lies on a kink. `level` is the noise that F has shown at a tiny spacing.

    As the `last` stage it also looks for a kink beside x, and a stall counts only if it has gained.
    A kink that the fit has `seen` needs no test.
    """
    if x.size > MOST_NOISY_VARIABLES or not level.any():
        return None
    noise, method = oracle.rows.errors(level), None

    def stage() -> NoReturn:
        nonlocal method
        point = oracle.evaluate(x)
        if not (seen or shows_kink(oracle, point, noise, nearby=last)):
            raise Stop(Termination.STALLED)
        method = NoisyBundle(oracle, point, noise)
        method.run(log, maxiter)

    stop = until_stopped(stage)
    if stop.termination is Termination.STALLED and (method is None or (last and not method.gained)):
        return None
    oracle.adopt_noise(level, True)
    return best_feasible(conclude(stop, log, oracle.noise), oracle, log)


def confirmed(floor: Outcome, kinked: Outcome | None) -> Outcome:
    """A noise floor stands unless the stage has found far more. Planes stall on smooth functions too."""
    if kinked is None:
        return floor
    slight = floor.best.f - kinked.best.f <= FLOOR * floor.stop.threshold
    return floor if slight and kinked.stop.termination is Termination.STALLED else kinked


def _least_merit(stop: Stop, log: Logbook) -> Outcome:
    return conclude(stop, log, Noise(0.0, np.zeros(log.records[-1].c.size)))


def _is_worth_a_look(outcome: Outcome, oracle: Oracle) -> bool:
    levels, n, rows = oracle.levels, outcome.best.x.size, 1 + outcome.best.c.size
    rows += EQUALITY_COST * oracle.domain.equalities
    termination = outcome.stop.termination
    stated = (levels.stated > 0).any() or (levels.stated_derivatives > 0).any()
    return bool(
        (
            termination is Termination.STALLED
            or (termination is Termination.NOISE_FLOOR and levels.noisy.any())
        )
        and not (stated or levels.rough or oracle.uses_wrong_derivative)
        and 0 < n <= MOST_VARIABLES
        and capacity(n) * rows * n <= MOST_ENTRIES
    )
