"""Simulators whose noise is sampling error. Each evaluation draws fresh samples."""

from __future__ import annotations

import random
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from .base import Simulation, Variable


class San(Simulation):
    """The stochastic activity network SAN-1 of SimOpt (Eckman, Henderson and Shashaani), from its own start.

    The variables are the mean lengths of 13 arcs, and have only bounds. Minimize the expected length of the
    longest path plus Σ 1/xᵢ. An evaluation averages 30 fresh replications, and the truth 200,000 fixed ones.
    """

    REPLICATIONS = 30
    FIRST_NODE = 1
    LAST_NODE = 9

    f_star = 18.057981
    variables = (Variable(0.01, 8, 20),) * 13
    perturbs_start = False

    def __init__(self, seed: int) -> None:
        from simopt.models.san import SAN

        super().__init__(seed)
        self._network = SAN()
        self._network.before_replicate([random.Random(seed)])

    @staticmethod
    @cache
    def _fixed_samples() -> np.ndarray:
        """The truth's samples of each arc's length, for a mean of 1."""
        return np.random.default_rng(99).exponential(size=(13, 200_000))

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        if exact:
            longest_path_to = {self.FIRST_NODE: 0.0}
            for (tail, head), mean, samples in zip(self._network.factors["arcs"], x, self._fixed_samples()):
                through_arc = longest_path_to[tail] + mean * samples
                longest_path_to[head] = np.maximum(longest_path_to.get(head, 0.0), through_arc)
            lengths = longest_path_to[self.LAST_NODE]
        else:
            self._network.factors["arc_means"] = tuple(x)
            lengths = [self._network.replicate()[0]["longest_path_length"] for _ in range(self.REPLICATIONS)]
        return [np.mean(lengths) + np.sum(1 / x)]


class Normal(NamedTuple):
    mean: float
    std: float


class Chance(Simulation):
    """The cantilever of Sues, Aminpour and Shin, by Monte Carlo, from the usual starting point.

    Minimize the cross-section. The probabilities of yielding and of too much deflection must each be at most
    1%, and an evaluation estimates them from 20,000 fresh samples. The truth uses a closed form for yielding,
    and Gauss-Hermite quadrature over the two loads for the deflection.
    """

    MAX_PROBABILITY = 0.01
    MAX_DEFLECTION = 2.2535  # in inches
    SAMPLE_COUNT = 20_000
    YIELD_STRENGTH = Normal(mean=4e4, std=2e3)
    YOUNGS_MODULUS = Normal(mean=2.9e7, std=1.45e6)
    LOAD_X = Normal(mean=500, std=100)
    LOAD_Y = Normal(mean=1000, std=100)

    f_star = 9.102798
    variables = (
        Variable(1, 4, 5),  # the width w, in inches
        Variable(1, 4, 5),  # the thickness t, in inches
    )
    constraint_scales = (MAX_PROBABILITY, MAX_PROBABILITY)
    feasibility_tolerance = 0.2
    perturbs_start = False

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        w, t = x
        p_yield, p_deflection = self._exact_probabilities(w, t) if exact else self._sample_probabilities(w, t)
        return w * t, self.MAX_PROBABILITY - p_yield, self.MAX_PROBABILITY - p_deflection

    def _stress(self, w: float, t: float, load_x: Any, load_y: Any) -> Any:
        """The bending stress at the root. The factor 600 is 6·L, for a length of L = 100 inches."""
        return 600 / (w * t * t) * load_y + 600 / (w * w * t) * load_x

    def _required_modulus(self, w: float, t: float, load_x: Any, load_y: Any) -> Any:
        """The Young's modulus at which the deflection is MAX_DEFLECTION. The factor 4e6 is 4·L³."""
        return 4e6 / (w * t * self.MAX_DEFLECTION) * np.hypot(load_y / t**2, load_x / w**2)

    def _sample_probabilities(self, w: float, t: float) -> tuple[float, float]:
        strength, modulus, load_x, load_y = (
            self.rng.normal(distribution.mean, distribution.std, self.SAMPLE_COUNT)
            for distribution in (self.YIELD_STRENGTH, self.YOUNGS_MODULUS, self.LOAD_X, self.LOAD_Y)
        )
        p_yield = np.mean(self._stress(w, t, load_x, load_y) > strength)
        p_deflection = np.mean(self._required_modulus(w, t, load_x, load_y) > modulus)
        return p_yield, p_deflection

    def _exact_probabilities(self, w: float, t: float) -> tuple[float, float]:
        # The stress is linear in the loads, which have the same variance. So stress - strength is normal.
        per_load_x = self._stress(w, t, load_x=1, load_y=0)
        per_load_y = self._stress(w, t, load_x=0, load_y=1)
        mean = self._stress(w, t, self.LOAD_X.mean, self.LOAD_Y.mean) - self.YIELD_STRENGTH.mean
        stress_variance = self.LOAD_X.std**2 * (per_load_y * per_load_y + per_load_x * per_load_x)
        p_yield = ndtr(mean / np.sqrt(stress_variance + self.YIELD_STRENGTH.std**2))

        nodes, weights = np.polynomial.hermite_e.hermegauss(80)
        load_x = self.LOAD_X.mean + self.LOAD_X.std * nodes[:, None]
        load_y = self.LOAD_Y.mean + self.LOAD_Y.std * nodes
        required_modulus = self._required_modulus(w, t, load_x, load_y)
        p_given_loads = ndtr((required_modulus - self.YOUNGS_MODULUS.mean) / self.YOUNGS_MODULUS.std)
        p_deflection = weights @ p_given_loads @ weights / (2 * np.pi)
        return p_yield, p_deflection


