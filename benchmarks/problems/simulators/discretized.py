"""Simulators whose noise is discretization error, from adaptive time steps or a mesh that depends on x."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp, trapezoid
from scipy.linalg import expm
from scipy.special import gamma

from .base import Simulation, Variable


class Ignition(Simulation):
    """Hydrogen and air in Cantera (Goodwin, Moffat, Schoegl, Speth and Weber), with its h2o2 mechanism.

    Minimize the work of preheating and compression per unit of fuel energy. The mixture must ignite within
    100 µs and stay below 2400 K. The noise is in the ignition delay, which is taken to be the time of the
    integrator's first step that is 400 K above the initial temperature.
    """

    MAX_DELAY = 100e-6  # s
    MAX_TEMPERATURE = 2400  # K
    AMBIENT_TEMPERATURE = 300  # K
    AMBIENT_PRESSURE = 1e5  # Pa
    IGNITION_TEMPERATURE_INCREASE = 400  # K
    HEATING_VALUE = 120e6  # of hydrogen, in J/kg
    ISENTROPIC_EXPONENT = 0.286  # (γ - 1)/γ for γ = 1.4
    COMPRESSOR_EFFICIENCY = 0.8

    f_star = 50.889818
    variables = (
        Variable(950, 1250, 1400),  # the initial temperature, in K
        Variable(1e5, 3e5, 1e6),  # the pressure, in Pa
        Variable(0.25, 0.45, 1),  # the equivalence ratio
    )
    constraint_scales = (MAX_DELAY, MAX_TEMPERATURE)

    def __init__(self, seed: int) -> None:
        import cantera

        super().__init__(seed)
        self._gas = cantera.Solution("h2o2.yaml")

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        temperature, pressure, equivalence_ratio = x
        gas = self._gas
        gas.TPX = self.AMBIENT_TEMPERATURE, pressure, {"H2": 2 * equivalence_ratio, "O2": 1, "N2": 3.76}
        ambient_enthalpy = gas.h
        fuel_energy = self.HEATING_VALUE * gas["H2"].Y[0]
        temperature_ratio = (pressure / self.AMBIENT_PRESSURE) ** self.ISENTROPIC_EXPONENT
        isentropic_work = gas.cp * self.AMBIENT_TEMPERATURE * (temperature_ratio - 1)
        compression_work = isentropic_work / self.COMPRESSOR_EFFICIENCY

        gas.TP = temperature, pressure
        cost = 100 * (gas.h - ambient_enthalpy + 0.5 * compression_work) / fuel_energy
        delay = self._ignition_delay(temperature, exact)
        gas.equilibrate("HP")
        return cost, self.MAX_DELAY - delay, self.MAX_TEMPERATURE - gas.T

    def _ignition_delay(self, initial_temperature: float, exact: bool) -> float:
        """Advance the gas at constant pressure until it ignites or 1 s has passed, and return the time."""
        import cantera

        reactor = cantera.IdealGasConstPressureReactor(self._gas, clone=False)
        network = cantera.ReactorNet([reactor])
        network.rtol = 1e-12 if exact else 1e-6
        network.atol = 1e-20 if exact else 1e-12
        ignition_temperature = initial_temperature + self.IGNITION_TEMPERATURE_INCREASE
        time = 0.0
        temperature = initial_temperature
        while temperature < ignition_temperature and time < 1:
            previous_time = time
            previous_temperature = temperature
            time = network.step()
            temperature = reactor.T
        if exact:
            return np.interp(ignition_temperature, [previous_temperature, temperature], [previous_time, time])
        return time


class Plate(Simulation):
    """Plane stress in scikit-fem (Gustafsson and McBain).

    Minimize the mass of a square steel plate of 200 mm under biaxial load. Its hole, the superellipse
    |x/a|ᵖ + |y/b|ᵖ ≤ 1, must have an area of at least 25 cm² and a hoop stress of at most 200 MPa. The noise
    comes from the numbers of elements, which follow the dimensions of the hole as in a transfinite mesher.
    By symmetry, only the quarter with x, y ≥ 0 is meshed.
    """

    MAX_STRESS = 200e6  # Pa
    MIN_HOLE_AREA = 25e-4  # m²
    HALF_WIDTH = 0.1  # m
    YOUNGS_MODULUS = 210e9  # Pa
    POISSON_RATIO = 0.3
    DENSITY = 7850  # kg/m³
    LOAD_X = 600e3  # on the right side, in N/m
    LOAD_Y = 300e3  # on the top side, in N/m

    f_star = 1.4317442
    variables = (
        Variable(0.01, 0.03, 0.06),  # the half-axis a, in m
        Variable(0.01, 0.03, 0.06),  # the half-axis b, in m
        Variable(1.5, 2.5, 4),  # the exponent p
        Variable(0.002, 0.012, 0.03),  # the thickness, in m
    )
    constraint_scales = (MAX_STRESS, MIN_HOLE_AREA)

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        a, b, exponent, thickness = x
        hole_area = 4 * a * b * gamma(1 + 1 / exponent) ** 2 / gamma(1 + 2 / exponent)
        mass = self.DENSITY * thickness * (4 * self.HALF_WIDTH**2 - hole_area)
        stress = np.abs(self._hoop_stress(x, exact)).max()
        return mass, self.MAX_STRESS - stress, hole_area - self.MIN_HOLE_AREA

    def _hoop_stress(self, x: np.ndarray, exact: bool) -> np.ndarray:
        """The stress along each segment of the hole's boundary, which is E times its tangential strain."""
        import skfem

        a, b, exponent, thickness = x
        # The numbers of elements along the right side, along the top side, and from the hole outwards.
        if exact:
            n_right = n_top = n_radial = 40
        else:
            n_right = int(np.ceil(b / 2.2e-3)) + 2
            n_top = int(np.ceil(a / 2.2e-3)) + 2
            n_radial = int(np.ceil((self.HALF_WIDTH - min(a, b)) / 5e-3))
        hole, outline = self._boundaries(a, b, exponent, n_right, n_top)

        # The nodes lie on rings between the hole and the outline, which are closer together near the hole.
        fractions = np.expm1(2.5 * np.linspace(0, 1, n_radial + 1)) / np.expm1(2.5)
        nodes = (hole[:, None] + fractions[:, None] * (outline - hole)[:, None]).reshape(2, -1)
        node_count = nodes.shape[1]
        index = np.arange(node_count).reshape(n_radial + 1, -1)  # by ring, and by position on the ring
        quadrilaterals = np.array([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]])
        stiffness = self._stiffness(skfem.MeshQuad(nodes, quadrilaterals.reshape(4, -1)))

        load = np.zeros((2, node_count))
        right_side = index[-1, : n_right + 1]
        top_side = index[-1, n_right:]
        for axis, side, line_load in ((0, right_side, self.LOAD_X), (1, top_side, self.LOAD_Y)):
            half_segment_load = line_load / thickness * self.HALF_WIDTH / (side.size - 1) / 2
            load[axis, side[1:]] += half_segment_load
            load[axis, side[:-1]] += half_segment_load

        # By symmetry, the x-displacement is zero on the y-axis, and the y-displacement on the x-axis.
        fixed = np.r_[index[:, -1], node_count + index[:, 0]]
        displacement = skfem.solve(*skfem.condense(stiffness, load.ravel(), D=fixed)).reshape(2, -1)
        segments = np.diff(hole)
        segment_changes = np.diff(displacement[:, index[0]])
        return self.YOUNGS_MODULUS * (segment_changes * segments).sum(0) / (segments * segments).sum(0)

    def _boundaries(
        self, a: float, b: float, exponent: float, n_right: int, n_top: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Matching points on the hole and on the plate's outline, each of shape (2, n_right + n_top + 1)."""
        # The parameter s goes from 0 to 1 up the right side, and from 1 to 2 along the top side.
        s = np.r_[np.linspace(0, 1, n_right + 1), np.linspace(1, 2, n_top + 1)[1:]]
        directions = np.array([np.cos(s * np.pi / 4), np.sin(s * np.pi / 4)]).clip(0)
        hole = np.array([[a], [b]]) * directions / (directions**exponent).sum(0) ** (1 / exponent)
        outline = self.HALF_WIDTH * np.array([np.minimum(1, 2 - s), np.minimum(1, s)])
        return hole, outline

    def _stiffness(self, mesh: Any) -> Any:
        """The plane-stress stiffness matrix. All x-displacements come before the y-displacements."""
        import skfem

        basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)

        def assemble(i: int, j: int) -> Any:
            return skfem.BilinearForm(lambda u, v, _: u.grad[j] * v.grad[i]).assemble(basis)

        xx = assemble(0, 0)
        yy = assemble(1, 1)
        xy = assemble(0, 1)
        nu = self.POISSON_RATIO
        shear = (1 - nu) / 2
        blocks = [[xx + shear * yy, nu * xy + shear * xy.T], [nu * xy.T + shear * xy, yy + shear * xx]]
        return self.YOUNGS_MODULUS / (1 - nu**2) * skfem.bmat(blocks, "csr")


