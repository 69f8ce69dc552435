"""Design problems on real simulators, whose noise arises by itself. They need the `simulators` extra.

`simulate(x)` and `truth(x)` give the objective and then margins, which are feasible from 0 up. The truth has
tight tolerances, a fine mesh, many samples or a closed form. `best` is its least objective near the start, as
SLSQP found it with central differences from three starts or, for the subclasses of `SimOpt`, a search on many
samples; no script here repeats those solves. The last five problems were posed by other people.
"""

from __future__ import annotations

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.integrate import solve_ivp, trapezoid
from scipy.linalg import expm
from scipy.special import gamma, ndtr


class Simulation(ABC):
    best: float
    box: Sequence[tuple[float, float, float]]  # each variable's lower bound, start and upper bound
    scales: Sequence[float] = ()  # of the margins
    allowed = 0.01  # the violation that counts as met, in those scales
    equalities = 0  # so many margins, the first, must be zero
    sampled = False  # if not, a seed above 0 moves the start by up to a tenth

    def __init__(self, seed: int) -> None:
        self.lower, self.x0, self.upper = np.array(self.box, float).T
        self.n, self.rng = len(self.box), np.random.default_rng(seed)
        if seed and not self.sampled:
            self.x0 = np.clip(self.x0 * self.rng.uniform(0.9, 1.1, self.n), self.lower, self.upper)

    def simulate(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._outputs(x, exact=False), float)

    def truth(self, x: np.ndarray) -> np.ndarray:
        return np.array(self._outputs(x, exact=True), float)

    @abstractmethod
    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]: ...


class Ignition(Simulation):
    """Hydrogen and air in Cantera (Goodwin, Moffat, Schoegl, Speth and Weber), with its h2o2 mechanism.

    The least work of preheating and compression per unit of fuel energy, for a mixture that ignites within
    100 µs and stays below 2400 K. The delay is the time of the integrator's first step 400 K above the start.
    """

    best = 50.889818
    box = ((950, 1250, 1400), (1e5, 3e5, 1e6), (0.25, 0.45, 1))  # K, Pa, equivalence ratio
    scales = (100e-6, 2400)

    def __init__(self, seed: int) -> None:
        import cantera

        super().__init__(seed)
        self._gas = cantera.Solution("h2o2.yaml")

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        import cantera

        (T0, p, phi), gas = x, self._gas
        gas.TPX = 300, p, {"H2": 2 * phi, "O2": 1, "N2": 3.76}
        cold, fuel = gas.h, 120e6 * gas["H2"].Y[0]
        work = gas.cp * 300 * ((p / 1e5) ** 0.286 - 1) / 0.8
        gas.TP = T0, p
        cost = 100 * (gas.h - cold + 0.5 * work) / fuel
        reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
        net = cantera.ReactorNet([reactor])
        net.rtol, net.atol = (1e-12, 1e-20) if exact else (1e-6, 1e-12)
        t, T = 0.0, T0
        while T < T0 + 400 and t < 1:
            last = t, T
            t, T = net.step(), reactor.T
        if exact:
            t = np.interp(T0 + 400, [last[1], T], [last[0], t])
        gas.equilibrate("HP")
        return cost, 100e-6 - t, 2400 - gas.T


