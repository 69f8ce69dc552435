"""Workers compute the caller's functions or cause an error, and leave no process behind."""

import contextlib
import importlib
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import psutil
import pytest
from scipy.optimize import minimize

from rsqp_scipy import rsqp
from rsqp_scipy._evaluation.adapters import Adapter
from rsqp_scipy._evaluation.workers import processes
from rsqp_scipy._evaluation.workers.agreement import AgreementTest

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals and fork")


def solve(fun, x0=(3.0, 2.0), jac=None, constraints=(), callback=None, **options):
    return minimize(
        fun, x0, method=rsqp, jac=jac, constraints=constraints, callback=callback, options=options
    )


def copying_map(function, items):
    return map(cloudpickle.loads(cloudpickle.dumps(function)), items)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def wait_for(condition):
    for _ in range(3000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it never happened")


class Setting:
    """Has one value in the caller and another in a copy, as a module's setting does."""

    def __init__(self, in_caller, in_copy):
        self.value = in_caller
        self.in_copy = in_copy

    def __reduce__(self):
        return Setting, (self.in_copy, self.in_copy)


@pytest.fixture
def model(tmp_path, monkeypatch):
    (tmp_path / "changed_model.py").write_text("""
import numpy as np
TARGET = np.array([1.0, 2.0])
SAMPLE = np.random.default_rng().normal(size=(50, 2))
def cost(x): return np.sum((x - TARGET) ** 2)
def sampled(x): return np.mean((x - SAMPLE) ** 2)
""")
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("changed_model")
    del sys.modules["changed_model"]


@pytest.mark.parametrize("fault", ["setting", "sample drawn at import", "import inside the function"])
def test_a_module_that_differs_in_the_workers_is_an_error(model, fault):
    model.TARGET = np.array([5.0, -1.0])
    fun = {"setting": model.cost, "sample drawn at import": model.sampled}.get(
        fault, lambda x: importlib.import_module("changed_model").cost(x)
    )
    with pytest.raises(RuntimeError, match="workers: fun is a different function"):
        solve(fun, workers=2)


def test_a_function_that_changed_after_it_was_sent_is_an_error():
    shift = [0.0]
    with pytest.raises(RuntimeError, match="workers: fun is a different function"):
        solve(lambda x: np.sum((x - 1) ** 4) + shift[0], callback=lambda x: shift.insert(0, 1.0), workers=2)


@pytest.mark.parametrize("maxfev", [None, 5000])
@pytest.mark.parametrize("noise", [0, 1e-4])
@pytest.mark.parametrize("worker_weight", [2.0, 1.1])
def test_a_difference_is_found_although_the_start_hides_it(worker_weight, noise, maxfev):
    weight = Setting(1.0, worker_weight)
    rng = np.random.default_rng(0)

    def fun(x):
        return np.sum((x - 1) ** 2) + weight.value * (x @ x) + noise * rng.normal()

    with pytest.raises(RuntimeError, match="workers: fun is a different function"):
        solve(fun, [0.0, 0.0], workers=copying_map, maxfev=maxfev)


def test_the_error_names_the_component():
    bound = Setting(1.0, 2.0)
    constraint = {"type": "ineq", "fun": lambda x: [x[0], x[1] - bound.value]}
    with pytest.raises(RuntimeError, match=r"component 1 of constraints\[0\] is a different function"):
        solve(lambda x: x @ x, constraints=constraint, workers=copying_map)


@pytest.mark.parametrize("source", ["numpy", "python"])
def test_common_random_numbers_from_a_global_generator_give_the_serial_answer(source):
    def fun(x):
        numpy_state = np.random.get_state()
        python_state = random.getstate()
        centre = np.random.normal(size=2) if source == "numpy" else [random.random(), random.random()]
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        return np.sum((x - centre) ** 2)

    np.testing.assert_equal(dict(solve(fun, workers=2)), dict(solve(fun)))


def cached_by_point(noise):
    seen = {}
    return lambda x: seen.setdefault(x.tobytes(), noise(x))


def warm_started():
    root = [1.0]

    def error(x):
        """The error of a fixed-point iteration that starts from its previous result."""
        while abs(root[0] - np.cos(x[0])) > 1e-6:
            root[0] += 0.3 * (np.cos(x[0]) - root[0])
        return root[0] - np.cos(x[0])

    return error


def rounded_differently():
    factor = Setting(1.0, 3.0)
    return lambda x: float(np.float32(factor.value * x.sum())) / factor.value - x.sum()


NOISES = {
    "gaussian": lambda rng: lambda x: 1e-4 * rng.normal(),
    "heavy tails": lambda rng: lambda x: 1e-6 * rng.standard_cauchy(),
    "coin": lambda rng: lambda x: 1e-4 * rng.integers(2),
    "failures": lambda rng: lambda x: np.nan if x[0] != 3 and rng.random() < 0.1 else 0.0,
    "cached": lambda rng: cached_by_point(lambda x: 1e-4 * rng.normal()),
    "warm start": lambda rng: warm_started(),
    "rounding": lambda rng: rounded_differently(),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_not_taken_for_a_different_function(kind):
    for seed in range(10):
        noise = NOISES[kind](np.random.default_rng(seed))
        start = [3.0, 2.0 + seed]
        result = solve(lambda x, e=noise: np.sum((x - 1) ** 2) + e(x), start, workers=copying_map, maxiter=3)
        assert result.nfev > 1


def test_rounding_is_not_taken_for_a_different_function_whatever_its_unit():
    """At some of these units, evenly spaced points would all be rounded alike."""
    for unit in 1e-3 / np.arange(1, 40):
        agreement = AgreementTest([Adapter("fun", np.sum, None, n_outputs=1)])
        for x in (0.4 * unit, 0.4 * unit + 1):
            agreement.record_point(np.array([x]))
        agreement.sent_adapters.add(0)
        agreement.check(lambda x, adapters: x, lambda x, adapters, unit=unit: unit * np.round(x / unit))


@pytest.mark.parametrize("joint", [False, True])
def test_the_comparison_costs_one_uncounted_call_and_changes_nothing(joint, tmp_path):
    log = tmp_path / "calls"

    def fun(x):
        with open(log, "a") as file:
            print(file=file)
        value = np.sum((x - 1) ** 2) + 1e-4 * np.sin(1e7 * (x[0] + 1.3 * x[1]))
        return (value, 2 * (x - 1)) if joint else value

    def result_and_journal(name, **options):
        log.unlink(missing_ok=True)
        journal = tmp_path / f"{name} {options['maxfev']}"
        return dict(solve(fun, jac=joint, journal=journal, **options)), sorted(lines(journal))

    full_nfev = solve(fun, jac=joint).nfev
    for maxfev in [None, 3, 4, full_nfev // 2, full_nfev - 1, full_nfev, full_nfev + 1]:
        expected = result_and_journal("serial", maxfev=maxfev)
        np.testing.assert_equal(result_and_journal("copies", maxfev=maxfev, workers=copying_map), expected)
        assert len(lines(log)) <= min(expected[0]["nfev"] + 1, maxfev or np.inf)


# A worker launches two simulations, one of them in a session of its own, and then waits, crashes, or holds
# the interpreter lock for good.
LAUNCHER = """
import ctypes, os, signal, subprocess, sys
from scipy.optimize import minimize
from rsqp_scipy import rsqp

signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["PATH"] = "/nonexistent"
caller, log, mode = os.getpid(), *sys.argv[1:]
simulation, launched = [sys.executable, "-c", "import time; time.sleep(100)"], []

def fun(x):
    if os.getpid() != caller and not launched:
        for new in {False, mode != "crash"}:
            launched.append(subprocess.Popen(simulation, start_new_session=new))
        with open(log, "a") as file:
            print(os.getpid(), *(child.pid for child in launched), file=file)
        if mode == "crash":
            os._exit(3)
        if mode == "raise":
            raise ZeroDivisionError
        if mode == "busy":
            ctypes.PyDLL(None).sleep(100)
    elif mode == "idle" and os.getpid() == caller and os.path.exists(log):
        os.kill(caller, signal.SIGKILL)
    return x @ x

try:
    print(minimize(fun, [1.0, 2.0], method=rsqp, options={"workers": 2}).termination)
except BaseException as error:
    print(type(error).__name__)
"""


@posix
@pytest.mark.parametrize(
    ("mode", "signal_name", "outcome"),
    [
        ("busy", "SIGKILL", ""),
        ("busy", "SIGTERM", ""),
        ("busy", "SIGINT", "KeyboardInterrupt"),
        ("idle", None, ""),
        ("crash", None, "RuntimeError"),
        ("raise", None, "ZeroDivisionError"),
        ("return", None, "converged"),
    ],
)
def test_no_process_outlives_the_caller(mode, signal_name, outcome, tmp_path):
    log, output = tmp_path / "pids", tmp_path / "output"

    def survivors():
        alive = []
        for pid in log.read_text().split():
            with contextlib.suppress(psutil.NoSuchProcess):
                process = psutil.Process(int(pid))
                if process.status() != psutil.STATUS_ZOMBIE:
                    alive.append(process)
        return alive

    command = [sys.executable, "-c", LAUNCHER, str(log), mode]
    with open(output, "w") as file, subprocess.Popen(command, stdout=file) as caller:
        if signal_name:
            wait_for(lambda: len(lines(log)) == 2)
            caller.send_signal(getattr(signal, signal_name))
    assert lines(log)
    wait_for(lambda: not survivors())
    assert output.read_text().strip() == outcome


@posix
def test_threads_journal_what_they_finish_after_an_interrupt(tmp_path):
    finished = []
    busy = threading.Barrier(4)
    interrupted = threading.Event()

    def interrupt(*_):
        if not interrupted.is_set():
            interrupted.set()
            raise KeyboardInterrupt

    def fun(x):
        if threading.current_thread() is not threading.main_thread():
            sender = busy.wait(20) == 0
            for _ in range(200):  # CPython misses a signal that comes just as it starts to wait for a lock
                if interrupted.wait(0.1):
                    break
                if sender:
                    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.1)  # A solve that did not wait would have closed its journal by now.
        finished.append(x)
        return x @ x

    before = signal.signal(signal.SIGINT, interrupt)
    try:
        with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(4) as pool:
            solve(fun, np.ones(8), workers=pool.map, journal=tmp_path / "run")
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(lines(tmp_path / "run")) - 1 == len(finished) > 4


def test_a_daemon_process_warns_and_solves_without_workers(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    with pytest.warns(Warning, match="workers is ignored.*daemon") as caught:
        assert solve(lambda x: x @ x, workers=2).success
    assert caught[0].filename == __file__


def test_a_failing_cancel_does_not_hide_the_exception():
    class LostFuture:
        def add_done_callback(self, function):
            raise ZeroDivisionError

        def done(self):
            raise ConnectionError

    with pytest.raises(ZeroDivisionError):
        solve(lambda x: x @ x, workers=lambda function, items: [LostFuture() for _ in items])


@posix
def test_a_failed_write_names_the_journal(tmp_path):
    import resource

    before = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fun(x):  # The limit on the file size stands in for a full disk.
        resource.setrlimit(resource.RLIMIT_FSIZE, (os.path.getsize(tmp_path / "run.jsonl") + 20, before[1]))
        return x @ x

    with pytest.raises(OSError, match=r"journal.*run\.jsonl"):
        try:
            solve(fun, journal=tmp_path / "run.jsonl")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert solve(lambda x: x @ x, journal=tmp_path / "run.jsonl").success


def test_no_wait_takes_more_pipes_than_windows_allows(monkeypatch):
    def wait_as_on_windows(pipes, seconds):
        assert len(pipes) <= 61
        return multiprocessing.connection.wait(pipes, seconds)

    monkeypatch.setattr(processes, "wait", wait_as_on_windows)
    with contextlib.ExitStack() as stack:
        pairs = [[stack.enter_context(end) for end in multiprocessing.Pipe()] for _ in range(100)]
        ours = [pair[0] for pair in pairs]
        assert processes.wait_for_any(ours, 0) == []
        pairs[-1][1].send(None)
        assert processes.wait_for_any(ours, 60) == ours[-1:]


@posix
def test_the_reaper_outlives_ctrl_c():
    """On Windows, Ctrl-C reaches every process of the console. The reaper must stay to end the workers."""
    script = """
import os, signal, time
from rsqp_scipy._evaluation.workers import reaper
time.sleep = lambda seconds: (signal.raise_signal(signal.SIGINT), os._exit(7))
reaper.reap(os.getppid(), [])
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 7
