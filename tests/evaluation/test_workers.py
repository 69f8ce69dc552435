"""The option workers: processes, threads, pools and Dask."""

import importlib
import multiprocessing
import os
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cloudpickle
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, OptimizeWarning, minimize

from rsqp_scipy import rsqp

# The functions that go to workers are closures, so that no worker has to import this module and pytest.
X0 = np.array([2.0, -1.0, 0.5, 1.5])
SOLUTION = np.full(4, 0.5)


def solve(fun, jac=None, constraints=None, **options):
    if constraints is None:
        constraints = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.0)
    options["history"] = True
    return minimize(fun, X0, method=rsqp, jac=jac, constraints=constraints, options=options)


def bowl(noise=lambda x: 0.0):
    return lambda x: np.sum((x - 1) ** 2) + noise(x)


def repeatable_noise():
    return lambda x: 1e-3 * np.sin(1e7 * np.sum(x * [1.0, 1.3, 1.7, 2.3]))


def assert_same(result, expected):
    np.testing.assert_equal(dict(result), dict(expected))


def copying_map(function, items):
    """A map that pickles the function and its replies, as a pool of processes does, but starts none."""

    def copy(item):
        return cloudpickle.loads(cloudpickle.dumps(item))

    return [copy(copy(function)(copy(item))) for item in items]


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    # Port 0 gives the scheduler's status server a free port.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=1, threads_per_worker=2, **where) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def pool():
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        yield pool


@pytest.fixture(params=["int", "map", "threads", "pool", "unordered", "dask futures", "dask executor"])
def workers(request):
    with ThreadPoolExecutor(3) as threads:
        yield {
            "int": lambda: 2,
            "map": lambda: map,
            "threads": lambda: threads.map,
            "pool": lambda: request.getfixturevalue("pool").map,
            "unordered": lambda: request.getfixturevalue("pool").imap_unordered,
            "dask futures": lambda: request.getfixturevalue("client").map,
            "dask executor": lambda: request.getfixturevalue("client").get_executor().map,
        }[request.param]()


def test_repeatable_functions_give_the_same_result_bit_for_bit(workers):
    fun = bowl(repeatable_noise())
    assert_same(solve(fun, workers=workers, maxiter=8), solve(fun, maxiter=8))


def test_an_exception_keeps_its_type_message_and_attributes(workers):
    class MeshError(Exception):
        def __init__(self, cell, reason):  # plain pickling cannot restore this
            super().__init__(f"cell {cell}: {reason}")
            self.cell = cell

    def fun(x):
        if x[2] != 0.5:
            raise MeshError(7, "inverted")
        return x @ x

    with pytest.raises(MeshError, match="^cell 7: inverted$") as caught:
        solve(fun, workers=workers)
    assert caught.value.cell == 7


def test_a_seeded_generator_gives_independent_noise(workers):
    rng = np.random.default_rng(0)
    assert_noise_is_detected(solve_noisy(lambda x: 1e-3 * rng.standard_normal(), workers=workers))


def solve_noisy(noise, **options):
    ball = NonlinearConstraint(lambda x: x @ x + noise(x), -np.inf, 1.0)
    return solve(bowl(noise), constraints=ball, **options)


def assert_noise_is_detected(result):
    assert result.termination == "noise_floor"
    assert 5e-4 < result.noise["noise_f"] < 8e-3
    assert 5e-4 < result.noise["noise_c"][0][0] < 8e-3
    assert result.x == pytest.approx(SOLUTION, abs=0.05)


class Simulation:
    __slots__ = ("parts",)

    def __init__(self, source):
        self.parts = {"noise": [source]}

    def evaluate(self, x):
        return self.parts["noise"][0].random()


def in_closure(source):
    return lambda x: source.random()


@pytest.mark.parametrize(
    "wrap",
    [
        in_closure,
        lambda source: lambda x, draw=source.random: draw(),
        lambda source: partial(lambda x, source: source.random(), source=source),
        lambda source: Simulation(source).evaluate,
    ],
    ids=["closure", "bound method", "partial", "object"],
)
@pytest.mark.parametrize("kind", [np.random.default_rng, np.random.RandomState, random.Random])
def test_no_draw_comes_twice_wherever_the_generator_is_stored(kind, wrap, tmp_path):
    draw, log = wrap(kind(0)), tmp_path / "draws"

    def noise(x):
        with open(log, "a") as file:
            value = draw(x)
            print(value, file=file)
        return 1e-3 * value

    result = solve(bowl(noise), workers=copying_map, maxiter=2)
    draws = log.read_text().split()
    assert len(set(draws)) == len(draws) >= result.nfev