class Plate(Simulation):
    """Plane stress in scikit-fem (Gustafsson and McBain).

    The lightest 200 mm steel plate with a port of 25 cm² under biaxial load, with a hoop stress of at most
    200 MPa. The counts of elements follow the lengths of the edges, as in a transfinite mesher.
    """

    best = 1.4317442
    # The half-axes of the port in m, its exponent as a superellipse, and the thickness in m.
    box = ((0.01, 0.03, 0.06), (0.01, 0.03, 0.06), (1.5, 2.5, 4), (0.002, 0.012, 0.03))
    scales = (200e6, 25e-4)
    HALF_WIDTH, YOUNG, POISSON, DENSITY = 0.1, 210e9, 0.3, 7850

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        a, b, exponent, thickness = x
        area = 4 * a * b * gamma(1 + 1 / exponent) ** 2 / gamma(1 + 2 / exponent)
        mass = self.DENSITY * thickness * (4 * self.HALF_WIDTH**2 - area)
        return mass, 200e6 - np.abs(self._hoop_stress(x, exact)).max(), area - 25e-4

    def _hoop_stress(self, x: np.ndarray, exact: bool) -> np.ndarray:
        import skfem as fe

        (a, b, exponent, thickness), W, E, nu = x, self.HALF_WIDTH, self.YOUNG, self.POISSON
        counts = np.ceil([b / 2.2e-3, a / 2.2e-3, (W - min(a, b)) / 5e-3]).astype(int) + [2, 2, 0]
        n1, n2, rings = (40, 40, 40) if exact else counts
        s = np.r_[np.linspace(0, 1, n1 + 1), np.linspace(1, 2, n2 + 1)[1:]]  # round a quarter of the plate
        ray = np.array([np.cos(s * np.pi / 4), np.sin(s * np.pi / 4)]).clip(0)
        inner = np.array([[a], [b]]) * ray / (ray**exponent).sum(0) ** (1 / exponent)
        outer = W * np.array([np.minimum(1, 2 - s), np.minimum(1, s)])
        r = np.expm1(2.5 * np.linspace(0, 1, rings + 1)) / np.expm1(2.5)
        nodes = (inner[:, None] + r[:, None] * (outer - inner)[:, None]).reshape(2, -1)
        k = np.arange(nodes.shape[1]).reshape(rings + 1, -1)
        quads = np.array([k[:-1, :-1], k[1:, :-1], k[1:, 1:], k[:-1, 1:]]).reshape(4, -1)
        basis = fe.Basis(fe.MeshQuad(nodes, quads), fe.ElementQuad1(), intorder=2)
        xx, yy, xy = (
            fe.BilinearForm(lambda u, v, w, i=i, j=j: u.grad[j] * v.grad[i]).assemble(basis)
            for i, j in ((0, 0), (1, 1), (0, 1))
        )
        g = (1 - nu) / 2
        blocks = [[xx + g * yy, nu * xy + g * xy.T], [nu * xy.T + g * xy, yy + g * xx]]
        stiffness, load = E / (1 - nu**2) * fe.bmat(blocks, "csr"), np.zeros((2, k.size))
        for axis, edge, traction in ((0, k[-1, : n1 + 1], 600e3), (1, k[-1, n1:], 300e3)):  # N/m
            share = traction / thickness * W / (edge.size - 1) / 2
            load[axis, edge[1:]] += share
            load[axis, edge[:-1]] += share
        symmetry = np.r_[k[:, -1], k.size + k[:, 0]]
        u, sides = fe.solve(*fe.condense(stiffness, load.ravel(), D=symmetry)).reshape(2, -1), np.diff(inner)
        return E * (np.diff(u[:, k[0]]) * sides).sum(0) / (sides * sides).sum(0)


class Pid(Simulation):
    """A control loop in SciPy's solve_ivp, at its default tolerances.

    The least ITAE of a step on four lags (10, 4, 2 and 1 s), with an overshoot of at most 3% and an effort of
    at most 2.5, both read from the integrator's own steps.
    """

    best = 46.964074
    box = ((0.1, 0.5, 6), (3, 15, 50), (0.1, 1, 8))  # the gain, and the integral and derivative times in s
    scales = (0.03, 2.5)
    SECONDS, DOUBLINGS = 100, 15

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        Kp, Ti, Td = x

        def effort(z: np.ndarray) -> np.ndarray:
            return Kp * (1 - z[3] + z[4] / Ti - Td * (z[2] - z[3]))

        def rates(t: float, z: np.ndarray) -> tuple[float, ...]:
            lags = (effort(z) - z[0]) / 10, (z[0] - z[1]) / 4, (z[1] - z[2]) / 2, z[2] - z[3]
            return *lags, 1 - z[3], t * abs(1 - z[3])

        if exact:  # the loop is linear, so its exponential is exact on a fine grid
            A, b = np.zeros((6, 6)), np.array(rates(0, np.zeros(5))[:5])
            A[:5, :5], A[:5, 5] = np.array([rates(0, e)[:5] - b for e in np.eye(5)]).T, b
            t = np.linspace(0, self.SECONDS, 2**self.DOUBLINGS, endpoint=False)
            z, step = np.eye(6)[:, 5:], expm(A * t[1])
            for _ in range(self.DOUBLINGS):
                z, step = np.c_[z, step @ z], step @ step
            itae = trapezoid(t * np.abs(1 - z[3]), t)
        else:
            z = solve_ivp(rates, (0, self.SECONDS), np.zeros(6)).y
            itae = z[5, -1]
        return itae, 1.03 - z[3].max(), 2.5 - effort(z).max()


