"""Both logs as one table with a row per visit: each moment of decision, and the moment after."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import UNKNOWN, Episodes, Reading, Space

NONE = -1
PerVisit = Int[np.ndarray, " visits"]


def columns_of(space: Space) -> tuple[Reading, ...]:
    """A discrete log's readings are its features."""
    if space.readings is not None:
        return space.readings
    assert space.features is not None
    return tuple(map(Reading, space.features.names, space.features.levels))


def features_of(space: Space) -> Float[np.ndarray, "states columns"]:
    assert space.features is not None
    return np.where(space.features.values < 0, np.nan, space.features.values)


@dataclass(frozen=True, eq=False)
class Visits:
    """An episode of n steps has n + 1 visits. The last has no action, and often no readings.

    An outcome is 0 if the episode went on or was cut off, and otherwise counts the endings from 1.
    """

    hospital: PerVisit
    time: PerVisit
    readings: Float[np.ndarray, "visits columns"]
    action: PerVisit  # NONE at the last visit, as is the outcome.
    outcome: PerVisit
    reward: Float[np.ndarray, " visits"]

    @staticmethod
    def of(logs: Mapping[int, Episodes], space: Space) -> "Visits":
        ending = np.append(space.terminal.cumsum() * space.terminal, 0)  # UNKNOWN reads the 0.
        parts = []
        for hospital, log in logs.items():
            ends, readings, final = log.bounds[1:], log.readings, log.final_readings
            if space.readings is None:
                features, last = features_of(space), log.next_state[log.last_steps]
                readings = features[log.state]
                final = np.where(last[:, None] == UNKNOWN, np.nan, features[last])
            assert readings is not None
            parts.append(
                (
                    np.full(len(log.state) + len(log), hospital),
                    np.insert(log.time, ends, log.lengths),
                    np.insert(readings.astype(float), ends, np.nan if final is None else final, 0),
                    np.insert(log.action.astype(int), ends, NONE),
                    np.insert(ending[log.next_state], ends, NONE),
                    np.insert(log.reward.astype(float), ends, 0),
                )
            )
        return Visits(*map(np.concatenate, zip(*parts, strict=True)))

    def __len__(self) -> int:
        return len(self.time)

    def where(self, kept: Bool[np.ndarray, " visits"]) -> "Visits":
        """Only whole episodes, or last visits, may be dropped."""
        return Visits(*(getattr(self, field.name)[kept] for field in fields(self)))

    def before(self, values: np.ndarray, on_admission: float = NONE) -> np.ndarray:
        """Each visit's value of the visit before."""
        return np.where(self.time > 0, np.roll(values, 1), on_admission)

    @cached_property
    def episode(self) -> PerVisit:
        return np.cumsum(self.time == 0) - 1

    @cached_property
    def admissions(self) -> Int[np.ndarray, " episodes"]:
        return np.flatnonzero(self.time == 0)

    @cached_property
    def last_action(self) -> PerVisit:
        """NONE on admission, which reads the last row of a table by action."""
        return self.before(self.action)

    @cached_property
    def acted(self) -> Bool[np.ndarray, " visits"]:
        return self.action != NONE

    @cached_property
    def goes_on(self) -> Bool[np.ndarray, " visits"]:
        """Whether another visit of the episode follows."""
        return np.roll(self.time, -1) > 0

    @cached_property
    def by_time(self) -> list[Int[np.ndarray, " running"]]:
        order = np.argsort(self.time, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.time))[:-1])
