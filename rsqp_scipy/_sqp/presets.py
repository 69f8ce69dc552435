"""The parts that the loop is built from: ours, or the paper's as printed in its section 4."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._samples.points import Domain, Iterate
from .direction import Subproblems
from .hessian import DampedBFGS, SkippingBFGS
from .line_search import Halving, Interpolation
from .penalty import FollowingPenalty, Penalty
from .scaling import AutomaticScaling, Scaling


class Constants(NamedTuple):
    """The paper's θ₁, θ₂, Δ and π₀."""

    theta1: float
    theta2: float
    delta: float
    penalty0: float | None


class Settings(NamedTuple):
    """The options that steer a run."""

    constants: Constants
    preset: str | None
    scheme: str
    ftol: float | None
    maxiter: int
    batch: int | None
    refine: int
    confidence: float | None


class Parts(NamedTuple):
    scaling: Scaling
    hessian: SkippingBFGS
    subproblems: Subproblems
    penalty: Penalty
    search: Halving


def default_parts(domain: Domain, first: Iterate, curvature: Array | None, constants: Constants) -> Parts:
    scaling = AutomaticScaling(first)
    hessian = DampedBFGS(domain, scaling, first, curvature)
    subproblems = Subproblems(domain, scaling, hessian, constants.delta, adaptive=True)
    penalty = FollowingPenalty(scaling, constants.theta1, constants.penalty0)
    return Parts(scaling, hessian, subproblems, penalty, Interpolation(subproblems, constants.theta2))


def paper_parts(domain: Domain, first: Iterate, curvature: Array | None, constants: Constants) -> Parts:
    scaling = Scaling(np.ones(first.x.size), 1.0, np.ones(first.c.size))
    hessian = SkippingBFGS(domain, scaling, first, curvature)
    subproblems = Subproblems(domain, scaling, hessian, constants.delta, adaptive=False)
    penalty = Penalty(scaling, constants.theta1, constants.penalty0)
    return Parts(scaling, hessian, subproblems, penalty, Halving(subproblems, constants.theta2))


PRESETS = {None: default_parts, "paper": paper_parts}
