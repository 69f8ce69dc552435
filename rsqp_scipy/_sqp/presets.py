"""The parts that the loop is built from: ours, or the paper's as printed in its section 4."""

from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._problem.points import Domain, Iterate
from .hessian import DampedBFGS, SkippingBFGS
from .line_search import HalvingLineSearch, InterpolatingLineSearch
from .penalty import AdaptivePenalty, MonotonePenalty
from .scaling import AutomaticScaling, Scaling
from .subproblems import Subproblems


class AlgorithmParameters(NamedTuple):
    """The paper's θ₁, θ₂, Δ and π₀."""

    theta1: float
    theta2: float
    delta: float
    penalty0: float | None


class Settings(NamedTuple):
    """The options that steer a run."""

    parameters: AlgorithmParameters
    preset: str | None
    diff_scheme: str
    ftol: float | None
    maxiter: int
    batch: int | None
    refine: int
    confidence: float | None


class Components(NamedTuple):
    scaling: Scaling
    hessian: SkippingBFGS
    subproblems: Subproblems
    penalty: MonotonePenalty
    line_search: HalvingLineSearch


def default_components(
    domain: Domain, first: Iterate, curvature: Array | None, constants: AlgorithmParameters
) -> Components:
    scaling = AutomaticScaling(first)
    hessian = DampedBFGS(domain, scaling, first, curvature)
    subproblems = Subproblems(domain, scaling, hessian, constants.delta, adaptive=True)
    penalty = AdaptivePenalty(scaling, constants.theta1, constants.penalty0)
    return Components(
        scaling, hessian, subproblems, penalty, InterpolatingLineSearch(subproblems, constants.theta2)
    )


def paper_components(
    domain: Domain, first: Iterate, curvature: Array | None, constants: AlgorithmParameters
) -> Components:
    scaling = Scaling(np.ones(first.x.size), 1.0, np.ones(first.c.size))
    hessian = SkippingBFGS(domain, scaling, first, curvature)
    subproblems = Subproblems(domain, scaling, hessian, constants.delta, adaptive=False)
    penalty = MonotonePenalty(scaling, constants.theta1, constants.penalty0)
    return Components(
        scaling, hessian, subproblems, penalty, HalvingLineSearch(subproblems, constants.theta2)
    )


PRESETS = {None: default_components, "paper": paper_components}
