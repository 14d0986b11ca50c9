"""What the logs themselves show of each hidden state and action, with a model to fill the gaps.

A model smooths, and an interval around a smoothed estimate misses. So the logged steps decide,
and the model counts as one more step in each row.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.models.base import Process

_PRIOR_STEPS = 1.0
_AMPLE_STEPS = 25  # With this many the model's one step changes nothing, and only costs memory.
_SUCCESSORS = 16
_ENTRIES_AT_ONCE = 500_000

PerRow = Float[np.ndarray, " rows"]
PerState = Float[np.ndarray, " hidden"]


class Moves(NamedTuple):
    """Weighted steps over hidden states. A row is `hidden * n_actions + action`."""

    row: Int[np.ndarray, " moves"]
    reached: Int[np.ndarray, " moves"]
    reward: Float[np.ndarray, " moves"]
    weight: Float[np.ndarray, " moves"]

    @staticmethod
    def of(draws: list[Episodes], n_actions: int) -> "Moves":
        """Each distinct step once, averaged over draws of one log's hidden states."""
        row = np.concatenate([log.state * n_actions + log.action for log in draws]).astype(int)
        reached = np.concatenate([log.next_state for log in draws])
        reward = np.concatenate([log.reward for log in draws])
        rewards, place = np.unique(reward, return_inverse=True)
        key = (row * (reached.max(initial=0) + 2) + reached + 1) * len(rewards) + place
        _, first, count = np.unique(key, return_index=True, return_counts=True)
        return Moves(row[first], reached[first], reward[first], count / len(draws))

    @staticmethod
    def joined(*parts: "Moves") -> "Moves":
        return Moves(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, chosen: np.ndarray) -> "Moves":
        return Moves(*(column[chosen] for column in self))

    def scaled(self, by_row: PerRow) -> "Moves":
        return self._replace(weight=self.weight * by_row[self.row])

    def totals(self, n_rows: int, values: np.ndarray | float = 1) -> PerRow:
        return np.bincount(self.row, self.weight * values, n_rows).astype(float)

    def outcome(self, values: PerState) -> Float[np.ndarray, " moves"]:
        return self.reward + values[self.reached]


@dataclass(frozen=True, eq=False)
class Evidence:
    """A decision process with the amount of data behind each row.

    One more hidden state, the last, stands for any state that nothing is known of. It moves as
    the average logged step does.
    """

    moves: Moves  # Sorted by row; each row's weights sum to 1, or it has none.
    steps: PerRow  # The logged steps behind each row.
    guessed: PerRow  # The share of the row that rests on the model alone.
    blank: PerRow  # The share that neither the logs nor the model speak for.
    practice: Float[np.ndarray, "hidden actions"]
    practice_steps: PerState
    initial: PerState
    admissions: int
    terminal: Bool[np.ndarray, " hidden"]
    horizon: int
    worst: float  # The lowest and highest return from any step on.
    best: float
    trust: float = 1  # The logged steps that a guess has proved as good as.

    @cached_property
    def kernel(self) -> csr_array:
        """To live states only, since nothing follows an end."""
        live = self.moves.where(~self.terminal[self.moves.reached])
        return csr_array(
            (live.weight, (live.row, live.reached)), (len(self.steps), len(self.initial))
        )

    @cached_property
    def reward(self) -> PerRow:
        return self.moves.totals(len(self.steps), self.moves.reward)

    @cached_property
    def known(self) -> Bool[np.ndarray, " rows"]:
        return self.moves.totals(len(self.steps)) > 0


