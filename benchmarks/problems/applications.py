"""Problems built with libraries that call SLSQP themselves. They need the `applications` extra.

The libraries, and the models in them, are the work of the developers of Qiskit, python-control,
OpenAeroStruct, FLORIS, Dymos and OpenMDAO. Each runs with its own options for SLSQP.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize


class Outcome(NamedTuple):
    objective: float  # to be minimized
    violation: float  # the largest
    success: bool
    evaluations: int  # runs of the model, and of its derivatives where it has any


def drive(problem):
    """Run an OpenMDAO problem's driver."""
    result = problem.run_driver()
    evaluations, success = result.model_evals + result.deriv_evals, result.success
    problem.run_model()
    (objective,) = problem.driver.get_objective_values(driver_scaling=False).values()
    violations = problem.driver.get_constraint_values(viol=True).values()
    return Outcome(objective.item(), max(np.abs(v).max() for v in violations), success, evaluations)


def wind_farm(x, y, **wind):
    from floris import FlorisModel

    inputs = FlorisModel.get_defaults()
    # With the turbine as data, and not as a name, FLORIS does not read its file again in each run.
    inputs["farm"]["turbine_type"] = FlorisModel("defaults").core.farm.turbine_definitions
    farm = FlorisModel(inputs)
    farm.set(layout_x=x, layout_y=y, **wind)
    return farm


def floris_yaw():
    """Most power (MW) from two rows of three turbines, by yawing them, for each of four wind directions."""
    from floris.optimization.yaw_optimization.yaw_optimizer_scipy import YawOptimizationScipy

    results = []

    def slsqp(fun, x0, args, jac, hess, hessp, bounds, constraints, callback, **options):
        # FLORIS drops SciPy's results, so we keep them.
        results.append(minimize(fun, x0, method="SLSQP", bounds=bounds, options=options))
        return results[-1]

    wind = {"wind_directions": [264.0, 268.0, 270.0, 274.0], "wind_speeds": [8.0] * 4}
    farm = wind_farm([0, 700, 1400] * 2, [0] * 3 + [500] * 3, turbulence_intensities=[0.06] * 4, **wind)
    table = YawOptimizationScipy(farm, opt_method=slsqp).optimize()
    farm.set(yaw_angles=np.vstack(table["yaw_angles_opt"]))
    farm.run()
    success, evaluations = all(r.success for r in results), sum(r.nfev for r in results)
    return Outcome(-farm.get_farm_power().mean() / 1e6, 0.0, success, evaluations)


def aerostruct_wing():
    """Least fuel (kg) for an airliner's wing: vortex lattice and beam, coupled, with adjoint derivatives."""
    import openmdao.api as om
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint
    from openaerostruct.meshing.mesh_generator import generate_mesh

    mesh, twist = generate_mesh(
        {"num_y": 7, "num_x": 2, "wing_type": "CRM", "symmetry": True, "num_twist_cp": 4}
    )
    wing = {"name": "wing", "mesh": mesh, "symmetry": True, "twist_cp": twist, "S_ref_type": "wetted"}
    wing |= {"CL0": 0.0, "CD0": 0.015, "k_lam": 0.05, "t_over_c_cp": np.array([0.14]), "c_max_t": 0.3}
    wing |= {"with_viscous": True, "with_wave": False, "fem_model_type": "tube", "fem_origin": 0.35}
    wing |= {"E": 70e9, "G": 28e9, "yield": 480e6, "safety_factor": 2.5, "mrho": 2800.0}
    wing |= {"thickness_cp": np.full(3, 0.15), "wing_weight_ratio": 2.0, "exact_failure_constraint": False}
    wing |= {"struct_weight_relief": False, "distributed_fuel_weight": False}
    flight = {
        "v": (248.0, "m/s"), "alpha": (4.0, "deg"), "beta": (0.0, "deg"), "Mach_number": (0.84, None),
        "re": (1e6, "1/m"), "rho": (0.38, "kg/m**3"), "CT": (1.6e-4, "1/s"), "R": (1e7, "m"),
        "W0": (1.2e5, "kg"), "speed_of_sound": (295.0, "m/s"), "load_factor": (1.0, None),
        "empty_cg": (np.zeros(3), "m"),
    }  # fmt: skip
    problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-8))
    model = problem.model
    given = model.add_subsystem("given", om.IndepVarComp(), promotes=["*"])
    for name, (value, units) in flight.items():
        given.add_output(name, value, units=units)
    model.add_subsystem("wing", AerostructGeometry(surface=wing))
    model.add_subsystem("cruise", AerostructPoint(surfaces=[wing]), promotes_inputs=list(flight))
    for target, names in {
        "coupled.wing.": ["local_stiff_transformed", "nodes", "mesh"],
        "wing_perf.": ["radius", "thickness", "nodes", "t_over_c"],
        "total_perf.wing_": ["cg_location", "structural_mass"],
    }.items():
        for name in names:
            model.connect(f"wing.{name}", f"cruise.{target}{name}")
    model.add_design_var("wing.twist_cp", lower=-10, upper=15)
    model.add_design_var("wing.thickness_cp", lower=0.01, upper=0.5, scaler=100)
    model.add_design_var("alpha", lower=-10, upper=10)
    model.add_constraint("cruise.wing_perf.failure", upper=0)
    model.add_constraint("cruise.wing_perf.thickness_intersects", upper=0)
    model.add_constraint("cruise.L_equals_W", equals=0)
    model.add_objective("cruise.fuelburn", scaler=1e-5)
    problem.setup()
    return drive(problem)


