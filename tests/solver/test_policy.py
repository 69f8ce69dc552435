"""The policy that chooses the local model: each rule with its reason, and how a change is reported."""

from itertools import combinations

import pytest
from problems import DISC, solve

from rsqp_scipy._models.protocol import ModelKind, Symptom
from rsqp_scipy._solver import solve as solver
from rsqp_scipy._solver.policy import SURROGATE_REASONS, Diagnosis, ModelChange, choose_model, first_model

QUASI_NEWTON = ModelKind.QUASI_NEWTON
SURROGATE = ModelKind.SURROGATE
BUNDLE = ModelKind.BUNDLE
ALL = frozenset(ModelKind)
SUBSETS = [frozenset(kinds) for size in range(len(ALL) + 1) for kinds in combinations(ModelKind, size)]


@pytest.mark.parametrize("scheme", ["auto", "3-point"])
def test_a_solve_without_noise_starts_with_the_quasi_newton_model(scheme):
    assert first_model(scheme, False, ALL) is None


def test_noise_at_the_start_selects_the_surrogate_model():
    assert first_model("auto", True, ALL) == ModelChange(SURROGATE, SURROGATE_REASONS[Symptom.NOISE])


@pytest.mark.parametrize("is_noisy", [False, True])
def test_the_user_can_select_the_surrogate_model(is_noisy):
    change = first_model("fit", is_noisy, ALL)
    assert change.kind is SURROGATE and "diff_scheme" in change.reason


@pytest.mark.parametrize("scheme", ["auto", "fit"])
def test_a_solve_does_not_start_with_an_unavailable_model(scheme):
    assert first_model(scheme, True, ALL - {SURROGATE}) is None


# name: (the current model, the diagnosis, the next model, words in the reason)
RULES = {
    "noise": (QUASI_NEWTON, Diagnosis(Symptom.NOISE, is_noisy=True), SURROGATE, "noisy"),
    "a hidden constraint": (QUASI_NEWTON, Diagnosis(Symptom.HIDDEN_CONSTRAINT), SURROGATE, "fail"),
    "a nonsmooth constraint": (
        QUASI_NEWTON,
        Diagnosis(Symptom.NONSMOOTH_CONSTRAINT),
        SURROGATE,
        "constraint",
    ),
    "a kink": (QUASI_NEWTON, Diagnosis(Symptom.KINK, has_kink=True), BUNDLE, "kink"),
    "a kink after a success": (QUASI_NEWTON, Diagnosis(None, has_kink=True), BUNDLE, "kink"),
    "a kink under noise": (
        SURROGATE,
        Diagnosis(Symptom.NO_PROGRESS, is_noisy=True, has_kink=True),
        BUNDLE,
        "kink",
    ),
    "a plateau": (BUNDLE, Diagnosis(None, left_plateau=True), QUASI_NEWTON, "flat region"),
    "all noise was smooth": (SURROGATE, Diagnosis(None, noise_was_smooth=True), QUASI_NEWTON, "smooth"),
    "some noise was smooth": (
        SURROGATE,
        Diagnosis(None, is_noisy=True, noise_was_smooth=True),
        SURROGATE,
        "smooth",
    ),
    "a stalled surrogate model": (
        SURROGATE,
        Diagnosis(Symptom.NO_PROGRESS, is_noisy=True),
        QUASI_NEWTON,
        "surrogate model",
    ),
    "a stalled bundle model": (BUNDLE, Diagnosis(Symptom.NO_PROGRESS), QUASI_NEWTON, "bundle model"),
}


@pytest.mark.parametrize("name", RULES)
def test_each_rule_gives_its_model_and_its_reason(name):
    current, diagnosis, kind, words = RULES[name]
    change = choose_model(current, diagnosis, ALL, {})
    assert change.kind is kind and words in change.reason


@pytest.mark.parametrize("name", RULES)
def test_an_unavailable_model_is_not_chosen(name):
    current, diagnosis, _, _ = RULES[name]
    for available in SUBSETS:
        change = choose_model(current, diagnosis, available, {})
        assert change is None or change.kind in available


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize("symptom", [None, Symptom.DIVERGENCE, Symptom.DOMINANT_NOISE, Symptom.OUTLIERS])
@pytest.mark.parametrize("current", ModelKind)
def test_the_solve_ends_after_a_success_or_a_failure_that_no_model_overcomes(current, symptom, is_noisy):
    assert choose_model(current, Diagnosis(symptom, is_noisy=is_noisy), ALL, {}) is None


