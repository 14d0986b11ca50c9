"""Logged or simulated episodes, stored step by step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from cfpt.data.counts import Counts
from cfpt.data.follow_up import End, FollowUp, by_visit
from cfpt.data.spaces import Space
from cfpt.errors import InputError

UNKNOWN = -1  # The next state of a cut-off episode's last step, when the log does not show it.
PerStep = Float[np.ndarray, " steps"]


@dataclass(frozen=True, eq=False)
class Episodes:
    """A log: the steps of all episodes, end to end.

    An episode whose last next state is not terminal was cut off, which says nothing of its outcome.

    Args:
        state: Each step's state, as an index into the labels of a :class:`Space`.
        action: Each step's action, likewise.
        reward: Each step's reward.
        next_state: The state after each step, or -1 where the log does not show it.
        bounds: Episode i is the steps ``bounds[i]:bounds[i + 1]``, and is never empty.
        propensity: The chance that each logged action had, if it is known.
        ids: Each episode's name.
        readings: What was measured before each action. NaN is a missing reading.
        final_readings: What was measured after each episode's last action.
        unused: Logged columns outside the state, each as a few levels from 0, for the checks.
        cluster: Episodes with the same number, such as one clinic's, are held out together.
        follow_up: When each patient was at risk, from the reader of logs.
        site: Each episode's hospital, if there are several.
        garbled: The steps at which a reading that the clinicians saw was miswritten.
    """

    state: Int[np.ndarray, " steps"]
    action: Int[np.ndarray, " steps"]
    reward: Float[np.ndarray, " steps"]
    next_state: Int[np.ndarray, " steps"]
    bounds: Int[np.ndarray, " episodes_plus_1"]
    propensity: Float[np.ndarray, " steps"] | None = None
    ids: tuple[str, ...] | None = None
    readings: Float[np.ndarray, "steps columns"] | None = None
    final_readings: Float[np.ndarray, "episodes columns"] | None = None
    unused: Mapping[str, Int[np.ndarray, " steps"]] = field(default_factory=dict)
    cluster: Int[np.ndarray, " episodes"] | None = None
    follow_up: FollowUp | None = None  # From the reader. Get it through `followed`.
    site: Shaped[np.ndarray, " episodes"] | None = None
    garbled: Bool[np.ndarray, " steps"] | None = None

    @staticmethod
    def none() -> "Episodes":
        """The log of a hospital that has shared nothing."""
        empty = np.empty(0, int)
        return Episodes(empty, empty, np.empty(0), empty, np.zeros(1, int))

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def lengths(self) -> Int[np.ndarray, " episodes"]:
        """Each episode's number of steps."""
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
        """Each episode's total reward."""
        return np.bincount(self.episode, self.reward, len(self))

    @cached_property
    def to_go(self) -> Float[np.ndarray, " steps"]:
        """The logged return from each step on."""
        rest = self.reward.astype(float)
        for steps in self.steps_by_time[:0:-1]:
            rest[steps - 1] += rest[steps]
        return rest

    @property
    def is_garbled(self) -> Bool[np.ndarray, " steps"]:
        return np.zeros(len(self.state), bool) if self.garbled is None else self.garbled

    @property
    def first_states(self) -> Int[np.ndarray, " episodes"]:
        return self.state[self.bounds[:-1]]

    @property
    def last_steps(self) -> Int[np.ndarray, " episodes"]:
        return self.bounds[1:] - 1

    @cached_property
    def order(self) -> Int[np.ndarray, " episodes"]:
        """By content, so that random draws of patients do not depend on the order of a file."""
        first, rank = self.bounds[:-1], np.zeros(len(self), int)
        seen = self.state[first, None] if self.readings is None else self.readings[first]
        spells = self.follow_up
        ends = (
            (spells.last_seen, spells.lost, spells.end == End.FREE) if spells else (self.lengths,)
        )
        for key in (*seen.T, self.action[first], *ends, self.returns):
            if rank.max(initial=0) + 1 < len(self):
                rank = np.unique_inverse(rank * len(self) + np.unique(key, return_inverse=True)[1])[
                    1
                ]
        return np.argsort(rank, kind="stable")

    def followed(self, space: Space) -> FollowUp:
        """The reader's account of follow-up, or else what the last states show."""
        if self.follow_up:
            return self.follow_up
        last = self.next_state[self.last_steps]
        is_open = (last == UNKNOWN) | ~space.terminal[last]
        stopped = np.where(self.lengths < self.lengths.max(initial=0), End.CUT, End.LASTED)
        return by_visit(self.bounds, self.reward, np.where(is_open, stopped, End.COMPLETED))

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
            None if self.readings is None else self.readings[steps],
            None if self.final_readings is None else self.final_readings[episodes],
            {name: levels[steps] for name, levels in self.unused.items()},
            None if self.cluster is None else self.cluster[episodes],
            self.follow_up and self.follow_up.take(episodes),
            None if self.site is None else self.site[episodes],
            None if self.garbled is None else self.garbled[steps],
        )

    @cached_property
    def counts(self) -> Counts:
        """Each distinct ``state``, ``action`` and ``next_state``, with its ``count`` and
        ``reward_sum``.
        """
        known = self.next_state != UNKNOWN
        columns = (self.state, self.action, self.next_state, np.ones(len(known), int), self.reward)
        return Counts.merged(*(column[known] for column in columns))

    def action_counts(self, space: Space) -> Int[np.ndarray, "states actions"]:
        """How often each action was taken in each state."""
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
