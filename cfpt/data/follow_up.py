"""When each patient was at risk, and how their record ends. Every layout is read into this."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data.claims import Aim

PerPatient = Float[np.ndarray, " episodes"]
Patients = Bool[np.ndarray, " episodes"]


class End(IntEnum):
    """The last three are losses. They differ in who is known to be like the lost patient."""

    COMPLETED = 0  # With an outcome, or still free of the event when follow-up ends.
    EVENT = 1
    FREE = 2  # Can no longer have the event.
    LASTED = 3  # Still going at the last step that any episode reached.
    LOST = 4  # During the last spell.
    CUT = 5  # After the last spell, which did not end the episode.
    UNRECORDED = 6  # The episode ended, and its outcome is missing.


class Doubt(NamedTuple):
    """Another way to read how some records end. A gain must hold that way too."""

    patients: Patients
    end: End
    reading: str  # Follows "if", as in "a status of home means free of the event".
    advice: str


class Early(NamedTuple):
    """Patients whose record ended before their first action was settled, so that they fare alike
    under every policy. They are not among the episodes, and count in every value."""

    share: Float[np.ndarray, " early"] = np.empty(0)  # Of all patients, that each stands for.
    reward: Float[np.ndarray, " early"] = np.empty(0)
    event_time: Float[np.ndarray, " early"] = np.empty(0)  # Infinite without one.

    @property
    def rest(self) -> float:
        return float(1 - self.share.sum())

    def overall(self, value: float) -> float:
        """From the value among the others."""
        return float(self.share @ self.reward + self.rest * value)

    def error(self, value: float) -> float:
        """What their luck adds to the standard error of an overall value."""
        return float(np.linalg.norm(self.share * (self.reward - value)) / np.sqrt(self.rest))


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A spell runs from one visit to the next, and a decision is in force for one or more.

    Times count from the patient's first decision. Without an event they count the visits.
    """

    bounds: Int[np.ndarray, " episodes_plus_1"]  # Of each episode's spells.
    step: Int[np.ndarray, " spells"]
    start: Float[np.ndarray, " spells"]
    stop: Float[np.ndarray, " spells"]
    reward: Float[np.ndarray, " spells"]
    end: Int[np.ndarray, " episodes"]
    aim: Aim = field(default_factory=Aim)
    # A discharged patient can no longer be lost, so their event may come after their last spell.
    event_time: PerPatient | None = None
    # What changed between decisions, with a column per level of a category. NaN is a gap.
    recorded: Float[np.ndarray, "spells columns"] | None = None
    # The same for the columns outside the state, each as a few levels. Only the checks read them.
    unused: Mapping[str, Int[np.ndarray, " spells"]] = field(default_factory=dict)
    early: Early = field(default_factory=Early)
    doubts: tuple[Doubt, ...] = ()

    @property
    def last(self) -> Int[np.ndarray, " episodes"]:
        return self.bounds[1:] - 1

    @cached_property
    def episode(self) -> Int[np.ndarray, " spells"]:
        return np.repeat(np.arange(len(self.end)), np.diff(self.bounds))

    @property
    def visit(self) -> Int[np.ndarray, " spells"]:
        return np.arange(len(self.step)) - self.bounds[self.episode]

    @property
    def event(self) -> Patients:
        return self.end == End.EVENT

    @property
    def lost(self) -> Patients:
        return self.end >= End.LOST

    @property
    def is_pending(self) -> bool:
        """Whether it is too early to say anything: nobody has been followed to the end yet."""
        if not self.aim.is_timed:
            return bool(self.lost.all())
        is_over = np.isin(self.end, (End.COMPLETED, End.FREE)).any()
        return not is_over and self.last_seen[self.lost].max(initial=-1) >= self.last_seen.max()

    @property
    def returns(self) -> PerPatient:
        """A lost patient's holds only what they earned before."""
        return np.add.reduceat(self.reward, self.bounds[:-1])

    @property
    def last_seen(self) -> PerPatient:
        """A missing outcome comes before the outcomes of the same visit."""
        is_unseen = np.isin(self.end, (End.LOST, End.UNRECORDED)) & (not self.aim.is_timed)
        return self.stop[self.last] - is_unseen / 2

    @property
    def free_until(self) -> PerPatient:
        """How long each patient is known to have stayed free of the event."""
        assert self.event_time is not None
        seen = np.where(self.lost, self.stop[self.last], self.aim.until)
        return np.where(self.event, self.event_time, seen)

    def ending(self, *ends: End) -> Bool[np.ndarray, " spells"]:
        """The last spells of the patients with these ends."""
        flags = np.zeros(len(self.step), bool)
        flags[self.last] = np.isin(self.end, ends)
        return flags

    def paid(self) -> "FollowUp":
        """With the rewards that follow from how the records end."""
        if not self.aim.is_timed:
            # A lost patient's last status was no outcome, but a cut one's last reward was earned.
            unpaid = (End.LOST, End.UNRECORDED, *[End.CUT] * (self.aim.measure == "last"))
            return replace(self, reward=np.where(self.ending(*unpaid), 0, self.reward))
        if self.aim.measure == "time":
            reward = self.stop - self.start
            reward[self.last] = self.free_until - self.start[self.last]
            return replace(self, reward=self.aim.reward_for(reward))
        reward = np.zeros(len(self.step))
        reward[self.last] = ~self.lost * self.aim.reward_for(1.0 - self.event)
        return replace(self, reward=reward)

    def read_as(self, doubt: Doubt) -> "FollowUp":
        return replace(self, end=np.where(doubt.patients, doubt.end, self.end)).paid()

    def take(self, episodes: Int[np.ndarray, " chosen"]) -> "FollowUp":
        sizes = np.diff(self.bounds)[episodes]
        bounds = np.append(0, sizes.cumsum())
        spells = np.arange(bounds[-1]) + np.repeat(self.bounds[episodes] - bounds[:-1], sizes)
        decides = np.diff(self.step, prepend=-1)[spells] != 0
        return replace(
            self,
            bounds=bounds,
            step=decides.cumsum(dtype=np.int32) - 1,
            start=self.start[spells],
            stop=self.stop[spells],
            reward=self.reward[spells],
            end=self.end[episodes],
            event_time=None if self.event_time is None else self.event_time[episodes],
            recorded=None if self.recorded is None else self.recorded[spells],
            unused={name: levels[spells] for name, levels in self.unused.items()},
            doubts=tuple(each._replace(patients=each.patients[episodes]) for each in self.doubts),
        )


def by_visit(
    bounds: Int[np.ndarray, " episodes_plus_1"],
    reward: Float[np.ndarray, " spells"],
    end: Int[np.ndarray, " episodes"],
) -> FollowUp:
    """A spell and a decision at each visit."""
    step = np.arange(len(reward), dtype=np.int32)
    start = (step - np.repeat(bounds[:-1], np.diff(bounds))).astype(np.float32)
    return FollowUp(bounds, step, start, start + 1, reward, end)
