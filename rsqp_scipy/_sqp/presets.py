"""The settings of a solve, and the two sets of components from which Algorithm 1 is built.

``preset="paper"`` selects the components of the experiments in the paper's section 4. The default components
add scaling, and adapt H, Δ, π and the line search to the problem.
"""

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
    """The parameters of Algorithm 1. Each field has the name of the user's option that sets it."""

    theta1: float  # θ₁, in the condition on the penalty parameter (step 4)
    theta2: float  # θ₂, in the sufficient decrease condition of the line search (step 5)
    delta: float  # the first and largest Δ: the bound on |d_j|/x_scale_j in the LP (step 2)
    penalty0: float | None  # π₀, the first and smallest penalty parameter, if the user gave one


class Settings(NamedTuple):
    """The user's options that control the algorithm."""

    parameters: AlgorithmParameters
    preset: str | None  # a key of PRESETS
    diff_scheme: str  # how derivatives that the user does not supply are obtained
    ftol: float | None  # the relative accuracy wanted in f, if the user gave one
    maxiter: int  # the iteration limit, for all models together
    batch: int | None  # how many sample points the surrogate model requests at once, if the user chose
    refine: int  # the most evaluations spent on averaging the noise after a success
    confidence: float | None  # the probability with which each noisy inequality is to hold, if any


class Components(NamedTuple):
    """The stateful parts of Algorithm 1. They refer to one `scaling` and one `hessian`."""

    scaling: Scaling  # the scales of the variables, the objective and the constraints
    hessian: SkippingBFGS  # H, updated in step 6
    subproblems: Subproblems  # steps 2 and 3
    penalty: MonotonePenalty  # step 4
    line_search: HalvingLineSearch  # step 5


def default_components(
    domain: Domain, first: Iterate, hessian_diagonal: Array | None, parameters: AlgorithmParameters
) -> Components:
    """The default components at the first iterate. `hessian_diagonal` is as in `DampedBFGS.reset`."""
    scaling = AutomaticScaling(first)
    hessian = DampedBFGS(domain, scaling, first, hessian_diagonal)
    subproblems = Subproblems(domain, scaling, hessian, parameters.delta, adaptive=True)
    return Components(
        scaling=scaling,
        hessian=hessian,
        subproblems=subproblems,
        penalty=AdaptivePenalty(scaling, parameters.theta1, parameters.penalty0),
        line_search=InterpolatingLineSearch(subproblems, parameters.theta2),
    )


def paper_components(
    domain: Domain, first: Iterate, hessian_diagonal: Array | None, parameters: AlgorithmParameters
) -> Components:
    """The paper's components: all scales are 1, Δ is fixed, and H₀ = I, so `hessian_diagonal` is ignored."""
    scaling = Scaling(
        x_scale=np.ones(first.x.size), objective_scale=1.0, constraint_scale=np.ones(first.c.size)
    )
    hessian = SkippingBFGS(domain, scaling, first)
    subproblems = Subproblems(domain, scaling, hessian, parameters.delta, adaptive=False)
    return Components(
        scaling=scaling,
        hessian=hessian,
        subproblems=subproblems,
        penalty=MonotonePenalty(scaling, parameters.theta1, parameters.penalty0),
        line_search=HalvingLineSearch(subproblems, parameters.theta2),
    )


# The function that builds the components, for each value of the option `preset`.
PRESETS = {None: default_components, "paper": paper_components}
