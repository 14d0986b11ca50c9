"""The types of what is found of a judged policy. A field's name is its key in `Result.report`.

A field with a default may be absent: from a sweep, which skips what takes further fits; after a
failed check; or from a run of an earlier release.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import AliasChoices, BaseModel, ConfigDict, Field, PlainValidator

from cfpt.data.claims import Check, Interval, Number
from cfpt.data.plain import PlainAnswer

Numbers = Annotated[np.ndarray, PlainValidator(lambda given: np.asarray(given, float))]


class Finding(BaseModel):
    model_config = ConfigDict(frozen=True, populate_by_name=True, defer_build=True)

    def as_dict(self) -> dict[str, Any]:
        """The released form, which `model_validate` reads back."""
        return {
            field.serialization_alias or name: _released(getattr(self, name))
            for name, field in type(self).model_fields.items()
            if name in self.model_fields_set
        }


def _released(value: Any) -> Any:
    if isinstance(value, Finding):
        return value.as_dict()
    if isinstance(value, tuple) and not isinstance(value, Interval):
        value = value._asdict()  # type: ignore[attr-defined]
    if isinstance(value, dict):
        return {name: _released(each) for name, each in value.items()}
    return list(map(_released, value)) if isinstance(value, list) else value


class RuleRow(Finding):
    condition: str = Field(validation_alias="if", serialization_alias="if")
    then: str
    steps: int
    as_advised: float | None  # The share of those steps at which the clinicians did so.


class RuleInWords(Finding):
    bans: list[str]
    rows: list[RuleRow]
    agreement: float | None = None  # With the saved policy, where that is more complex.
    gives_up: Interval | None = None


class Horizon(Finding):
    until: float
    pays_time: bool


class Design(Finding):
    episodes: int
    steps: int
    longest: int
    scored: int
    clusters: int | None
    censored: int
    early: int = 0  # Patients who left before their first action was settled.
    outcome: str | None = None
    lower_is_better: bool = False
    randomised: bool
    logged_propensity: bool
    hidden_states: bool
    columns: list[str]
    follow_up: Horizon | None
    has_source: bool
    basis: str | None


class ActionShares(Finding):
    actions: list[str]
    clinicians: Numbers
    policy: Numbers
    chances: Numbers | None = None  # A histogram of the clinicians' chance of the advised action.


class Arm(Finding):
    action: str
    followed: int
    gain: Interval


class Subgroup(Finding):
    column: str
    group: str
    patients: int
    gain: Interval
    z: Number
    differs: bool


class Subgroups(Finding):
    share: float  # Of decisions, at which the advice is followed.
    all: Interval
    groups: list[Subgroup]


class Adoption(Finding):
    share: float
    gain: Interval
    basis: str


class MorePatients(Finding):
    patients: int | None  # None where no number would do.
    gain: float | None = None
    power: float | None = None
    chance: float | None = None


class SurvivalCurves(Finding):
    times: Numbers
    practice: Numbers
    policy: Numbers | None
    is_wanted: bool = False  # Whether the event is a good one.


class Response(Finding):
    action: str
    source: Interval
    target: Interval
    difference: Interval


class SourceEffect(Finding):
    share: float | None  # Of decisions followed. None where the policies cannot be compared.
    basis: str | None = None
    method: str | None = None  # What stands in for a method that cannot run on one log.
    gains: dict[str, Interval] = Field(default_factory=dict)
    leads: dict[str, Interval] = Field(default_factory=dict)


class SiteGain(Finding):
    name: str
    patients: int
    gain: Interval | None  # None where it did not compare the actions that the advice changes.
    chance: Number  # That the target is in this site's group.


class Borrowing(Finding):
    expected: Interval | None
    withheld: str  # Why there is none.
    worth: Number
    unlike: Number  # The chance that the target is unlike every source.
    is_conflict: bool
    untried: list[str]
    sites: list[SiteGain]
    target: SiteGain
    source_patients: int
    spread: Number
    assumed_spread: Number


class Findings(Finding):
    verdict: str
    is_advised: bool = True
    question: str = ""
    headline: str
    explanation: list[str]
    checks: list[Check]
    strengths: dict[str, Number]
    method: str = ""
    design: Design | None = None
    overlap: ActionShares = Field(validation_alias=AliasChoices("overlap", "departures"))
    plain: PlainAnswer | None = None
    hospitals: list[dict[str, str]]  # A table's rows, as text.
    doubts: dict[str, str]  # Why not to rely on a side estimate, by its name.
    borrowed: Number | None = None
    borrowing: Borrowing | None = None
    transfer: SourceEffect | None = None
    advice: RuleInWords | None = None
    arms: list[Arm] = Field(default_factory=list)
    subgroups: Subgroups | None = None
    adoption: list[Adoption] = Field(default_factory=list)
    more_patients: MorePatients | None = None
    survival: SurvivalCurves | None = None
    responses: list[Response] = Field(default_factory=list)