def dymos_climb(segments=10):
    """Least time (s) for a jet to reach 20 km at Mach 1, by collocation, with exact derivatives."""
    import dymos
    import openmdao.api as om
    from dymos.examples.min_time_climb.min_time_climb_ode import MinTimeClimbODE

    problem = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP"))
    problem.driver.declare_coloring()
    phase = dymos.Phase(ode_class=MinTimeClimbODE, transcription=dymos.Radau(num_segments=segments, order=3))
    problem.model.add_subsystem("path", dymos.Trajectory()).add_phase("phase", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(50, 400), duration_ref=100)
    states = {  # units, lower, upper, typical size, first guess
        "r": ("m", 0, 1e6, 1e3, [0, 1.1e5]),
        "h": ("m", 0, 2e4, 2e4, [100, 2e4]),
        "v": ("m/s", 10, None, 1e2, [136, 283]),
        "gam": ("rad", -1.5, 1.5, 1, [0, 0]),
        "m": ("kg", 10, 1e5, 1e4, [19030, 16840]),
    }
    for name, (units, lower, upper, size, _) in states.items():
        rate = "prop.m_dot" if name == "m" else f"flight_dynamics.{name}_dot"
        limits = {"lower": lower, "upper": upper, "ref": size, "defect_ref": size}
        phase.add_state(name, units=units, rate_source=rate, fix_initial=True, **limits)
    phase.add_control("alpha", units="deg", lower=-8, upper=8, rate_continuity_scaler=100)
    for name, value, units in (("S", 49.24, "m**2"), ("Isp", 1600.0, "s"), ("throttle", 1.0, None)):
        phase.add_parameter(name, val=value, units=units, opt=False)
    phase.add_boundary_constraint("h", loc="final", equals=2e4, ref=2e4)
    phase.add_boundary_constraint("aero.mach", loc="final", equals=1)
    phase.add_boundary_constraint("gam", loc="final", equals=0)
    phase.add_path_constraint("h", lower=100, upper=2e4, ref=2e4)
    phase.add_path_constraint("aero.mach", lower=0.1, upper=1.8)
    phase.add_objective("time", loc="final", ref=100)
    problem.setup()
    phase.set_time_val(0, 350)
    for name, (*_, ends) in states.items():
        phase.set_state_val(name, ends)
    phase.set_control_val("alpha", [0, 0])
    return drive(problem)


