"""A solve leaves `multiprocessing`, joblib, HiGHS and the output streams usable.

Each test is a script in a process of its own, because the state in question belongs to the whole process.
"""

import multiprocessing
import os
import subprocess
import sys
import textwrap

import pytest

IMPORTS = """
import multiprocessing, threading
import highspy
import numpy as np
from scipy.optimize import minimize
from rsqp_scipy import rsqp
"""
SOLVE_WITH_AN_LP = """
def solve_with_an_lp(fun=lambda x: x @ x):
    inconsistent = {"type": "eq", "fun": lambda x: [x[0], x[0] - 1]}
    result = minimize(fun, [2.0, 2.0], method=rsqp, constraints=inconsistent)
    assert abs(result.maxcv - 0.5) < 0.05, result

def highs_with(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addVariable(0, 1)
    assert highs.run() == highspy.HighsStatus.kOk
"""


@pytest.fixture
def run_script(tmp_path):
    def run(*parts, **environment):
        script = tmp_path / "script.py"
        script.write_text("".join(map(textwrap.dedent, (IMPORTS, *parts))), encoding="utf-8")
        done = subprocess.run([sys.executable, script], capture_output=True, env=os.environ | environment)
        assert done.returncode == 0, done.stderr.decode()
        return done

    return run


@pytest.mark.parametrize("start_method", [None, *multiprocessing.get_all_start_methods()])
def test_a_function_in_a_worker_may_start_processes(start_method, run_script):
    script = f"""
        def square(value):
            return value * value

        def cost(x):
            assert {start_method!r} in (None, multiprocessing.get_start_method())
            process = multiprocessing.Process(target=square, args=(1,))
            process.start()
            with multiprocessing.Pool(1) as pool:
                squares = pool.map(square, x - 1)
            process.join()
            assert process.exitcode == 0
            return sum(squares)

        if __name__ == "__main__":
            multiprocessing.set_start_method({start_method!r}, force=True)
            options = {{"workers": 2, "maxfev": 3, "diff_scheme": "2-point"}}
            print(minimize(cost, [0.0, 0.0], method=rsqp, options=options).nfev)
    """
    assert int(run_script(script).stdout) == 3


@pytest.mark.parametrize("joblib_first", [True, False])
def test_joblib_works_between_solves_with_workers(joblib_first, run_script):
    script = f"""
        if {joblib_first}:
            import joblib
        for _ in range(2):
            assert minimize(lambda x: x @ x, np.ones(3), method=rsqp, options={{"workers": 2}}).success
            import joblib
            large = np.ones(1_000_000)  # joblib shares it through a file, which its resource tracker removes
            assert joblib.Parallel(2)(joblib.delayed(np.sum)(large) for _ in range(4)) == [1e6] * 4
    """
    assert b"Traceback" not in run_script(script).stderr


def test_the_start_method_stays_unset_and_no_thread_is_left(run_script):
    script = """
        minimize(lambda x: x @ x, [1.0, 1.0], method=rsqp, options={"progress": True, "workers": 2})
        solve_with_an_lp()
        print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
    """
    assert run_script(SOLVE_WITH_AN_LP, script).stdout.split() == [b"None", b"1"]


@pytest.mark.parametrize(
    "script",
    [
        "solve_with_an_lp(); highs_with(threads=3)",
        "highs_with(threads=3); solve_with_an_lp(); highs_with(threads=3)",
        "solve_with_an_lp(lambda x: (highs_with(threads=3), x @ x)[1])",
        """
        from concurrent.futures import ThreadPoolExecutor
        with ThreadPoolExecutor(1) as pool:
            solves = [pool.submit(highs_with, threads=3) for _ in range(500)]
            while not solves[-1].done():
                solve_with_an_lp()
        [solve.result() for solve in solves]
        """,
    ],
    ids=["after", "before and after", "inside the objective", "in another thread"],
)
def test_other_code_may_choose_the_threads_of_highs(script, run_script):
    assert run_script(SOLVE_WITH_AN_LP, script).stderr == b""


def test_everything_printed_fits_an_ascii_stream(run_script):
    script = """
        rng = np.random.default_rng(0)
        options = {"disp": True, "iprint": 2, "progress": True}
        result = minimize(lambda x: x @ x + 1e-3 * rng.normal(), [1.0, 1.0], method=rsqp, options=options)
        assert result.fun_error > 0
    """
    assert b"95%" in run_script(script, PYTHONIOENCODING="ascii").stdout
