"""Two formulations of a multidisciplinary design problem, with a loose inner solve or rounded output."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .base import Simulation, Variable


class Jet(Simulation):
    """NASA's supersonic business jet (Sobieszczanski-Sobieski, Agte and Sandusky), as implemented in GEMSEO.

    Maximize the range. Structure, aerodynamics and propulsion are coupled by Gauss-Seidel sweeps. The noise
    arises because the sweeps start from the state of the last evaluation, and stop at a relative change of
    1e-4. A seed above 0 draws the starting point uniformly from within the bounds.

    As in GEMSEO, yij is what discipline i passes to discipline j, and gi ≤ 0 are the constraints of
    discipline i. The disciplines are 1 structure, 2 aerodynamics, 3 propulsion and 4 mission.
    """

    MAX_SWEEPS = 200

    f_star = -3963.98
    variables = (
        # Structure
        Variable(0.1, 0.25, 0.4),  # the taper ratio of the wing
        Variable(0.75, 1, 1.25),  # the cross-section of the wingbox
        # Aerodynamics
        Variable(0.75, 1, 1.25),  # the friction coefficient
        # Propulsion
        Variable(0.1, 0.5, 1),  # the throttle
        # All disciplines
        Variable(0.01, 0.05, 0.09),  # the ratio of thickness to chord
        Variable(30000, 45000, 60000),  # the altitude
        Variable(1.4, 1.6, 1.8),  # the Mach number
        Variable(2.5, 5.5, 8.5),  # the aspect ratio
        Variable(40, 55, 70),  # the sweep of the wing
        Variable(500, 1000, 1500),  # the area of the wing
    )
    constraint_scales = (1,) * 12
    feasibility_tolerance = 1e-3
    perturbs_start = False

    def __init__(self, seed: int) -> None:
        from gemseo.problems.mdo.sobieski.core.problem import SobieskiProblem

        super().__init__(seed)
        self._jet = SobieskiProblem()
        self._state = np.array([50000, 6000, 0.5])  # the lift, the engine's weight and its scale factor
        if seed > 0:
            self.x0 = self.rng.uniform(self.lower, self.upper)

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        jet = self._jet
        x1, x2, x3, x_shared = np.split(x, [2, 3, 4])
        tolerance = 1e-13 if exact else 1e-4
        state = self._state
        for _ in range(self.MAX_SWEEPS):
            lift, engine_weight, engine_scale = np.split(state, 3)
            _, _, y12, y14, g1 = jet.structure.execute(x_shared, lift, engine_weight, x1)
            _, lift, y23, y24, g2 = jet.aerodynamics.execute(x_shared, y12, engine_scale, x2)
            _, y34, engine_weight, engine_scale, g3 = jet.propulsion.execute(x_shared, y23, x3)
            previous_state = state
            state = np.r_[lift, engine_weight, engine_scale]
            if np.abs(state / previous_state - 1).max() < tolerance:
                break
        if not exact and np.isfinite(state).all():
            self._state = state
        flight_range = jet.mission.execute(x_shared, y14, y24, y34)
        return -np.r_[flight_range, g1, g2, g3]


class JetAtOnce(Jet):
    """The same jet in an all-at-once formulation, where each discipline is computed only once.

    Three coupling values become variables, and three equalities require that the disciplines reproduce them.
    All variables are percentages of their ranges. The noise comes from rounding the outputs to ten digits.
    The response surfaces clip their inputs, so far from a consistent design some constraints are constant.
    """

    # The coupling values are the engine's scale factor, the total weight and the twist of the wing.
    PHYSICAL_LOWER = np.array([variable.lower for variable in Jet.variables] + [0.5, 40000, 0])
    PHYSICAL_UPPER = np.array([variable.upper for variable in Jet.variables] + [1.5, 70000, 5])

    variables = (Variable(0, 50, 100),) * 13
    constraint_scales = (1,) * 15
    equality_count = 3

    def _outputs(self, x: np.ndarray, exact: bool) -> Sequence[float]:
        jet = self._jet
        span = self.PHYSICAL_UPPER - self.PHYSICAL_LOWER
        physical = self.PHYSICAL_LOWER + span * x / 100
        x1, x2, x3, x_shared, assumed_engine_scale, assumed_y12 = np.split(physical, [2, 3, 4, 10, 11])
        _, lift, y23, y24, g2 = jet.aerodynamics.execute(x_shared, assumed_y12, assumed_engine_scale, x2)
        _, y34, engine_weight, engine_scale, g3 = jet.propulsion.execute(x_shared, y23, x3)
        _, _, y12, y14, g1 = jet.structure.execute(x_shared, lift, engine_weight, x1)
        flight_range = jet.mission.execute(x_shared, y14, y24, y34)
        coupling_residuals = np.r_[engine_scale - assumed_engine_scale, y12 - assumed_y12] / span[10:]
        outputs = -np.r_[flight_range, coupling_residuals, g1, g2, g3]
        if exact:
            return outputs
        return [float(f"{value:.10g}") for value in outputs]
