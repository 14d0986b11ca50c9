"""What a learner sees: a vocabulary of states and actions, and two hospitals' logs."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.errors import InputError

T = TypeVar("T")
UNKNOWN = -1  # The next state of a cut-off episode's last step, when the log does not show it.


@dataclass(frozen=True, eq=False)
class Features:
    """Discrete features of each state. A state without them (a bare outcome) has -1 throughout."""

    names: tuple[str, ...]
    levels: tuple[tuple[str, ...], ...]
    values: Int[np.ndarray, "states features"]


@dataclass(frozen=True, eq=False)
class Space:
    """The states and actions that source and target share.

    `horizon` is the most steps an episode can take. Planners pay `worst_reward` for an action
    that has no data.
    """

    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...]
    terminal: Bool[np.ndarray, " states"]
    horizon: int
    worst_reward: float
    features: Features | None = None

    @property
    def n_states(self) -> int:
        return len(self.state_labels)

    @property
    def n_actions(self) -> int:
        return len(self.action_labels)


@dataclass(frozen=True, eq=False)
class Episodes:
    """Steps of all episodes end to end; episode `i` is `bounds[i]:bounds[i + 1]`, never empty.

    An episode whose last next state is not terminal was cut off, which says nothing of its outcome.
    """

    state: Int[np.ndarray, " steps"]
    action: Int[np.ndarray, " steps"]
    reward: Float[np.ndarray, " steps"]
    next_state: Int[np.ndarray, " steps"]
    bounds: Int[np.ndarray, " episodes_plus_1"]
    propensity: Float[np.ndarray, " steps"] | None = None
    ids: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def lengths(self) -> Int[np.ndarray, " episodes"]:
        return np.diff(self.bounds)

    @cached_property
    def episode(self) -> Int[np.ndarray, " steps"]:
        """The episode that each step belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def time(self) -> Int[np.ndarray, " steps"]:
        return np.arange(len(self.state)) - self.bounds[self.episode]

    @cached_property
    def steps_by_time(self) -> list[Int[np.ndarray, " running"]]:
        """For each time in turn, the steps taken at that time."""
        order = np.argsort(self.time, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.time))[:-1])

    @cached_property
    def returns(self) -> Float[np.ndarray, " episodes"]:
        return np.bincount(self.episode, self.reward, len(self))

    @property
    def first_states(self) -> Int[np.ndarray, " episodes"]:
        return self.state[self.bounds[:-1]]

    @property
    def last_steps(self) -> Int[np.ndarray, " episodes"]:
        return self.bounds[1:] - 1

    def index_of(self, patient: int | str) -> int:
        """The episode with this id, or failing that at this position."""
        if self.ids and str(patient) in self.ids:
            return self.ids.index(str(patient))
        if str(patient).isdecimal() and int(patient) < len(self):
            return int(patient)
        raise InputError(
            f"patients: the log has no episode {patient}. Give an episode id, or an index from 0 "
            f"to {len(self) - 1}."
        )

    def steps_of(self, episodes: Int[np.ndarray, " chosen"]) -> Int[np.ndarray, " chosen_steps"]:
        lengths = self.lengths[episodes]
        shift = self.bounds[episodes] - (np.cumsum(lengths) - lengths)
        return np.arange(lengths.sum()) + np.repeat(shift, lengths)

    def take(self, episodes: Int[np.ndarray, " chosen"]) -> "Episodes":
        """These episodes, in this order; repeats are kept."""
        steps = self.steps_of(episodes)
        return Episodes(
            self.state[steps],
            self.action[steps],
            self.reward[steps],
            self.next_state[steps],
            np.append(0, np.cumsum(self.lengths[episodes])),
            None if self.propensity is None else self.propensity[steps],
            None if self.ids is None else tuple(self.ids[i] for i in episodes),
        )

    @cached_property
    def counts(self) -> "Counts":
        known = self.next_state != UNKNOWN
        columns = (self.state, self.action, self.next_state, np.ones(len(known), int), self.reward)
        return Counts.merged(*(column[known] for column in columns))

    def action_counts(self, space: Space) -> Int[np.ndarray, "states actions"]:
        pairs = self.state.astype(np.int64) * space.n_actions + self.action
        return np.bincount(pairs, minlength=space.n_states * space.n_actions).reshape(
            space.n_states, space.n_actions
        )


def episodes_from_steps(steps: Sequence[tuple[np.ndarray, ...]]) -> Episodes:
    """From each time's (episode, state, action, reward, next state) of the episodes still going."""
    episode, *columns = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(episode, kind="stable")
    state, action, reward, next_state = (column[order] for column in columns)
    return Episodes(state, action, reward, next_state, np.append(0, np.bincount(episode).cumsum()))


@dataclass(frozen=True, eq=False)
class Counts:
    """Each distinct observed transition once, sorted by state, action and next state."""

    state: Int[np.ndarray, " edges"]
    action: Int[np.ndarray, " edges"]
    next_state: Int[np.ndarray, " edges"]
    count: Int[np.ndarray, " edges"]
    reward_sum: Float[np.ndarray, " edges"]

    @staticmethod
    def merged(
        state: Int[np.ndarray, " rows"],
        action: Int[np.ndarray, " rows"],
        next_state: Int[np.ndarray, " rows"],
        count: Int[np.ndarray, " rows"],
        reward_sum: Float[np.ndarray, " rows"],
    ) -> "Counts":
        """Sort the rows and add up those of the same transition."""
        columns = (state, action, next_state)
        shape = [int(column.max(initial=0)) + 1 for column in columns]
        keys, edge = np.unique(np.ravel_multi_index(columns, shape), return_inverse=True)
        state, action, next_state = np.unravel_index(keys, shape)
        total = np.bincount(edge, count, len(keys)).astype(np.int64)
        rewards = np.bincount(edge, reward_sum, len(keys)).astype(float)
        return Counts(state, action, next_state, total, rewards)

    def __add__(self, other: "Counts") -> "Counts":
        names = ("state", "action", "next_state", "count", "reward_sum")
        return Counts.merged(*(np.append(getattr(self, n), getattr(other, n)) for n in names))

    def pair_counts(self, space: Space) -> Int[np.ndarray, "states actions"]:
        totals = np.zeros((space.n_states, space.n_actions), np.int64)
        np.add.at(totals, (self.state, self.action), self.count)
        return totals


@dataclass(frozen=True, eq=False)
class Cohorts:
    """All that a method may learn from. `source` is `Counts` when only a summary was shared."""

    space: Space
    source: Episodes | Counts
    target: Episodes
    seed: int = 0
    # Tables derived from these logs, so that many fits and scores build them once.
    _derived: dict = field(default_factory=dict, init=False, repr=False)

    @property
    def source_counts(self) -> Counts:
        return self.source.counts if isinstance(self.source, Episodes) else self.source

    def source_episodes(self, needed_by: str) -> Episodes:
        if not isinstance(self.source, Episodes):
            raise InputError(
                f"{needed_by} needs the source's episodes, and a summary holds none. "
                "Give the source log instead, or choose another method."
            )
        return self.source

    def derive(self, build: Callable[..., T], *settings: Hashable) -> T:
        """`build(self, *settings)`, computed once."""
        if (build, settings) not in self._derived:
            self._derived[build, settings] = build(self, *settings)
        return self._derived[build, settings]

    def with_target(self, target: Episodes) -> "Cohorts":
        return replace(self, target=target)