def test_a_seeded_solve_repeats_with_any_number_of_workers():
    def solve_seeded(seed, workers):
        rng = np.random.default_rng(seed)
        return solve(bowl(lambda x: 1e-3 * rng.standard_normal()), workers=workers)

    first = solve_seeded(0, 2)
    assert_same(solve_seeded(0, 3), first)
    assert solve_seeded(1, copying_map).fun != first.fun


@pytest.mark.parametrize("source", ["np.random.default_rng(0)", "np.random; np.random.seed(0)"])
def test_a_generator_in_an_imported_module(source, tmp_path, monkeypatch):
    (tmp_path / "noisy_model.py").write_text(f"""
import numpy as np
source = {source}
def noise(x):
    with open(__file__ + ".draws", "a") as file:
        print(draw := source.standard_normal(), file=file)
    return 1e-3 * draw
""")
    monkeypatch.syspath_prepend(tmp_path)
    state = np.random.get_state()
    try:
        result = solve_noisy(importlib.import_module("noisy_model").noise, workers=2)
    finally:
        del sys.modules["noisy_model"]
        np.random.set_state(state)
    assert_noise_is_detected(result)
    draws = (tmp_path / "noisy_model.py.draws").read_text().split()
    assert len(set(draws)) == len(draws) >= result.nfev + result.ncev


def test_a_generator_is_found_although_x0_was_replayed(tmp_path):
    def solve_seeded(**options):
        rng = np.random.default_rng(0)
        return solve_noisy(lambda x: 1e-3 * rng.standard_normal(), journal=tmp_path / "run", **options)

    solve_seeded(maxfev=1)
    assert_noise_is_detected(solve_seeded(workers=copying_map))


def test_a_generator_that_only_sets_a_function_up_is_left_alone():
    def solve_seeded(**options):
        rng = np.random.default_rng(0)

        def noise(x):  # It draws the same scenarios in each call.
            state = rng.bit_generator.state
            scenarios = rng.random(4)
            rng.bit_generator.state = state
            return scenarios @ x

        return solve(bowl(noise), **options)

    assert_same(solve_seeded(workers=copying_map), solve_seeded())


def test_a_generator_that_cannot_be_reseeded_causes_a_warning():
    seeds = np.random.SeedSequence(0)
    fun = bowl(lambda x: 1e-3 * np.random.default_rng(seeds.spawn(1)[0]).random())
    with pytest.warns(OptimizeWarning, match="repeat each other's draws") as caught:
        solve(fun, workers=copying_map, maxiter=2)
    assert len(caught) == 1


def test_a_batch_covers_all_variables_and_a_task_all_functions():
    batches, simulations, cache = [], [], {}

    def simulate(x):
        if x.tobytes() not in cache:
            simulations.append(x)
            cache.clear()
            cache[x.tobytes()] = np.sum((x - 1) ** 2), 1 - x @ x
        return cache[x.tobytes()]

    def counting_map(function, items):
        batches.append(len(items))
        return map(function, items)

    constraint = {"type": "ineq", "fun": lambda x: simulate(x)[1]}
    result = solve(lambda x: simulate(x)[0], constraints=constraint, workers=counting_map)
    assert result.success
    assert len(simulations) <= result.nfev == result.ncev
    assert sum(size >= X0.size for size in batches) >= result.nit


def test_jac_true_is_safe_in_threads():
    noise = repeatable_noise()

    def fun(x):
        value = np.sum((x - 1) ** 2) + noise(x)
        time.sleep(0.001)  # This lets the other threads interleave.
        return value, 2 * (x - 1) + noise(x)

    with ThreadPoolExecutor(4) as threads:
        assert_same(solve(fun, jac=True, workers=threads.map), solve(fun, jac=True))


