"""The main loop alone, with a local model whose decisions each test prescribes."""

import numpy as np
import pytest
from parts import linearize, make_problem

from rsqp_scipy._models.protocol import ModelFailure, Proposal, SolveContext, Symptom
from rsqp_scipy._solver.loop import algorithm_1
from rsqp_scipy._sqp.history import IterationHistory
from rsqp_scipy._sqp.merit import Merit
from rsqp_scipy._sqp.status import Stop, Termination
from rsqp_scipy._termination.criteria import TerminationTest, no_certificate

pytestmark = pytest.mark.usefixtures("silent_numpy")

# The calls with which each pass through the loop begins, and those for a step and for a termination test.
PROPOSE = ["propose_step", "observe", "improve"]
STEP = [*PROPOSE, "predicts_no_decrease", "try_step", "update"]
CERTIFY = [*PROPOSE, "predicts_no_decrease", "certify"]


class ScriptedModel:
    """A local model of f(x) = x², from x = 1. It also stands in for the progress monitor.

    Each pass through the loop takes one action from `script`:

    - "step" halves x, and "reject" rejects that step.
    - "improve" makes the model more accurate.
    - "fail" raises a ModelFailure from the line search.
    - A number is presented as the remaining decrease of a certificate, and None gives no certificate.
    """

    def __init__(self, script, maxiter=100, **options):
        problem, derivatives = make_problem(lambda x: x @ x, [1.0], jac=lambda x: 2 * x, **options)
        self.calls = []
        self.reported = []
        self.certificates = []
        self.refusals = []
        self.history = IterationHistory(problem.start, problem.domain, self.reported.append, maxiter)
        self.iterate = linearize(derivatives, [1.0])
        termination_test = TerminationTest(None, problem.start, np.zeros(0))
        self._context = SolveContext(problem, derivatives, termination_test, self.history, settings=None)
        self._script = iter(script)

    def minimize(self):
        return algorithm_1(self, self._context, self)

    def _log(self, name, proposal):
        assert proposal is self._proposal
        self.calls.append(name)

    def propose_step(self):
        self.calls.append("propose_step")
        self._action = next(self._script)
        self._proposal = Proposal(
            iterate=self.iterate,
            step=-self.iterate.x / 2,
            multipliers=np.zeros(0),
            merit=Merit(1.0, np.ones(0)),
            resolution=0.0,
        )
        return self._proposal

    def observe(self, proposal):
        self._log("observe", proposal)

    def improve(self, proposal):
        self._log("improve", proposal)
        return self._action == "improve"

    def predicts_no_decrease(self, proposal):
        self._log("predicts_no_decrease", proposal)
        return self._action not in ("step", "reject", "fail")

    def certify(self, proposal):
        self._log("certify", proposal)
        if self._action is None:
            return None
        certificate = no_certificate(self.iterate, 1.0, np.ones(0))._replace(remaining_decrease=self._action)
        self.certificates.append(certificate)
        return certificate

    def recover(self, proposal, certificate, refusal):
        assert certificate is self.certificates[-1]
        self._log("recover", proposal)
        self.refusals.append(refusal)

    def try_step(self, proposal):
        self._log("try_step", proposal)
        if self._action == "fail":
            raise ModelFailure(Symptom.NO_PROGRESS, Stop(Termination.STALLED), self.iterate)
        if self._action == "reject":
            return None
        return linearize(self._context.derivatives, self.iterate.x + proposal.step)

    def update(self, proposal, trial):
        self._log("update", proposal)
        if trial is not None:
            self.iterate = trial
            self.history.accept_step(trial, 1.0)


def test_the_steps_are_taken_in_the_order_of_algorithm_1():
    model = ScriptedModel(["step", "improve", "reject", None, 1.0, "step", 0.0])
    model.minimize()
    assert model.calls == [*STEP, *PROPOSE, *STEP, *CERTIFY, *CERTIFY, "recover", *STEP, *CERTIFY]


def test_only_an_accepted_step_is_an_iteration():
    model = ScriptedModel(["step", "improve", "reject", None, 1.0, "step", 0.0])
    model.minimize()
    assert [(record.nit, record.x[0]) for record in model.reported] == [(0, 1.0), (1, 0.5), (2, 0.25)]


def test_a_success_comes_with_the_certificate_that_passed():
    model = ScriptedModel([1.0, "step", 0.0])
    stop, certificate = model.minimize()
    assert stop.termination is Termination.CONVERGED
    assert certificate is model.certificates[-1]
    assert certificate.point.x == model.history.records[-1].x == 0.5


@pytest.mark.parametrize("decrease", [1e-3, np.inf, np.nan, None])
def test_there_is_no_success_without_a_certificate_that_passes(decrease):
    model = ScriptedModel([decrease, "step"] * 3 + [decrease], maxiter=3)
    stop, certificate = model.minimize()
    assert stop.termination is Termination.ITERATION_LIMIT and certificate is None


def test_the_model_is_told_why_its_certificate_was_refused():
    model = ScriptedModel([0.25, 0.0])
    model.minimize()
    (refusal,) = model.refusals
    assert not refusal.success and refusal.measured == 0.25 > refusal.threshold


def test_the_termination_test_uses_the_noise_estimate():
    model = ScriptedModel([1.0, 0.01], noise_f=0.01)
    stop, certificate = model.minimize()
    assert stop.termination is Termination.NOISE_FLOOR and certificate.remaining_decrease == 0.01


@pytest.mark.parametrize("maxiter", [0, 1, 5])
def test_no_step_is_tried_at_the_iteration_limit(maxiter):
    model = ScriptedModel(["step"] * 10, maxiter)
    stop, certificate = model.minimize()
    assert stop.termination is Termination.ITERATION_LIMIT and certificate is None
    assert model.history.nit == model.calls.count("try_step") == maxiter


def test_the_last_iterate_that_the_limit_allows_may_still_be_certified():
    stop, _ = ScriptedModel(["step", "step", "improve", 0.0], maxiter=2).minimize()
    assert stop.success


def test_a_failure_of_the_model_passes_through_after_its_iterate_is_recorded():
    model = ScriptedModel(["step", "fail"])
    with pytest.raises(ModelFailure) as failure:
        model.minimize()
    assert failure.value.point.x == model.history.records[-1].x == 0.5