class San(Simulation):
    """The stochastic activity network SAN-1 of SimOpt (Eckman, Henderson and Shashaani), from its own start.

    The least mean longest path plus Σ 1/x, over the mean lengths of 13 arcs, with bounds only. A run has 30
    fresh replications, and the truth 200,000 fixed ones.
    """

    best, sampled = 18.057981, True
    box = ((0.01, 8, 20),) * 13

    def __init__(self, seed: int) -> None:
        from simopt.models.san import SAN

        super().__init__(seed)
        self._network = SAN()
        self._network.before_replicate([random.Random(seed)])

    @staticmethod
    @cache
    def _draws() -> np.ndarray:
        return np.random.default_rng(99).exponential(size=(13, 200_000))

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        if exact:
            reach = {1: 0.0}
            for (i, j), mean, draw in zip(self._network.factors["arcs"], x, self._draws()):
                reach[j] = np.maximum(reach.get(j, 0.0), reach[i] + mean * draw)
            paths = reach[9]
        else:
            self._network.factors["arc_means"] = tuple(x)
            paths = [self._network.replicate()[0]["longest_path_length"] for _ in range(30)]
        return [np.mean(paths) + np.sum(1 / x)]


class Chance(Simulation):
    """The cantilever of Sues, Aminpour and Shin, by Monte Carlo, from the usual start.

    The least section, with the chances of yield and of too much deflection each at most 1%, counted in 20,000
    fresh samples. The truth is a closed form for yield, and Gauss-Hermite over the two loads for deflection.
    """

    best, sampled, allowed = 9.102798, True, 0.2
    box = ((1, 4, 5), (1, 4, 5))  # width and thickness, in inches
    scales = (0.01, 0.01)

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        w, t = x
        a, b = 600 / (w * t * t), 600 / (w * w * t)  # the stress for a unit of each load

        def modulus_needed(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
            return 4e6 / (w * t * 2.2535) * np.hypot(Y / t**2, X / w**2)

        if exact:
            z, weight = np.polynomial.hermite_e.hermegauss(80)
            yields = ndtr((1000 * a + 500 * b - 4e4) / np.sqrt(1e4 * (a * a + b * b) + 4e6))
            given_loads = ndtr((modulus_needed(500 + 100 * z[:, None], 1000 + 100 * z) - 2.9e7) / 1.45e6)
            bends = weight @ given_loads @ weight / (2 * np.pi)
        else:
            means, deviations = [[4e4], [2.9e7], [500], [1000]], [[2e3], [1.45e6], [100], [100]]
            strength, modulus, X, Y = self.rng.normal(means, deviations, (4, 20_000))
            yields, bends = np.mean(a * Y + b * X > strength), np.mean(modulus_needed(X, Y) > modulus)
        return w * t, 0.01 - yields, 0.01 - bends


class SimOpt(Simulation):
    """A problem of SimOpt (Eckman, Henderson and Shashaani), by its name there.

    A run is the mean of `replications` fresh ones, and the truth that of `many` fixed ones.
    """

    name: str
    sampled, replications, many = True, 30, 4000

    def __init__(self, seed: int) -> None:
        from simopt.directory import problem_directory

        super().__init__(seed)
        self._problem = problem_directory[self.name]()
        self._streams = self._seeded(seed + 1)

    def _seeded(self, seed: int) -> list[random.Random]:
        return [random.Random(100 * seed + k) for k in range(self._problem.model.n_rngs)]

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        problem, streams, x = self._problem, self._seeded(0) if exact else self._streams, tuple(x)
        problem.model.factors.update(problem.vector_to_factor_dict(x))
        problem.model.before_replicate(streams)
        problem.before_replicate(streams)
        results = [problem.replicate(x) for _ in range(self.many if exact else self.replications)]
        table = [[v.value() for v in (r.objectives[0], *(r.stochastic_constraints or ()))] for r in results]
        return np.mean(table, axis=0) * np.r_[-problem.minmax[0], [-1] * problem.n_stochastic_constraints]


class Newsvendor(SimOpt):
    """The order quantity with the most profit. One variable, from its bound."""

    name, best, replications, many = "CNTNEWS-1", -0.4629, 100, 40_000
    box = ((0, 0, 1),)


class Contamination(SimOpt):
    """The cheapest prevention at five stages of a food chain, each safe with a chance of 80%."""

    name, best, replications, allowed = "CONTAM-2", 2.89, 300, 0.03
    box, scales = ((0, 1, 1),) * 5, (1,) * 5


class Facilities(SimOpt):
    """The least capacity of three sites with a chance of a stock-out of at most 5%."""

    name, best, replications, many, allowed = "FACSIZE-1", 578, 500, 10_000, 0.3
    box, scales = ((0, 300, 500),) * 3, (0.05,)


class Jet(Simulation):
    """NASA's supersonic business jet (Sobieszczanski-Sobieski, Agte and Sandusky), as GEMSEO has it.

    The longest range, with structure, aerodynamics and engine coupled by Gauss-Seidel sweeps that start from
    the last run's state and stop at 1e-4. A seed above 0 draws the start from the whole box.
    """

    best, sampled, allowed, scales = -3963.98, True, 1e-3, (1,) * 12
    box = (
        (0.1, 0.25, 0.4), (0.75, 1, 1.25), (0.75, 1, 1.25), (0.1, 0.5, 1), (0.01, 0.05, 0.09),
        (30000, 45000, 60000), (1.4, 1.6, 1.8), (2.5, 5.5, 8.5), (40, 55, 70), (500, 1000, 1500),
    )  # fmt: skip

    def __init__(self, seed: int) -> None:
        from gemseo.problems.mdo.sobieski.core.problem import SobieskiProblem

        super().__init__(seed)
        self._jet, self._state = SobieskiProblem(), np.array([50000, 6000, 0.5])  # lift, engine weight, scale
        if seed:
            self.x0 = self.rng.uniform(self.lower, self.upper)

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        jet, shared, state = self._jet, x[4:10], self._state
        for _ in range(200):
            _, _, y12, y14, g1 = jet.structure.execute(shared, state[:1], state[1:2], x[:2])
            _, lift, y23, y24, g2 = jet.aerodynamics.execute(shared, y12, state[2:], x[2:3])
            _, y34, weight, size, g3 = jet.propulsion.execute(shared, y23, x[3:4])
            before, state = state, np.r_[lift, weight, size]
            if np.abs(state / before - 1).max() < (1e-13 if exact else 1e-4):
                break
        if not exact and np.isfinite(state).all():
            self._state = state
        return -np.r_[jet.mission.execute(shared, y14, y24, y34), g1, g2, g3]


class JetAtOnce(Jet):
    """The same in one pass: engine scale, weight and twist are guessed, and equalities make them right.

    The variables are percentages of their ranges, and the output is printed to ten digits. The response
    surfaces clip their inputs, so far from a consistent design some rows are flat.
    """

    LEAST, _, MOST = np.array([*Jet.box, (0.5, 0, 1.5), (40000, 0, 70000), (0, 0, 5)]).T
    box, equalities, scales = ((0, 50, 100),) * 13, 3, (1,) * 15

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        jet, span = self._jet, self.MOST - self.LEAST
        x = self.LEAST + span * x / 100
        _, lift, y23, y24, g2 = jet.aerodynamics.execute(x[4:10], x[11:], x[10:11], x[2:3])
        _, y34, weight, size, g3 = jet.propulsion.execute(x[4:10], y23, x[3:4])
        _, _, y12, y14, g1 = jet.structure.execute(x[4:10], lift, weight, x[:2])
        misses = (np.r_[size, y12] - x[10:]) / span[10:]
        values = -np.r_[jet.mission.execute(x[4:10], y14, y24, y34), misses, g1, g2, g3]
        return values if exact else [float(f"{value:.10g}") for value in values]


SIMULATIONS = {
    kind.__name__: kind
    for kind in (Ignition, Plate, Pid, San, Chance, Newsvendor, Contamination, Facilities, Jet, JetAtOnce)
}
