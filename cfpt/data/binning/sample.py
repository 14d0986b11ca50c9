"""What an encoding is learned from, and the score that it is chosen by."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import UNKNOWN, Cohorts, Episodes, Space
from cfpt.data.binning.restating import filled_readings
from cfpt.data.encodings import Cells, Encoding, Rows
from cfpt.data.sampling import stream

_MOST_ROWS = 150_000  # A budget.
_REWARD_GRADES = 3  # The fewest that tell a loss, a gain and neither apart.
# Our choices, in rows' worth of shrinkage toward the whole log. Actions take the better of two, so
# that finer cells cost nothing there when the clinicians ignore the readings.
_OUTCOME_STRENGTH, _ACTION_STRENGTHS = 16, (8, 100_000)

ByHalf = Float[np.ndarray, "groups 2 n"]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of readings, each with an event: the action and its outcome, or for the readings
    that an episode ended on, that ending.

    Cells are scored by how well each half of the episodes predicts the other's events. Halves of
    rows would reward any column that tells patients apart.
    """

    rows: Rows
    action: Int[np.ndarray, " rows"]
    outcome: Int[np.ndarray, " rows"]
    half: Int[np.ndarray, " rows"]
    in_care: Bool[np.ndarray, " rows"]
    # How many steps tell as much as one independent one, since a patient's actions repeat.
    redundancy: float

    @cached_property
    def _shares(self) -> Float[np.ndarray, "actions outcomes"]:
        shares = np.zeros((self.action.max() + 1, self.outcome.max() + 1))
        np.add.at(shares, (self.action, self.outcome), 1 / len(self.action))
        return shares

    @cached_property
    def decisions(self) -> "Sample":
        """Without the rows of endings. They help to place cuts, but no policy acts on them."""
        columns = self.rows, self.action, self.outcome, self.half, self.in_care
        rows, action, outcome, half, in_care = (column[self.in_care] for column in columns)
        return Sample(rows, action, outcome, half, in_care, self.redundancy)

    def gain(self, encoding: Encoding) -> float:
        """Its score, less that of having one cell."""
        cells = encoding.cells_of(self.rows)
        return self.partition(cells).score - self.partition(0 * cells).score

    def partition(self, cells: Cells) -> "Partition":
        n_actions, n_outcomes = self._shares.shape
        keys = (cells * n_actions + self.action) * n_outcomes + self.outcome
        present = np.bincount(keys) > 0
        pair, outcome = np.divmod(np.flatnonzero(present), n_outcomes)
        action_share = self._shares.sum(axis=1)[pair % n_actions]
        pair_starts = np.flatnonzero(np.diff(pair, prepend=-1))
        return Partition(
            slot=2 * (present.cumsum() - 1)[keys] + self.half,
            outcome_prior=self._shares[pair % n_actions, outcome] / action_share,
            action_prior=action_share[pair_starts],
            pair_starts=pair_starts,
            cell_starts=np.flatnonzero(np.diff(pair[pair_starts] // n_actions, prepend=-1)),
        )


@dataclass(frozen=True, eq=False)
class Partition:
    """Rows grouped by the triples of cell, action and outcome that occur, in that order."""

    slot: Int[np.ndarray, " rows"]  # Twice the triple, plus the half.
    outcome_prior: Float[np.ndarray, " triples"]
    action_prior: Float[np.ndarray, " pairs"]
    pair_starts: Int[np.ndarray, " pairs"]  # The first triple of each cell and action.
    cell_starts: Int[np.ndarray, " cells"]  # The first pair of each cell.

    @cached_property
    def score(self) -> float:
        """Held-out log-likelihood of the events."""
        return float(self._scores(self._counts(np.zeros_like(self.slot), 1)).max())

    def gains(self, bins: Int[np.ndarray, " rows"], n_bins: int) -> Float[np.ndarray, " cuts"]:
        """The change in score if every cell were split above each bin but the last."""
        below = self._counts(bins, n_bins).cumsum(axis=2)
        below, above = below[..., :-1], below[..., -1:] - below[..., :-1]
        return (self._scores(below) + self._scores(above)).max(axis=0) - self.score

    def _counts(self, bins: Int[np.ndarray, " rows"], n: int) -> ByHalf:
        counts = np.bincount(self.slot * n + bins, minlength=len(self.outcome_prior) * 2 * n)
        return counts.reshape(-1, 2, n).astype(np.float32)

    def _scores(self, triples: ByHalf) -> Float[np.ndarray, "strengths n"]:
        pairs = _group_sums(triples, self.pair_starts)
        cells = _group_sums(pairs, self.cell_starts)
        outcomes = _held_out(triples, pairs, self.outcome_prior, _OUTCOME_STRENGTH)
        actions = [_held_out(pairs, cells, self.action_prior, each) for each in _ACTION_STRENGTHS]
        return outcomes + np.array(actions)


def _group_sums(counts: ByHalf, starts: Int[np.ndarray, " groups"]) -> ByHalf:
    """`np.add.reduceat`, several times faster."""
    n = len(counts)
    members = csr_array((np.ones(n, np.float32), np.arange(n), np.append(starts, n)))
    return (members @ counts.reshape(n, -1)).reshape(len(starts), 2, -1)


def _held_out(
    counts: ByHalf, totals: ByHalf, prior: Float[np.ndarray, " groups"], strength: float
) -> Float[np.ndarray, " n"]:
    """The log-likelihood of each half under (count + strength * prior) / (total + strength) of
    the other."""
    smoothed = counts + (strength * prior).astype(np.float32)[:, None, None]
    above, below = counts[:, ::-1] * np.log(smoothed), totals[:, ::-1] * np.log(totals + strength)
    return above.sum(axis=(0, 1), dtype=float) - below.sum(axis=(0, 1), dtype=float)


def sample_of(cohorts: Cohorts) -> Sample:
    """Of a very long pair of logs, a sample of whole episodes."""
    space, rng = cohorts.space, stream(cohorts.seed, "encoding")
    logs = [
        log for log in (cohorts.source, cohorts.target) if isinstance(log, Episodes) and len(log)
    ]
    share = _MOST_ROWS / sum(len(log.state) for log in logs)
    if share < 1:
        logs = [log.take(rng.permutation(len(log))[: int(share * len(log)) + 1]) for log in logs]
    # Equal widths, so that only differences that matter beside the largest rewards count.
    low, high = np.quantile(np.concatenate([log.reward for log in logs]), [0.002, 0.998])
    grades = np.linspace(low, high, _REWARD_GRADES + 1)[1:-1]
    parts = (_events(log, space, grades, rng) for log in logs)
    rows, action, outcome, half = map(np.concatenate, zip(*parts, strict=True))
    in_care = action < space.n_actions
    return Sample(np.asfortranarray(rows), action, outcome, half, in_care, _redundancy(logs))


def _redundancy(logs: list[Episodes]) -> float:
    """The design effect (Kish, 1965): how much action counts vary between episodes, over how much
    they would if every step were independent."""
    shares = np.bincount(np.concatenate([log.action for log in logs]))
    n_steps, shares = shares.sum(), shares / shares.sum()
    spread = 0.0
    for log in logs:
        counts = csr_array((np.ones(len(log.action)), (log.episode, log.action))).tocoo()
        spread += counts.data**2 @ (1 / shares[counts.coords[1]]) - log.lengths @ log.lengths
    return max(1.0, spread / (n_steps * max(np.count_nonzero(shares) - 1, 1)))


def _events(
    log: Episodes, space: Space, grades: Float[np.ndarray, " cuts"], rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    readings, final = filled_readings(log)
    ended = (log.next_state != UNKNOWN) & space.terminal[log.next_state]
    outcome = np.where(ended, _REWARD_GRADES + log.next_state, np.searchsorted(grades, log.reward))
    shown = ended[log.last_steps]
    shown &= log.final_readings is not None and ~np.isnan(log.final_readings).all(axis=1)
    action = np.append(log.action, np.full(shown.sum(), space.n_actions))
    half = rng.permutation(len(log)) % 2
    return (
        np.vstack([readings, final[shown]]),
        action,
        np.append(outcome, outcome[log.last_steps[shown]]),
        np.append(half[log.episode], half[shown]),
    )
