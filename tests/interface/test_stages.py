"""Stages in sequence."""

import numpy as np
import pytest
from parts import make_oracle
from problems import ROSENBROCK

from rsqp_scipy._interface.options import read_options
from rsqp_scipy._interface.stages import sqp
from rsqp_scipy._oracle.diagnostics import Diagnostics
from rsqp_scipy._sqp.presets import Constants
from rsqp_scipy._sqp.record import Logbook
from rsqp_scipy._stopping.fit.stage import Settings
from rsqp_scipy._stopping.outcome import conclude, until_stopped


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # `rsqp` silences NumPy around its parts
def test_a_second_stage_starts_from_any_point_and_continues_the_logbook():
    oracle, reported = make_oracle(ROSENBROCK.fun, ROSENBROCK.x0), []
    log, diagnostics = Logbook(oracle.first, reported.append), Diagnostics(oracle)
    options = read_options({}, 2, [])
    settings = Settings(Constants(*(options[name] for name in Constants._fields)), None, 100, None)
    stop = until_stopped(
        lambda: sqp(diagnostics.start(), diagnostics, settings._replace(maxiter=3), None, log)
    )
    assert stop.termination == "iteration_limit"
    point = oracle.accept(oracle.evaluate(np.array([0.5, 0.5])))
    log.accept(point, 1.0)
    stop = until_stopped(lambda: sqp(oracle.linearize(point, None), diagnostics, settings, None, log))
    outcome = conclude(stop, log, oracle.noise)
    assert stop.success and outcome.best.x == pytest.approx([1, 1], abs=1e-3)
    assert [record.nit for record in reported] == list(range(outcome.nit + 1))
    assert reported[4].x.tolist() == [0.5, 0.5]