class Pid(Simulation):
    """A PID control loop in SciPy's solve_ivp, at its default tolerances.

    The plant is four first-order lags in series, of 10, 4, 2 and 1 s, and y is its response to a unit step
    of the set point. Minimize the integral of the time-weighted absolute error, ITAE = ∫ t·|1 - y| dt. The
    overshoot must be at most 3%, and the control effort at most 2.5. Both peaks are read from the
    integrator's own steps.

    In the state z, z[0] to z[3] are the outputs of the lags, so that y = z[3]. z[4] is the integral of the
    error 1 - y, and z[5] is the ITAE so far.
    """

    MAX_RESPONSE = 1.03
    MAX_EFFORT = 2.5
    DURATION = 100  # s
    DOUBLINGS = 15  # the truth uses a grid of 2**DOUBLINGS times

    f_star = 46.964074
    variables = (
        Variable(0.1, 0.5, 6),  # the proportional gain Kp
        Variable(3, 15, 50),  # the integral time Ti, in s
        Variable(0.1, 1, 8),  # the derivative time Td, in s
    )
    constraint_scales = (0.03, MAX_EFFORT)

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        Kp, Ti, Td = x

        def effort(z: np.ndarray) -> np.ndarray:
            return Kp * (1 - z[3] + z[4] / Ti - Td * (z[2] - z[3]))

        def rates(t: float, z: np.ndarray) -> tuple[float, ...]:
            lags = (effort(z) - z[0]) / 10, (z[0] - z[1]) / 4, (z[1] - z[2]) / 2, z[2] - z[3]
            return *lags, 1 - z[3], t * abs(1 - z[3])

        if exact:
            t, z = self._exact_trajectory(rates)
            itae = trapezoid(t * np.abs(1 - z[3]), t)
        else:
            z = solve_ivp(rates, (0, self.DURATION), np.zeros(6)).y
            itae = z[5, -1]
        return itae, self.MAX_RESPONSE - z[3].max(), self.MAX_EFFORT - effort(z).max()

    def _exact_trajectory(self, rates: Callable) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid of times, and the first five states at those times, with one column for each time.

        These states obey z' = A·z + b. So (z(t), 1) = exp(t·G)·(0, 1), where G = [[A, b], [0, 0]].
        """
        b = np.array(rates(0, np.zeros(5))[:5])
        G = np.zeros((6, 6))
        G[:5, :5] = np.array([rates(0, unit_vector)[:5] - b for unit_vector in np.eye(5)]).T
        G[:5, 5] = b
        t = np.linspace(0, self.DURATION, 2**self.DOUBLINGS, endpoint=False)
        z = np.eye(6)[:, 5:]
        propagator = expm(G * t[1])
        for _ in range(self.DOUBLINGS):  # each pass doubles the span of time that z covers
            z = np.c_[z, propagator @ z]
            propagator = propagator @ propagator
        return t, z[:5]