def evidence_of(
    process: Process, space: Space, target: list[Episodes], borrowed: Moves | None, best: float
) -> Evidence:
    """`target` holds draws of the target log's hidden states, and `borrowed` the source's steps."""
    n_hidden, n_actions = len(process.terminal) + 1, space.n_actions
    n_rows, terminal = n_hidden * n_actions, np.append(process.terminal, False)
    own = Moves.of(target, n_actions)
    logged = Moves.joined(own, borrowed) if borrowed else own
    steps = logged.totals(n_rows)

    thin = np.flatnonzero(steps[:-n_actions] < _AMPLE_STEPS)
    blocks = np.array_split(thin, 1 + process.kernel.nnz // _ENTRIES_AT_ONCE)
    prior = Moves.joined(*(_model_moves(process, rows) for rows in blocks))
    modelled = np.minimum(prior.totals(n_rows) / _PRIOR_STEPS, 1)
    moves = _with_cuts(Moves.joined(logged, prior), terminal, n_rows)
    moves = _with_elsewhere(moves, logged, terminal, n_actions)
    totals = moves.totals(n_rows)
    moves = moves.scaled(1 / np.maximum(totals, 1e-300))

    # The clinicians' habits: the target's, else the source's, else any action that is known.
    chosen = own.totals(n_rows).reshape(n_hidden, n_actions)
    habit = chosen + (1e-4 * steps + 1e-8 * (totals > 0)).reshape(chosen.shape)
    habit[terminal] = 1
    first = np.concatenate([log.first_states for log in target])
    unseen = np.maximum(1 - steps, 0)
    return Evidence(
        moves=moves.where(np.argsort(moves.row, kind="stable")),
        steps=steps,
        guessed=unseen * modelled,
        blank=unseen * (1 - modelled),
        practice=habit / habit.sum(axis=1, keepdims=True),
        practice_steps=chosen.sum(axis=1),
        initial=np.bincount(first, minlength=n_hidden) / len(first),
        admissions=len(target[0]),
        terminal=terminal,
        horizon=space.horizon,
        worst=space.worst_reward,
        best=best,
    )


def _model_moves(process: Process, rows: Int[np.ndarray, " thin"]) -> Moves:
    entries = process.kernel[rows].tocoo()
    row, reached = rows[entries.coords[0]], entries.coords[1]
    weight = _thinned(row, entries.data, process.terminal[reached])
    row, reached, weight = (column[weight > 0] for column in (row, reached, weight))
    reward = process.action_reward.ravel()[row] + process.entry_reward[reached]
    return Moves(row, reached, reward, _PRIOR_STEPS * weight)


def _thinned(
    row: Int[np.ndarray, " moves"],
    weight: Float[np.ndarray, " moves"],
    ends: Bool[np.ndarray, " moves"],
) -> Float[np.ndarray, " moves"]:
    """A smoothed row can reach every state, which makes each backup slow. Its unlikely successors
    are sampled systematically, ends apart from the rest, so each kind keeps its exact total."""
    thinned, phases = weight.copy(), np.random.default_rng(0).random(row.max(initial=0) + 1)
    for kind in (ends, ~ends):
        light = kind & (weight < 1 / _SUCCESSORS)
        light &= (np.bincount(row, light) > _SUCCESSORS)[row]
        owner, total = row[light], np.bincount(row[light], weight[light])
        draws = np.maximum(np.ceil(total * _SUCCESSORS), 2)[owner]
        width = weight[light] / total[owner] * draws
        upper = np.cumsum(width) + phases[owner]
        thinned[light] = (np.floor(upper) - np.floor(upper - width)) * total[owner] / draws
    return thinned


def _with_cuts(moves: Moves, terminal: Bool[np.ndarray, " hidden"], n_rows: int) -> Moves:
    """A cut step did not end its episode, so to drop it would overcount ends. Its weight goes to
    the row's other steps that went on, or if there are none to the unknown state."""
    is_cut = moves.reached == UNKNOWN
    goes_on = ~is_cut & ~terminal[moves.reached]
    cut, onward = moves.totals(n_rows, is_cut), moves.totals(n_rows, goes_on)
    growth = 1 + cut / np.maximum(onward, 1e-300)
    moves = moves._replace(
        reached=np.where(is_cut, len(terminal) - 1, moves.reached),
        weight=moves.weight * np.where(goes_on, growth[moves.row], 1),
    )
    return moves.where((~is_cut | (onward[moves.row] == 0)) & (moves.weight > 0))


def _with_elsewhere(
    moves: Moves, logged: Moves, terminal: Bool[np.ndarray, " hidden"], n_actions: int
) -> Moves:
    elsewhere = len(terminal) - 1
    blank = np.flatnonzero(
        ~terminal & (np.bincount(moves.row // n_actions, None, len(terminal)) == 0)
    )
    blank = blank[blank != elsewhere]
    reached = np.where(logged.reached == UNKNOWN, elsewhere, logged.reached)
    weight = np.bincount(reached, logged.weight, len(terminal))
    seen = np.flatnonzero(weight)
    reward = np.bincount(reached, logged.weight * logged.reward)[seen] / weight[seen]
    return Moves.joined(
        moves,
        Moves(blank * n_actions, np.full_like(blank, elsewhere), 0.0 * blank, np.ones(len(blank))),
        Moves(np.full_like(seen, elsewhere * n_actions), seen, reward, weight[seen]),
    )
