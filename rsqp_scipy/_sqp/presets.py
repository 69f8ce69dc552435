"""The settings of a solve, and the two sets of components from which Algorithm 1 is built.

``preset="paper"`` selects the components of the experiments in the paper's section 4. The default components
adapt H, Δ, π and the line search to the problem.
"""

from typing import NamedTuple

from .._problem.points import Domain
from .hessian import DampedBFGS, SkippingBFGS
from .line_search import HalvingLineSearch, InterpolatingLineSearch
from .penalty import AdaptivePenalty, MonotonePenalty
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
    preset: str | None  # "paper", or None for the default settings
    diff_scheme: str  # how derivatives that the user does not supply are obtained
    ftol: float | None  # the relative accuracy wanted in f, if the user gave one
    maxiter: int  # the iteration limit, for all models together
    batch: int | None  # how many sample points the surrogate model requests at once, if the user chose
    refine: int  # the most evaluations spent on averaging the noise after a success
    confidence: float | None  # the probability with which each noisy inequality is to hold, if any
    f_target: float | None = None  # the objective value that is good enough, if any


class Components(NamedTuple):
    """The parts of Algorithm 1 that keep state from one iteration to the next."""

    hessian: SkippingBFGS  # H, updated in step 6
    subproblems: Subproblems  # steps 2 and 3
    penalty: MonotonePenalty  # step 4
    line_search: HalvingLineSearch  # step 5


def default_components(domain: Domain, parameters: AlgorithmParameters) -> Components:
    """The components that adapt H, Δ, π and the line search to the problem."""
    subproblems = Subproblems(domain, parameters.delta, adaptive=True)
    return Components(
        hessian=DampedBFGS(domain),
        subproblems=subproblems,
        penalty=AdaptivePenalty(parameters.theta1, parameters.penalty0),
        line_search=InterpolatingLineSearch(subproblems, parameters.theta2),
    )


def paper_components(domain: Domain, parameters: AlgorithmParameters) -> Components:
    """The paper's components, with a fixed Δ and H₀ = I."""
    subproblems = Subproblems(domain, parameters.delta, adaptive=False)
    return Components(
        hessian=SkippingBFGS(domain),
        subproblems=subproblems,
        penalty=MonotonePenalty(parameters.theta1, parameters.penalty0),
        line_search=HalvingLineSearch(subproblems, parameters.theta2),
    )
