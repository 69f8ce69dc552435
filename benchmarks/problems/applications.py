"""Problems built with libraries that call SLSQP themselves. They need the `applications` extra.

The libraries, and the models in them, are the work of the developers of Qiskit, python-control,
OpenAeroStruct, FLORIS, Dymos and OpenMDAO. Each library uses its own options for SLSQP.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize


class Outcome(NamedTuple):
    objective: float  # lower is better
    violation: float  # the largest violation of a constraint
    success: bool  # as the solver reports it
    evaluations: int  # of the model, plus those of its derivatives where it has any


def _run_openmdao_driver(problem):
    result = problem.run_driver()
    evaluations = result.model_evals + result.deriv_evals
    success = result.success
    problem.run_model()
    (objective,) = problem.driver.get_objective_values(driver_scaling=False).values()
    violations = problem.driver.get_constraint_values(viol=True).values()
    return Outcome(
        objective=objective.item(),
        violation=max(np.abs(violation).max() for violation in violations),
        success=success,
        evaluations=evaluations,
    )


def floris_yaw():
    """Maximize the power (MW) of a 3 × 2 grid of turbines by yawing them, in each of four wind directions."""
    from floris import FlorisModel
    from floris.optimization.yaw_optimization.yaw_optimizer_scipy import YawOptimizationScipy

    results = []

    def slsqp(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **options):
        # FLORIS discards SciPy's results, so we store them here.
        result = minimize(fun, x0, method="SLSQP", bounds=bounds, options=options)
        results.append(result)
        return result

    inputs = FlorisModel.get_defaults()
    # If the turbine is given as data and not by name, FLORIS does not read its file in each evaluation.
    inputs["farm"]["turbine_type"] = FlorisModel("defaults").core.farm.turbine_definitions
    farm = FlorisModel(inputs)
    farm.set(
        layout_x=[0, 700, 1400, 0, 700, 1400],
        layout_y=[0, 0, 0, 500, 500, 500],
        turbulence_intensities=[0.06] * 4,
        wind_directions=[264.0, 268.0, 270.0, 274.0],
        wind_speeds=[8.0] * 4,
    )
    optimum = YawOptimizationScipy(farm, opt_method=slsqp).optimize()
    farm.set(yaw_angles=np.vstack(optimum["yaw_angles_opt"]))
    farm.run()
    return Outcome(
        objective=-farm.get_farm_power().mean() / 1e6,
        violation=0.0,
        success=all(result.success for result in results),
        evaluations=sum(result.nfev for result in results),
    )


def _wing_surface():
    """OpenAeroStruct's description of an airliner's wing."""
    from openaerostruct.meshing.mesh_generator import generate_mesh

    mesh, twist = generate_mesh(
        {"num_y": 7, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 4}
    )
    return {
        # Geometry
        "name": "wing",
        "mesh": mesh,
        "symmetry": True,
        "twist_cp": twist,
        "S_ref_type": "wetted",
        # Aerodynamics
        "CL0": 0.0,
        "CD0": 0.015,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.14]),
        "c_max_t": 0.3,
        "with_viscous": True,
        "with_wave": False,
        # Structure
        "fem_model_type": "tube",
        "fem_origin": 0.35,
        "E": 70e9,
        "G": 28e9,
        "yield": 480e6,
        "safety_factor": 2.5,
        "mrho": 2800.0,
        "thickness_cp": np.full(3, 0.15),
        "wing_weight_ratio": 2.0,
        "exact_failure_constraint": False,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
    }


def aerostruct_wing():
    """Minimize an airliner's fuel burn (kg) over the design of its wing.

    The model couples a vortex lattice with a beam, and has adjoint derivatives.
    """
    import openmdao.api as om
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint

    wing = _wing_surface()
    flight_conditions = {  # each with its value and its units
        "v": (248.0, "m/s"),
        "alpha": (4.0, "deg"),
        "beta": (0.0, "deg"),
        "Mach_number": (0.84, None),
        "re": (1e6, "1/m"),
        "rho": (0.38, "kg/m**3"),
        "CT": (1.6e-4, "1/s"),
        "R": (1e7, "m"),
        "W0": (1.2e5, "kg"),
        "speed_of_sound": (295.0, "m/s"),
        "load_factor": (1.0, None),
        "empty_cg": (np.zeros(3), "m"),
    }
    problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8))
    model = problem.model
    given = model.add_subsystem("given", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in flight_conditions.items():
        given.add_output(name, value, units=units)
    model.add_subsystem("wing", AerostructGeometry(surface=wing))
    model.add_subsystem("cruise", AerostructPoint(surfaces=[wing]), promotes_inputs=list(flight_conditions))
    wing_outputs_by_prefix = {
        "coupled.wing.": ["local_stiff_transformed", "nodes", "mesh"],
        "wing_perf.": ["radius", "thickness", "nodes", "t_over_c"],
        "total_perf.wing_": ["cg_location", "structural_mass"],
    }
    for prefix, names in wing_outputs_by_prefix.items():
        for name in names:
            model.connect(f"wing.{name}", f"cruise.{prefix}{name}")

    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=100)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_constraint("cruise.wing_perf.failure", upper=0)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0)
    model.add_constraint("cruise.L_equals_W", equals=0)
    model.add_objective("cruise.fuelburn", scaler=1e-5)
    problem.setup()
    return _run_openmdao_driver(problem)


class _State(NamedTuple):
    """A state variable of `dymos_climb`."""

    units: str
    lower: float
    upper: float | None
    scale: float  # of the state and of its collocation defects
    guess: list[float]  # the values at the start and at the end of the climb


def dymos_climb(segments=10):
    """Minimize the time (s) for a jet to climb to 20 km and Mach 1, by collocation with exact derivatives."""
    import dymos
    import openmdao.api as om
    from dymos.examples.min_time_climb.min_time_climb_ode import MinTimeClimbODE

    problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP"))
    problem.driver.declare_coloring()
    phase = dymos.Phase(ode_class=MinTimeClimbODE, transcription=dymos.Radau(num_segments=segments, order=3))
    problem.model.add_subsystem("path", dymos.Trajectory()).add_phase("phase", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(50, 400), duration_ref=100)
    states = {
        "r": _State(units="m", lower=0, upper=1e6, scale=1e3, guess=[0, 1.1e5]),
        "h": _State(units="m", lower=0, upper=2e4, scale=2e4, guess=[100, 2e4]),
        "v": _State(units="m/s", lower=10, upper=None, scale=1e2, guess=[136, 283]),
        "gam": _State(units="rad", lower=-1.5, upper=1.5, scale=1, guess=[0, 0]),
        "m": _State(units="kg", lower=10, upper=1e5, scale=1e4, guess=[19030, 16840]),
    }
    for name, state in states.items():
        phase.add_state(
            name,
            units=state.units,
            rate_source="prop.m_dot" if name == "m" else f"flight_dynamics.{name}_dot",
            fix_initial=True,
            lower=state.lower,
            upper=state.upper,
            ref=state.scale,
            defect_ref=state.scale,
        )
    phase.add_control("alpha", units="deg", lower=-8, upper=8, rate_continuity_scaler=100)
    phase.add_parameter("S", val=49.24, units="m**2", opt=False)
    phase.add_parameter("Isp", val=1600.0, units="s", opt=False)
    phase.add_parameter("throttle", val=1.0, units=None, opt=False)

    phase.add_boundary_constraint("h", loc="final", equals=2e4, ref=2e4)
    phase.add_boundary_constraint("aero.mach", loc="final", equals=1)
    phase.add_boundary_constraint("gam", loc="final", equals=0)
    phase.add_path_constraint("h", lower=100, upper=2e4, ref=2e4)
    phase.add_path_constraint("aero.mach", lower=0.1, upper=1.8)
    phase.add_objective("time", loc="final", ref=100)
    problem.setup()

    phase.set_time_val(0, 350)
    for name, state in states.items():
        phase.set_state_val(name, state.guess)
    phase.set_control_val("alpha", [0, 0])
    return _run_openmdao_driver(problem)


def control_steering(points=5):
    """Minimize the effort of a car's lane change, by shooting with an adaptive ODE solver.

    The states are the position (x, y) and the heading. The inputs are the speed and the steering angle.
    """
    import control
    import control.optimal as optimal

    def rates(t, state, inputs, params):
        speed, steer = inputs
        return speed * np.array([np.cos(state[2]), np.sin(state[2]), np.tan(np.clip(steer, -0.5, 0.5)) / 3])

    car = control.nlsys(rates, None, states=3, inputs=2)
    start = [0, -2, 0]
    goal = [100, 2, 0]
    cruise_inputs = [10, 0]
    min_inputs = np.array([8, -0.1])
    max_inputs = np.array([12, 0.1])
    guess = np.array([np.full(points, 10.0), np.zeros(points)])
    steering_angle = np.arctan2(4, 100) / 2.5
    guess[1, 0] = steering_angle
    guess[1, -1] = -steering_angle
    result = optimal.solve_optimal_trajectory(
        car,
        np.linspace(0, 10, points),
        start,
        optimal.quadratic_cost(car, np.diag([0, 0, 0.1]), np.eye(2), x0=goal, u0=cruise_inputs),
        [optimal.input_range_constraint(car, min_inputs, max_inputs)],
        terminal_cost=optimal.quadratic_cost(car, 1000 * np.eye(3), None, x0=goal),
        initial_guess=guess,
        trajectory_method="shooting",
    )
    return Outcome(
        objective=result.cost,
        violation=max(0, (min_inputs - result.inputs.T).max(), (result.inputs.T - max_inputs).max()),
        success=result.success,
        evaluations=result.nfev,
    )


def control_mpc():
    """The total cost of 25 steps of model predictive control of two masses on springs, with a bounded input.

    Each step is one solve, which starts from the previous plan, shifted by one step.
    """
    import control
    import control.optimal as optimal

    time_step = 0.4
    max_input = 0.5
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.05, 0], [1, -1, 0, -0.05]]
    B = [[0], [0], [1], [0]]
    plant = control.ss(A, B, np.eye(4), 0).sample(time_step)
    cost = optimal.quadratic_cost(plant, np.diag([1, 5, 0.1, 0.1]), 0.1)
    constraints = [optimal.input_range_constraint(plant, [-max_input], [max_input])]
    horizon = time_step * np.arange(8)
    planner = optimal.OptimalControlProblem(plant, horizon, cost, constraints, terminal_cost=cost)

    state = np.array([1.0, 1.5, 0, 0])
    guess = None
    total_cost = 0.0
    results = []
    for _ in range(25):
        result = planner.compute_trajectory(state, initial_guess=guess, squeeze=False)
        results.append(result)
        plan = result.inputs
        total_cost += cost(state, plan[:, 0])
        state = plant.dynamics(0, state, plan[:, 0])
        guess = np.c_[plan[:, 1:], plan[:, -1]]
    largest_input = max(np.abs(result.inputs).max() for result in results)
    return Outcome(
        objective=total_cost,
        violation=max(0, largest_input - max_input),
        success=all(result.success for result in results),
        evaluations=sum(result.nfev for result in results),
    )


def qiskit_vqe(seed=0):
    """Minimize the energy of three spins in a transverse field, which is measured to a precision of 0.01.

    The outcome has the noise-free energy at the returned point. That of the ground state is -3.494.
    """
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator
    from qiskit.quantum_info import SparsePauliOp, Statevector
    from qiskit_algorithms import VQE
    from qiskit_algorithms.optimizers import SLSQP

    hamiltonian = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], -np.ones(5))
    circuit = real_amplitudes(3, reps=1)
    rng = np.random.default_rng(seed)
    options = {name: SLSQP().settings[name] for name in ("maxiter", "ftol", "eps")}
    results = []

    def slsqp(fun, x0, jac, bounds):
        # Qiskit discards SciPy's `success`, so we make the same call as its SLSQP class and store the result.
        result = minimize(fun, x0, method="SLSQP", bounds=bounds, options=options)
        results.append(result)
        return result

    estimator = StatevectorEstimator(default_precision=0.01, seed=rng)
    vqe = VQE(estimator, circuit, slsqp, initial_point=rng.uniform(-1, 1, 6))
    parameters = vqe.compute_minimum_eigenvalue(hamiltonian).optimal_point
    energy = Statevector(circuit.assign_parameters(parameters)).expectation_value(hamiltonian).real
    return Outcome(objective=energy, violation=0.0, success=results[0].success, evaluations=results[0].nfev)


class Application(NamedTuple):
    solve: Callable[[], Outcome]
    slowest_import: str  # the module to import before `solve` is timed


APPLICATIONS = {
    "qiskit_vqe": Application(solve=qiskit_vqe, slowest_import="qiskit_algorithms"),
    "control_mpc": Application(solve=control_mpc, slowest_import="control.optimal"),
    "aerostruct_wing": Application(solve=aerostruct_wing, slowest_import="openmdao.api"),
    "floris_yaw": Application(solve=floris_yaw, slowest_import="floris"),
    "control_steering": Application(solve=control_steering, slowest_import="control.optimal"),
    "dymos_climb": Application(solve=dymos_climb, slowest_import="dymos"),
}