def test_a_kink_that_looked_like_noise_selects_the_bundle_model_if_it_is_available():
    diagnosis = Diagnosis(Symptom.NO_PROGRESS, noise_was_smooth=True, has_kink=True)
    assert choose_model(SURROGATE, diagnosis, ALL, {}).kind is BUNDLE
    assert choose_model(SURROGATE, diagnosis, ALL - {BUNDLE}, {}).kind is QUASI_NEWTON


@pytest.mark.parametrize(
    ("current", "quasi_newton_symptom", "expected"),
    [
        (SURROGATE, Symptom.NOISE, True),
        (SURROGATE, Symptom.NONSMOOTH_CONSTRAINT, True),
        (SURROGATE, Symptom.NO_PROGRESS, False),
        (BUNDLE, Symptom.NOISE, True),
        (BUNDLE, Symptom.KINK, False),
        (QUASI_NEWTON, None, False),
    ],
)
def test_differences_are_not_tried_on_what_they_have_failed_on(current, quasi_newton_symptom, expected):
    change = choose_model(current, Diagnosis(Symptom.NO_PROGRESS), ALL, {QUASI_NEWTON: quasi_newton_symptom})
    assert (change is not None) == expected


@pytest.mark.parametrize(("surrogate_symptom", "kind"), [(None, SURROGATE), (Symptom.KINK, None)])
def test_a_stalled_bundle_model_returns_to_a_surrogate_model_that_had_converged(surrogate_symptom, kind):
    diagnosis = Diagnosis(Symptom.KINK, is_noisy=True, has_kink=True)
    change = choose_model(BUNDLE, diagnosis, ALL - {BUNDLE}, {SURROGATE: surrogate_symptom})
    assert (None if change is None else change.kind) is kind


# name: (a solve with these options, the models that it must change to)
SOLVES = {
    "smooth": (lambda options: DISC.solve(options=options), set()),
    "noisy": (lambda options: DISC.solve(noise=1e-4, seed=options["rng"], options=options), {SURROGATE}),
    "a kink": (
        lambda options: solve(lambda x: abs(x[0] - 1) + 3 * abs(x[1]), [-1.3, 0.4], options=options),
        {BUNDLE},
    ),
    "a plateau": (
        lambda options: solve(
            lambda x: min(abs(x[0] - 1) + (x[1] - 1) ** 2, 1.0), [2.0, 2.0], options=options
        ),
        {QUASI_NEWTON},
    ),
}


@pytest.fixture
def changes(monkeypatch):
    """The list of the changes of model that the policy has asked for."""
    changes = []

    def recording(policy):
        def record_change(*arguments):
            change = policy(*arguments)
            if change is not None:
                changes.append(change)
            return change

        return record_change

    monkeypatch.setattr(solver, "first_model", recording(first_model))
    monkeypatch.setattr(solver, "choose_model", recording(choose_model))
    return changes


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", SOLVES)
def test_each_change_is_in_the_history_and_is_printed_with_iprint_2(name, seed, changes, capsys):
    solve_with, kinds = SOLVES[name]
    result = solve_with({"history": True, "disp": True, "iprint": 2, "rng": seed})
    assert kinds <= {change.kind for change in changes} and bool(changes) == bool(kinds)
    expected = [f"Changed to the {change.kind.value} model: {change.reason}." for change in changes]
    assert [line for line in capsys.readouterr().out.splitlines() if line.startswith("Changed")] == expected
    assert " ".join(
        record["model_change"] for record in result.history if record["model_change"]
    ) == " ".join(expected)

    model = QUASI_NEWTON.value
    for record in result.history[:-1]:  # the last record also has the changes that no iteration followed
        if record["model_change"]:
            model = record["model_change"].split("Changed to the ")[-1].split()[0]
        assert record["model"] == model


def test_a_change_is_not_printed_with_iprint_1(changes, capsys):
    DISC.solve(options={"diff_scheme": "fit", "disp": True, "iprint": 1})
    assert changes and "Changed" not in capsys.readouterr().out