class SimOpt(Simulation):
    """A problem from the library SimOpt (Eckman, Henderson and Shashaani)."""

    simopt_name: str
    replications: int  # an evaluation is the mean of this many fresh replications
    truth_replications = 4000  # the truth is the mean of this many fixed replications
    perturbs_start = False

    def __init__(self, seed: int) -> None:
        from simopt.directory import problem_directory

        super().__init__(seed)
        self._problem = problem_directory[self.simopt_name]()
        self._generators = self._new_generators(seed + 1)  # the truth uses the seed 0

    def _new_generators(self, seed: int) -> list[random.Random]:
        return [random.Random(100 * seed + k) for k in range(self._problem.model.n_rngs)]

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        problem = self._problem
        point = tuple(x)
        generators = self._new_generators(0) if exact else self._generators
        problem.model.factors.update(problem.vector_to_factor_dict(point))
        problem.model.before_replicate(generators)
        problem.before_replicate(generators)
        count = self.truth_replications if exact else self.replications
        results = [problem.replicate(point) for _ in range(count)]
        samples = [self._values(result) for result in results]
        # In SimOpt, `minmax` is 1 for an objective to be maximized and -1 otherwise, and constraints are ≤ 0.
        signs = np.r_[-problem.minmax[0], [-1] * problem.n_stochastic_constraints]
        return np.mean(samples, axis=0) * signs

    @staticmethod
    def _values(result: Any) -> list[float]:
        """The objective and the constraints of one replication, with SimOpt's signs."""
        values = [result.objectives[0].value()]
        if result.stochastic_constraints:
            values += [constraint.value() for constraint in result.stochastic_constraints]
        return values


class Newsvendor(SimOpt):
    """Maximize the expected profit over one variable, the order quantity, which starts at its lower bound."""

    simopt_name = "CNTNEWS-1"
    replications = 100
    truth_replications = 40_000
    f_star = -0.4629
    variables = (Variable(0, 0, 1),)


class Contamination(SimOpt):
    """Minimize the cost of prevention at five stages of a food chain, each safe with a probability of 80%."""

    simopt_name = "CONTAM-2"
    replications = 300
    f_star = 2.89
    variables = (Variable(0, 1, 1),) * 5
    constraint_scales = (1,) * 5
    feasibility_tolerance = 0.03


class Facilities(SimOpt):
    """Minimize the capacity of three facilities, with a probability of a stock-out of at most 5%."""

    simopt_name = "FACSIZE-1"
    replications = 500
    truth_replications = 10_000
    f_star = 578
    variables = (Variable(0, 300, 500),) * 3
    constraint_scales = (0.05,)
    feasibility_tolerance = 0.3
