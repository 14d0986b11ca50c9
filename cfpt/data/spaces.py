"""The vocabulary of states, readings and actions that two hospitals share."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data.conditions import Ban, allowed
from cfpt.data.encodings import Encoding, Rows


class Steps(Protocol):
    """What was seen at each step of a log."""

    @property
    def state(self) -> Int[np.ndarray, " steps"]: ...

    @property
    def readings(self) -> Rows | None: ...


@dataclass(frozen=True, eq=False)
class Features:
    """Discrete features of each state. A state without them (a bare outcome) has -1 throughout."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    values: Int[np.ndarray, "states features"]


@dataclass(frozen=True)
class Reading:
    """A column of raw readings. A categorical one is stored as places in its `levels`."""

    name: str
    levels: tuple[str, ...] | None = None  # None for a measurement.
    cuts: tuple[float, ...] | None = None  # The user's own thresholds for a measurement.


@dataclass(frozen=True)
class Dose:
    """A column of the action. Label `i` is for amounts above `cuts[i - 1]`, up to `cuts[i]`."""

    name: str
    cuts: tuple[float, ...] | None  # None for a categorical column.
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Space:
    """The states and actions that source and target share.

    Logs with ``readings`` start with one live state, 0, and a state for each ending. An encoding
    then gives tabular methods finer ones.

    Args:
        state_labels: The name of each state.
        action_labels: The name of each action.
        terminal: For each state, whether it ends an episode.
        horizon: The most steps that an episode can take.
        worst_reward: What planners pay for an action that has no data.
        features: The discrete features of each state, if it has any.
        readings: The columns of a log with raw measurements.
    """

    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...]
    terminal: Bool[np.ndarray, " states"]
    horizon: int
    worst_reward: float
    features: Features | None = None
    readings: tuple[Reading, ...] | None = None
    encoding: Encoding | None = None  # Its cells are the live states, in order.
    doses: tuple[Dose, ...] | None = None  # An action's label joins one of each with "|".
    bans: tuple[Ban, ...] = ()  # Over `columns`.
    # Logged steps of each action, to choose one in a banned one's place.
    usual: tuple[int, ...] = ()
    state_name: str = "state"  # Of the one column, where states have no features.

    @property
    def n_states(self) -> int:
        """The number of states, terminal ones too."""
        return len(self.state_labels)

    @property
    def n_actions(self) -> int:
        """The number of actions."""
        return len(self.action_labels)

    @cached_property
    def action_levels(self) -> Int[np.ndarray, "actions doses"]:
        """The place of each action in each dose's labels."""
        labels = [dose.labels for dose in self.doses or ()]
        # Labels may hold the separator themselves, so match them rather than split on it.
        parts = re.compile(r"\|".join(f"({'|'.join(map(re.escape, each))})" for each in labels))
        matches = (parts.fullmatch(label) for label in self.action_labels)
        return np.array([list(map(tuple.index, labels, m.groups())) for m in matches if m])

    @property
    def typical_readings(self) -> Float[np.ndarray, "states columns"]:
        """What each state usually reads as. NaN where the state does not say."""
        typical = np.full((self.n_states, len(self.readings or ())), np.nan)
        if encoding := self.encoding:
            typical[np.ix_(~self.terminal, np.array(encoding.columns, int))] = encoding.typical
        return typical

    def states_of(self, readings: Rows) -> Int[np.ndarray, " rows"]:
        """The live state of each row of readings."""
        cells = self.encoding.cells_of(readings) if self.encoding else np.zeros(len(readings), int)
        return np.flatnonzero(~self.terminal)[cells]

    @cached_property
    def columns(self) -> tuple[Reading, ...]:
        """The state as the user's table has it: readings, features, or one column of ids."""
        if self.readings:
            return self.readings
        if self.features:
            return tuple(map(Reading, self.features.names, self.features.levels))
        return (Reading(self.state_name, self.state_labels),)

    def rows(self, seen: np.ndarray) -> Rows:
        """The `columns` of these discrete states. Rows of readings are that already."""
        if seen.ndim == 2:
            return seen
        values = self.features.values[seen] if self.features else seen[:, None]
        return np.where(values >= 0, values, np.nan)

    def rows_of(self, log: Steps) -> Rows:
        return self.rows(log.readings if self.readings and log.readings is not None else log.state)

    def allowed(self, rows: Rows, found_only: bool = False) -> Bool[np.ndarray, "rows actions"]:
        bans = [ban for ban in self.bans if ban.is_found or not found_only]
        return allowed(bans, rows, self.n_actions)

    @cached_property
    def barred(self) -> Bool[np.ndarray, "states actions"]:
        """What the user's own bans rule out in each state. Bans on raw readings fit no state."""
        if self.readings:
            return np.zeros((self.n_states, self.n_actions), bool)
        bans = [ban for ban in self.bans if not ban.is_found]
        is_open = allowed(bans, self.rows(np.arange(self.n_states)), self.n_actions)
        return ~is_open & is_open.any(axis=1, keepdims=True)
