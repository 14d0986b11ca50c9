"""A policy's value on the evidence, by backward induction, and the variance of that value."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Episodes
from cfpt.judge.evidence import Evidence, Moves, PerRow, PerState

_GONE = 1e-5  # Once so few patients remain, later steps are left out.
_POOLED_STEPS = 2  # A thin row's spread is drawn toward the average row's.

# How often a policy takes each action in each hidden state. The last time stands for all later.
Shares = Float[np.ndarray, "times hidden actions"]


@dataclass(frozen=True, eq=False)
class Valuation:
    """For `value`, an action that nothing is known of is swapped for the clinicians' choice.

    `limits` instead give it the worst and the best return. Where only the model speaks, they let
    it be wrong every time, in one direction, by as much as its guesses typically err.
    """

    evidence: Evidence
    rows: Int[np.ndarray, " used"]
    wanted: Float[np.ndarray, "times used"]
    taken: Float[np.ndarray, "times used"]

    @staticmethod
    def of(evidence: Evidence, shares: Shares) -> "Valuation":
        shares = shares * ~evidence.terminal[:, None]
        taken = shares * evidence.known.reshape(shares.shape[1:])
        taken += (shares - taken).sum(axis=2, keepdims=True) * evidence.practice
        wanted, taken = shares.reshape(len(shares), -1), taken.reshape(len(shares), -1)
        rows = np.flatnonzero((wanted + taken).max(axis=0) > 1e-9)
        return Valuation(evidence, rows, wanted[:, rows], taken[:, rows])

    @cached_property
    def states(self) -> Int[np.ndarray, " used"]:
        return self.rows // self.evidence.practice.shape[1]

    @cached_property
    def _kernel(self) -> csr_array:
        return self.evidence.kernel[self.rows]

    def averaged(self, shares: np.ndarray, time: int, q: np.ndarray) -> PerState:
        """Each state's mean of `q` over the actions taken at this time."""
        weighted = shares[min(time, len(shares) - 1)] * q
        return np.bincount(self.states, weighted, len(self.evidence.initial))

    @cached_property
    def _forward(self) -> tuple[Float[np.ndarray, " times"], PerRow]:
        present, remaining = self.evidence.initial, list[float]()
        visits, onward = np.zeros(len(self.evidence.steps)), self._kernel.T
        while len(remaining) < self.evidence.horizon and present.sum() > _GONE:
            flow = present[self.states] * self.taken[min(len(remaining), len(self.taken) - 1)]
            visits[self.rows] += flow
            remaining.append(present.sum())
            present = onward @ flow
        return np.array(remaining), visits

    @property
    def times(self) -> range:
        """Last first."""
        return range(len(self._forward[0]) - 1, -1, -1)

    @property
    def visits(self) -> PerRow:
        """Expected visits to each row, per patient."""
        return self._forward[1]

    @cached_property
    def _backward(self) -> tuple[PerState, PerState]:
        remaining, reward = self._forward[0], self.evidence.reward[self.rows]
        values, typical = np.zeros((2, len(self.evidence.initial)))
        for time in self.times:
            typical += values * remaining[time] / remaining.sum()
            values = self.averaged(self.taken, time, reward + self._kernel @ values)
        return values, typical

    @property
    def on_admission(self) -> PerState:
        return self._backward[0]

    @property
    def after_a_step(self) -> PerState:
        """Each state's value at the typical time of entering it."""
        return self._backward[1]

    def completed_returns(self, paths: Episodes) -> Float[np.ndarray, " episodes"]:
        """Logged returns, with the last state's value standing in for the steps after a cut.

        For a policy that ignores the time.
        """
        last, left = paths.last_steps, self.evidence.horizon - paths.lengths
        states = np.where(paths.next_state == UNKNOWN, paths.state, paths.next_state)[last]
        values, rest = np.zeros(len(self.evidence.initial)), np.zeros(len(states))
        for steps in range(1, min(left.max(), len(self.times)) + 1):
            q = self.evidence.reward[self.rows] + self._kernel @ values
            values = self.averaged(self.taken, 0, q)
            rest[left >= steps] = values[states[left >= steps]]
        return paths.returns + rest

    @property
    def value(self) -> float:
        return float(self.evidence.initial @ self.on_admission)

    def _with_unseen(self, reward: np.ndarray, blank: float, guessed: float) -> float:
        """A blank step ends in the return `blank`, and a guessed one adds `guessed`."""
        evidence, values = self.evidence, np.zeros(len(self.evidence.initial))
        is_blank, shift = evidence.blank[self.rows], guessed * evidence.guessed[self.rows]
        for time in self.times:
            q = (1 - is_blank) * (reward + self._kernel @ values) + is_blank * blank + shift
            values = self.averaged(self.wanted, time, q)
        return float(evidence.initial @ values)

    @cached_property
    def limits(self) -> tuple[float, float]:
        """How far below and above `value` the steps that no log shows could put it."""
        evidence, reward = self.evidence, self.evidence.reward[self.rows]
        moves = evidence.moves.where(self.visits[evidence.moves.row] > 0)
        squares = moves.totals(len(self.visits), self._surprise(moves) ** 2)
        spread = float(np.sqrt(self.visits @ squares / self.visits.sum() / evidence.trust))
        low = self._with_unseen(reward, evidence.worst, -spread)
        high = self._with_unseen(reward, evidence.best, spread)
        return max(self.value - low, 0), max(high - self.value, 0)

    @cached_property
    def unsupported(self) -> float:
        """The share of patients who meet a state and action that no logged step shows."""
        unseen = np.minimum(self.evidence.blank + self.evidence.guessed, 1)[self.rows]
        met = np.zeros(len(self.evidence.initial))
        for time in self.times:
            met = self.averaged(self.wanted, time, unseen + (1 - unseen) * (self._kernel @ met))
        return float(self.evidence.initial @ met)

    def _surprise(self, moves: Moves) -> Float[np.ndarray, " moves"]:
        outcome = moves.outcome(self.after_a_step)
        return outcome - moves.totals(len(self.visits), outcome)[moves.row]

    def variance(self, minus: "Valuation | None" = None) -> float:
        """Of `value`, or of its difference from another policy's, over repeated logs.

        To first order, a row adds visits^2 Var(reward + next value) times the share of that
        variance left in its mean: (steps + 1 / trust) / (steps + 1)^2.
        """
        evidence, n_rows = self.evidence, len(self.visits)
        terms = [(1, self)] if minus is None else [(1, self), (-1, minus)]
        used = np.any([each.visits > 1e-9 for _, each in terms], axis=0)
        moves = evidence.moves.where(used[evidence.moves.row])
        centred = [each._surprise(moves) for _, each in terms]
        steps, total = evidence.steps, np.zeros(n_rows)
        weight = steps * used
        for (sign, one), first in zip(terms, centred, strict=True):
            for (other_sign, other), second in zip(terms, centred, strict=True):
                covariance = moves.totals(n_rows, first * second)
                pooled = weight @ covariance / max((weight - used / 2).clip(0).sum(), 1e-9)
                # The row's own mean has used up one of its steps.
                own = steps + evidence.trust
                shrunk = (own * covariance + _POOLED_STEPS * pooled) / (own - 1 + _POOLED_STEPS)
                total += sign * other_sign * one.visits * other.visits * shrunk
        start = np.sum([sign * each.on_admission for sign, each in terms], axis=0)
        admitted = evidence.initial @ (start - evidence.initial @ start) ** 2
        return float(
            total @ ((steps + 1 / evidence.trust) / (steps + 1) ** 2)
            + admitted / evidence.admissions
        )


def practice_of(evidence: Evidence) -> Valuation:
    return Valuation.of(evidence, evidence.practice[None])


def habit_variance(practice: Valuation) -> float:
    """What estimating the clinicians' habits adds to the variance of their value."""
    evidence = practice.evidence
    q = (evidence.reward + evidence.kernel @ practice.after_a_step).reshape(evidence.practice.shape)
    mean = (evidence.practice * q).sum(axis=1, keepdims=True)
    spread = (evidence.practice * (q - mean) ** 2).sum(axis=1)
    visits = practice.visits.reshape(q.shape).sum(axis=1)
    return float((visits**2 * spread / (evidence.practice_steps + 1)).sum())
