"""A hidden Markov model of patients and their clinicians, and inference along logged episodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.latent.hidden.columns import Column, Regimens
from cfpt.latent.hidden.visits import NONE, PerVisit, Visits
from cfpt.latent.policies.filtering import Belief, advanced, weighed, weighed_by_log
from cfpt.latent.policies.sensors import Sensors
from cfpt.policies.base import draw_actions

_CHUNK_ENTRIES = 2**23  # Visits times hidden states in one batch: a budget of memory.


@dataclass(frozen=True, eq=False)
class Form:
    """A state is a value of each factor. Factors move independently given their parents, as in a
    factorial hidden Markov model (Ghahramani and Jordan, 1997).

    In the form "levels" each binned column has a factor of its own. In "profiles" one factor
    explains all columns.
    """

    name: str
    factors: dict[str, int]
    binned: list[Column]
    scored: list[Column]
    regimens: Regimens
    n_outcomes: int
    # Whether a step's outcome depends on the state that it reaches, not the one that it leaves.
    ends_on_arrival: bool

    @cached_property
    def values(self) -> Int[np.ndarray, "factors states"]:
        return np.indices(tuple(self.factors.values())).reshape(len(self.factors), -1)

    @property
    def n_states(self) -> int:
        return self.values.shape[1]

    @property
    def n_actions(self) -> int:
        return len(self.regimens.after) - 1

    @property
    def n_regimens(self) -> int:
        return len(self.regimens.values)

    def explained(self, visits: Visits) -> Visits:
        """An episode that ends on leaving a state reaches no other."""
        return visits if self.ends_on_arrival else visits.where(visits.before(visits.outcome) <= 0)

    def regimen(self, visits: Visits) -> PerVisit:
        return self.regimens.after[visits.last_action]

    def pair(self, visits: Visits) -> PerVisit:
        """Each step's regimen and action, which select its dynamics."""
        return np.where(visits.acted, self.regimen(visits) * self.n_actions + visits.action, NONE)

    def outcomes(self, visits: Visits) -> tuple[PerVisit, PerVisit]:
        """The pair and the outcome of the step whose outcome each visit's state decides."""
        pair, outcome = self.pair(visits), visits.outcome
        return (
            (visits.before(pair), visits.before(outcome))
            if self.ends_on_arrival
            else (pair, outcome)
        )


class Rewards(NamedTuple):
    by_outcome: Float[np.ndarray, " outcomes"]
    by_step: Float[np.ndarray, "pairs classes states"]  # The mean of the rest.
    doubt: Float[np.ndarray, "pairs classes states"]  # That mean's posterior variance.
    variance: float  # Of the rest, over all steps.


class Moment(NamedTuple):
    """The visits of one time, as the filter passes them."""

    visits: Int[np.ndarray, " running"]
    deciding: Belief  # Given the record up to the decision.
    filtered: Belief  # Given all that this visit shows.
    of_readings: Float[np.ndarray, " running"]  # Log probabilities, given the record so far.
    of_events: Float[np.ndarray, " running"]


@dataclass(frozen=True, eq=False)
class Chain:
    """A patient has a fixed class and a changing state. A pair is `regimen * actions + action`."""

    form: Form
    sensors: Sensors
    start: Float[np.ndarray, "hospitals classes states"]
    habit: Float[np.ndarray, "hospitals pairs classes states"]  # Of the action, given the regimen.
    moves: Float[np.ndarray, "pairs classes states states"]
    ends: Float[np.ndarray, "pairs outcomes classes states"]
    # Posterior variances of a mean under the two tables above, over the variance of one draw.
    moves_doubt: Float[np.ndarray, "pairs classes states"]
    ends_doubt: Float[np.ndarray, "pairs classes states"]
    steps: Float[np.ndarray, "pairs classes states"]  # Expected, in the logs.
    rewards: Rewards
    classes: Float[np.ndarray, "episodes classes"]  # The posterior of each fitted episode.
    parents: dict[str, list[str]]  # Of each table, for the reader.

    @property
    def n_classes(self) -> int:
        return self.start.shape[1]

    @cached_property
    def onward(self) -> Float[np.ndarray, "pairs classes states states"]:
        """The chance of each next state with the episode going on."""
        going = self.ends[:, 0]
        return self.moves * (going[:, :, None] if self.form.ends_on_arrival else going[..., None])

    @cached_property
    def outcomes(self) -> Float[np.ndarray, "pairs outcomes classes states"]:
        """Of a step, by the state that it leaves."""
        if not self.form.ends_on_arrival:
            return self.ends
        return (self.moves @ self.ends.transpose(0, 2, 3, 1)).transpose(0, 3, 1, 2)

    def habits(self, hospital: int) -> Float[np.ndarray, "regimens actions classes states"]:
        return self.habit[hospital].reshape(self.form.n_regimens, -1, *self.start.shape[1:])

    def filter(self, visits: Visits, moves: np.ndarray | None = None) -> Iterator[Moment]:
        """For a batch of episodes at a time, each of their moments in turn."""
        form, moves = self.form, self.moves if moves is None else moves
        pair, (ending_pair, outcome) = form.pair(visits), form.outcomes(visits)
        # NONE reads a last row of ones.
        habit = np.pad(self.habit, [(0, 0), (0, 1), (0, 0), (0, 0)], constant_values=1)
        ends = np.pad(self.ends, [(0, 1), (0, 0), (0, 0), (0, 0)], constant_values=1)
        batch = visits.admissions[visits.episode] * self.start[0].size // _CHUNK_ENTRIES
        for members in np.split(np.arange(len(visits)), np.flatnonzero(np.diff(batch)) + 1):
            now = members[visits.time[members] == 0]
            belief = self.start[visits.hospital[now]]
            while len(now):
                ended, of_events = ends[ending_pair[now], outcome[now]], np.zeros(len(now))
                chosen = habit[visits.hospital[now], pair[now]]
                if form.ends_on_arrival:
                    belief, of_events = weighed(belief, ended)
                else:
                    chosen *= ended
                read = self.sensors.log_likelihood(visits.readings[now], visits.last_action[now])
                deciding, of_readings = weighed_by_log(belief, read)
                belief, of_choice = weighed(deciding, chosen)
                yield Moment(now, deciding, belief, of_readings, of_events + of_choice)
                going = visits.goes_on[now]
                belief, now = advanced(belief[going], moves, pair[now[going]]), now[going] + 1

    def filtered(self, visits: Visits) -> Float[np.ndarray, "visits classes states"]:
        beliefs = np.empty((len(visits), *self.start.shape[1:]), np.float32)
        for moment in self.filter(visits):
            beliefs[moment.visits] = moment.filtered
        return beliefs

    def draw_path(
        self, visits: Visits, rng: np.random.Generator, filtered: Belief | None = None
    ) -> PerVisit:
        """`class * states + state` at each visit, by forward filtering and backward sampling
        (Carter and Kohn, 1994; Frühwirth-Schnatter, 1994)."""
        filtered = self.filtered(visits) if filtered is None else filtered
        n_states, pair, goes_on = self.form.n_states, self.form.pair(visits), visits.goes_on
        path, into = np.empty(len(visits), int), np.ascontiguousarray(self.moves.swapaxes(2, 3))
        path[~goes_on] = draw_actions(filtered[~goes_on].reshape(-1, self.start[0].size), rng)
        for running in reversed(visits.by_time):
            now = running[goes_on[running]]
            kind, reached = np.divmod(path[now + 1], n_states)
            weights = filtered[now, kind] * into[pair[now], kind, reached]
            path[now] = kind * n_states + draw_actions(weights, rng)
        return path
