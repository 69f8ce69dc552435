"""The policy that chooses the local model. It is a pure function, and it gives its reason.

The quasi-Newton model is the default, as it is the cheapest on smooth functions. The surrogate model averages
noise, and tolerates failed evaluations. The bundle model follows kinks. The model changes only when a symptom
or a diagnosis shows that another one suits the functions better.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from .._models.protocol import ModelKind, Symptom

# The symptoms that the surrogate model overcomes, each with the reason that users see.
SURROGATE_REASONS = {
    Symptom.NOISE: "the functions are noisy",
    Symptom.HIDDEN_CONSTRAINT: "many evaluations nearby fail",
    Symptom.NONSMOOTH_CONSTRAINT: "a violated constraint has a kink or a jump",
}
# The symptoms that show a model to be unsuited to the functions, though it suits their noise.
STALL_SYMPTOMS = Symptom.NO_PROGRESS, Symptom.KINK


class Diagnosis(NamedTuple):
    """What is known about the functions at the point where a model has ended."""

    symptom: Symptom | None  # why the model failed, or None if its certificate passed the termination test
    is_noisy: bool = False  # whether the noise estimate has any noise, after the classification
    noise_was_smooth: bool = False  # whether the noise that the model relied on vanishes at a finer spacing
    has_kink: bool = False  # whether a function has a kink at the point
    left_plateau: bool = False  # whether a function was flat there, and a better point was found beyond


class ModelChange(NamedTuple):
    """The model that is to take over, and why."""

    kind: ModelKind
    reason: str


def first_model(
    diff_scheme: str, is_noisy: bool, available: frozenset[ModelKind], has_data: bool = False
) -> ModelChange | None:
    """The model to start with, if it is not the quasi-Newton one.

    `is_noisy` is from the test at x0, and `has_data` says whether the user has given earlier evaluations.
    """
    if ModelKind.SURROGATE not in available:
        return None
    if has_data:
        return ModelChange(ModelKind.SURROGATE, "earlier evaluations were given")
    if diff_scheme == "fit":
        return ModelChange(ModelKind.SURROGATE, "diff_scheme is 'fit'")
    if is_noisy:
        return ModelChange(ModelKind.SURROGATE, SURROGATE_REASONS[Symptom.NOISE])
    return None


def choose_model(
    current: ModelKind,
    diagnosis: Diagnosis,
    available: frozenset[ModelKind],
    earlier_symptoms: Mapping[ModelKind, Symptom | None],
) -> ModelChange | None:
    """The next model, or None if the solve is to end as the `current` one has.

    `available` has the models that apply to the problem and may be started again. `earlier_symptoms` says how
    the last use of each model before the current one has ended, with None for a success.
    """
    for change in _indicated_changes(current, diagnosis, earlier_symptoms):
        if change.kind in available:
            return change
    return None


def _indicated_changes(
    current: ModelKind, diagnosis: Diagnosis, earlier_symptoms: Mapping[ModelKind, Symptom | None]
) -> Iterator[ModelChange]:
    """The changes for which the diagnosis gives a reason, with the most promising first."""
    symptom = diagnosis.symptom
    if symptom in SURROGATE_REASONS:
        yield ModelChange(ModelKind.SURROGATE, SURROGATE_REASONS[symptom])
    if diagnosis.has_kink:
        yield ModelChange(ModelKind.BUNDLE, "a function has a kink")
    if diagnosis.left_plateau:
        yield ModelChange(ModelKind.QUASI_NEWTON, "a better point lies beyond a flat region")
    if diagnosis.noise_was_smooth:
        keeps_surrogate = diagnosis.is_noisy and current is ModelKind.SURROGATE
        kind = ModelKind.SURROGATE if keeps_surrogate else ModelKind.QUASI_NEWTON
        yield ModelChange(kind, "what looked like noise is smooth at a finer spacing")
    if symptom is None or symptom not in STALL_SYMPTOMS:
        return
    surrogate_had_converged = earlier_symptoms.get(ModelKind.SURROGATE, Symptom.NO_PROGRESS) is None
    if current is ModelKind.BUNDLE and surrogate_had_converged:
        yield ModelChange(ModelKind.SURROGATE, "the bundle model has not confirmed the kink")
    if _differences_may_help(current, symptom, earlier_symptoms.get(ModelKind.QUASI_NEWTON)):
        yield ModelChange(ModelKind.QUASI_NEWTON, f"the {current.value} model does not fit the functions")


def _differences_may_help(current: ModelKind, symptom: Symptom, quasi_newton_symptom: Symptom | None) -> bool:
    """Whether the quasi-Newton model has not stalled yet, nor would meet a kink that defeats the bundle."""
    if current is ModelKind.QUASI_NEWTON or quasi_newton_symptom in STALL_SYMPTOMS:
        return False
    return not (current is ModelKind.BUNDLE and symptom is Symptom.KINK)