def control_steering(points=5):
    """Least effort for a car's lane change, by shooting through an adaptive ODE solver."""
    import control
    import control.optimal as optimal

    def rates(t, state, inputs, params):
        speed, steer = inputs
        return speed * np.array([np.cos(state[2]), np.sin(state[2]), np.tan(np.clip(steer, -0.5, 0.5)) / 3])

    car = control.nlsys(rates, None, states=3, inputs=2)
    goal, cruise, low, high = [100, 2, 0], [10, 0], np.array([8, -0.1]), np.array([12, 0.1])
    guess = np.array([np.full(points, 10.0), np.zeros(points)])
    turn = np.arctan2(4, 100) / 2.5
    guess[1, [0, -1]] = turn, -turn
    result = optimal.solve_optimal_trajectory(
        car,
        np.linspace(0, 10, points),
        [0, -2, 0],
        optimal.quadratic_cost(car, np.diag([0, 0, 0.1]), np.eye(2), x0=goal, u0=cruise),
        [optimal.input_range_constraint(car, low, high)],
        terminal_cost=optimal.quadratic_cost(car, 1000 * np.eye(3), None, x0=goal),
        initial_guess=guess,
        trajectory_method="shooting",
    )
    violation = max(0, (low - result.inputs.T).max(), (result.inputs.T - high).max())
    return Outcome(result.cost, violation, result.success, result.nfev)


def control_mpc():
    """Total cost of 25 steps of predictive control of two masses on springs, with a limited force."""
    import control
    import control.optimal as optimal

    a = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, -0.05, 0], [1, -1, 0, -0.05]]
    plant = control.ss(a, [[0], [0], [1], [0]], np.eye(4), 0).sample(0.4)
    cost = optimal.quadratic_cost(plant, np.diag([1, 5, 0.1, 0.1]), 0.1)
    limits = [optimal.input_range_constraint(plant, [-0.5], [0.5])]
    planner = optimal.OptimalControlProblem(plant, 0.4 * np.arange(8), cost, limits, terminal_cost=cost)
    state, guess, total, results = np.array([1.0, 1.5, 0, 0]), None, 0.0, []
    for _ in range(25):
        results.append(planner.compute_trajectory(state, initial_guess=guess, squeeze=False))
        plan = results[-1].inputs
        total += cost(state, plan[:, 0])
        state, guess = plant.dynamics(0, state, plan[:, 0]), np.c_[plan[:, 1:], plan[:, -1]]
    violation = max(0, max(np.abs(r.inputs).max() for r in results) - 0.5)
    return Outcome(total, violation, all(r.success for r in results), sum(r.nfev for r in results))


def qiskit_vqe(seed=0):
    """Least energy of three spins in a transverse field, measured to 0.01. The ground state has -3.494."""
    from qiskit.circuit.library import real_amplitudes
    from qiskit.primitives import StatevectorEstimator
    from qiskit.quantum_info import SparsePauliOp, Statevector
    from qiskit_algorithms import VQE
    from qiskit_algorithms.optimizers import SLSQP

    energy = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], -np.ones(5))
    circuit, results, rng = real_amplitudes(3, reps=1), [], np.random.default_rng(seed)

    def slsqp(fun, x0, jac, bounds):
        # Qiskit drops SciPy's verdict, so we make the call that its SLSQP class makes.
        results.append(minimize(fun, x0, method="SLSQP", bounds=bounds, options=options))
        return results[-1]

    options = {name: SLSQP().settings[name] for name in ("maxiter", "ftol", "eps")}
    device = StatevectorEstimator(default_precision=0.01, seed=rng)
    found = VQE(device, circuit, slsqp, initial_point=rng.uniform(-1, 1, 6)).compute_minimum_eigenvalue(
        energy
    )
    truth = Statevector(circuit.assign_parameters(found.optimal_point)).expectation_value(energy).real
    return Outcome(truth, 0.0, results[0].success, results[0].nfev)


APPLICATIONS = {  # each with the module that takes most of its time to import
    function.__name__: (function, module)
    for function, module in (
        (qiskit_vqe, "qiskit_algorithms"),
        (control_mpc, "control.optimal"),
        (aerostruct_wing, "openmdao.api"),
        (floris_yaw, "floris"),
        (control_steering, "control.optimal"),
        (dymos_climb, "dymos"),
    )
}