def test_processes_do_the_work_without_scipy_and_none_is_left(tmp_path):
    def record_process(x):
        (tmp_path / f"{os.getpid()} {'scipy' in sys.modules}").touch()
        return 0.0

    before = set(multiprocessing.active_children())
    assert solve(bowl(record_process), workers=2).success
    others = [path.name.split() for path in tmp_path.iterdir() if path.name != f"{os.getpid()} True"]
    assert [loaded for _, loaded in others] == ["False", "False"]
    assert set(multiprocessing.active_children()) == before


def test_all_cores():
    assert_same(solve(bowl(), workers=-1), solve(bowl()))


def test_a_worker_that_dies_gives_an_error_and_the_others_are_stopped():
    caller = os.getpid()

    def crash(x):
        if os.getpid() != caller:
            if x[1] != -1:
                os._exit(3)
            time.sleep(100)
        return 0.0

    before = set(multiprocessing.active_children())
    with pytest.raises(RuntimeError, match=r"worker process died \(exit code 3\)"):
        solve(bowl(crash), workers=2)
    assert set(multiprocessing.active_children()) == before


def test_an_exception_brings_the_workers_traceback():
    def fragile(x):
        if x[2] != 0.5:
            raise StopIteration("no more licences")
        return 0.0

    with pytest.raises(StopIteration, match="licences") as caught:
        solve(bowl(fragile), workers=copying_map)
    assert "in fragile" in str(caught.value.__cause__)


def test_what_cannot_be_pickled_is_refused_at_once_but_works_in_threads():
    lock, calls = threading.Lock(), []

    def locked(x):
        with lock:
            calls.append(x)
        return 0.0

    with pytest.raises(TypeError, match="workers: .*lock.*threads"):
        solve(bowl(locked), workers=2)
    assert not calls
    with ThreadPoolExecutor(2) as threads:
        assert solve(bowl(locked), workers=threads.map).success


def test_the_users_floating_point_settings_reach_the_workers():
    fun = bowl(lambda x: 0 * np.sqrt(0.5 - x[2]))
    with ThreadPoolExecutor(2) as threads, np.errstate(invalid="raise"):
        for workers in (threads.map, copying_map):
            with pytest.raises(FloatingPointError):
                solve(fun, workers=workers)


@pytest.mark.parametrize("bad", [lambda function, items: [], lambda function, items: items])
def test_a_callable_that_is_not_a_map(bad):
    with pytest.raises((TypeError, ValueError), match="workers must act like map"):
        solve(bowl(), workers=bad)


def test_solves_with_processes_can_run_side_by_side():
    with ThreadPoolExecutor(2) as threads:
        for result in threads.map(lambda count: solve(bowl(), workers=count), [2, 2]):
            assert_same(result, solve(bowl()))


def test_dask_gets_the_functions_once(client):
    def measuring(function, items):
        sizes.append(len(cloudpickle.dumps((function, items))))
        return client.map(function, items)

    sizes = []
    data = np.ones(100_000)
    measuring.__self__ = client  # It is then recognized as the map of a Dask client.
    assert solve(lambda x: np.sum((x - data[:4]) ** 2), workers=measuring).success
    assert 0 < sum(sizes) < data.nbytes


def test_dask_starts_no_more_points_after_an_exception(client, tmp_path):
    def fun(x):
        if (x != 1).any():
            with open(tmp_path / "calls", "a") as file:
                print("call", file=file)
            raise OSError("no licence")
        return x @ x

    with pytest.raises(OSError, match="licence"):
        minimize(fun, np.ones(40), method=rsqp, options={"workers": client.map, "journal": tmp_path / "run"})
    assert len((tmp_path / "calls").read_text().split()) <= sum(client.nthreads().values())


@pytest.mark.parametrize("n", [2, 4, 9])
def test_the_first_noise_probe_is_in_the_batch_of_the_first_differences(n):
    batches = []

    def counting_map(function, items):
        items = list(items)
        batches.append(len(items))
        return map(function, items)

    minimize(lambda x: np.sum((x - 1) ** 4), np.zeros(n), method=rsqp, options={"workers": counting_map})
    # One difference was evaluated beforehand, to detect stochastic noise. The probe adds two points.
    assert batches[0] == (n - 1) + 2
