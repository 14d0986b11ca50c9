"""Expected counts of everything that a chain explains, from the smoother."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array, csr_array
from scipy.special import logsumexp

from cfpt.core.compiled.batching import jit
from cfpt.latent.hidden.chain import Chain, Form
from cfpt.latent.hidden.rewards import split_rewards
from cfpt.latent.hidden.smoothing import backward, forward, pack, room_for
from cfpt.latent.hidden.visits import NONE, Visits
from cfpt.latent.mixture_em import ClassPosterior
from cfpt.latent.policies.sensors import Sensors, gaussian_log_density

StatePosterior = Float[np.ndarray, "visits states"]
_forward = jit(forward, donate_argnames=("filtered", "predicted"))
_backward = jit(backward, donate_argnames="beliefs")
_LANES = 32  # States are padded to a multiple of this, so that sizes share compiled code.
_LOG_FLOOR = -25  # Of a state's likelihood against the best's, so that no reading rules one out.


@dataclass(frozen=True, eq=False)
class Tallies:
    start: Float[np.ndarray, "hospitals classes states"]
    habit: Float[np.ndarray, "hospitals pairs classes states"]
    moves: Float[np.ndarray, "pairs classes states states"]
    ends: Float[np.ndarray, "pairs outcomes classes states"]
    histograms: Float[np.ndarray, "binned bins states"]
    # Sums of the reward that outcome and action leave unexplained, by the state left and reached.
    reward_leaving: Float[np.ndarray, "actions classes states"]
    reward_arriving: Float[np.ndarray, "classes states"]
    classes: ClassPosterior
    log_likelihood: float
    posterior: StatePosterior | None  # Only if there are Gaussians to fit.


class Expectation:
    """The visits laid out once for many E steps. Not to be shared between threads."""

    def __init__(self, visits: Visits, form: Form, sensors: Sensors) -> None:
        self.visits, self.form = visits, form = form.explained(visits), form
        self.scores, self.rewards = sensors.scores(visits.readings), split_rewards(visits, form)
        self.n_pairs = form.n_regimens * form.n_actions
        pair, (ending_pair, outcome) = form.pair(visits), form.outcomes(visits)
        blocks, self._slot = pack(visits.time, visits.before(pair, self.n_pairs))
        self._blocks, self._shape = jax.device_put(blocks), np.shape(blocks.previous)

        # A visit's events are its row in each of three tables. Few combinations occur.
        self._sizes = 2, 2 * self.n_pairs, self.n_pairs * form.n_outcomes
        events = (
            np.where(visits.time == 0, visits.hospital, NONE),
            np.where(visits.acted, visits.hospital * self.n_pairs + pair, NONE),
            np.where(outcome >= 0, ending_pair * form.n_outcomes + outcome, NONE),
        )
        shape = tuple(size + 1 for size in self._sizes)
        keys, event = np.unique(np.ravel_multi_index(events, shape, "wrap"), return_inverse=True)
        self._events = np.unravel_index(keys, shape)

        # The evidence table has rows for events, then for bins, then for each visit's scores.
        n_binned, n_bins = self._bins_shape = sensors.histograms.shape[1:3]
        bins = len(keys) + sensors.bins(visits.readings) + np.arange(n_binned) * n_bins
        self._n_shared = len(keys) + n_binned * n_bins
        shared = np.column_stack([event, bins])
        own = self._n_shared + np.arange(len(visits))
        self._lookups = np.column_stack([shared, own]) if form.scored else shared
        rows = np.zeros((np.prod(self._shape), self._lookups.shape[1]), np.int32)
        rows[self._slot] = self._lookups
        self._rows = jax.device_put(rows.reshape(*self._shape, -1).transpose(0, 2, 1).copy())
        self._uses = np.bincount(self._lookups.ravel(), minlength=self._n_shared)

        counted, amounts = shared, np.ones(shared.shape)
        if self.rewards.rest.any():
            rest, last = self.rewards.rest, np.full(len(visits), form.n_actions)
            places = self._n_shared + np.column_stack([np.maximum(visits.action, 0), last])
            counted = np.hstack([shared, places])
            amounts = np.column_stack([amounts, rest, visits.before(rest, 0)])
        where = counted.ravel(), self._slot.repeat(counted.shape[1])
        shape = self._n_shared + form.n_actions + 1, len(rows)
        self._counting = csc_array((amounts.ravel().astype(np.float32), where), shape)
        self._table = np.empty((0, 0), np.float32)
        self._buffers: list[list[jax.Array]] = []

    def __call__(self, chain: Chain, classes: ClassPosterior | None = None) -> Tallies:
        """Given `classes`, a chain of one class is counted as several in those shares."""
        visits, n_states = self.visits, chain.form.n_states
        n_classes = chain.n_classes if classes is None else classes.shape[1]
        width = -(-n_states // _LANES) * _LANES
        if self._table.shape[1] != width:
            rows = room_for(len(self._uses), 2**14 if self.form.scored else 2**11)
            self._table, self._buffers = np.zeros((rows, width), np.float32), []
        while len(self._buffers) < n_classes:
            empty = np.zeros((*self._shape, width), np.float32)
            self._buffers.append([jax.device_put(empty, may_alias=False) for _ in range(2)])

        table = self._table
        table[: len(self._events[0])] = 0  # Which keeps every visit out of the padding states.
        offset = self._fill_readings(table[:, :n_states], chain.sensors)
        matrices = np.zeros((n_classes, self.n_pairs + 1, width, width), np.float32)
        matrices[:, :-1, :n_states, :n_states] = chain.moves.swapaxes(0, 1)
        matrices[:, -1] = np.eye(width)
        joint = np.empty((len(visits.admissions), n_classes))
        for kind, buffers in enumerate(self._buffers[:n_classes]):
            table[: len(self._events[0]), :n_states] = self._event_evidence(chain, kind)
            *buffers[:], each = _forward(self._blocks, matrices[kind], table, self._rows, *buffers)
            joint[:, kind] = np.bincount(visits.episode, np.log(np.asarray(each).take(self._slot)))
        marginal = logsumexp(joint, axis=1, keepdims=True)
        classes = np.exp(joint - marginal) if classes is None else classes

        moves, counts = [], []
        for kind, buffers in enumerate(self._buffers[:n_classes]):
            weight, share = np.zeros(self._shape, np.float32), classes[visits.episode, kind]
            weight.ravel()[self._slot] = np.where(share > 1e-6, share, 0)
            buffers[0], moved = _backward(self._blocks, matrices[kind], weight, *buffers)
            moves.append(np.asarray(moved)[:-1, :n_states, :n_states])
            counting = self._counting
            if n_classes > 1:
                counting = counting.copy()
                counting.data *= weight.ravel().repeat(np.diff(counting.indptr))
            counts.append((counting @ np.asarray(buffers[0]).reshape(-1, width))[:, :n_states])
        return self._tallies(
            np.stack(counts, axis=1, dtype=float),
            np.stack(moves, axis=1),
            classes,
            marginal.sum() + offset,
            self.posterior()[:, :n_states] if self.form.scored else None,
        )

    def posterior(self) -> Float[np.ndarray, "visits padded_states"]:
        """Of each visit's state in the first class, from the last E step."""
        smoothed = np.asarray(self._buffers[0][0])
        return smoothed.reshape(-1, smoothed.shape[2]).take(self._slot, axis=0)

    def assuming(self, posterior: StatePosterior) -> Tallies:
        """The counts under a guess at each visit's state, to start from."""
        came_by = self.visits.before(self.form.pair(self.visits))
        arrivals = (np.flatnonzero(came_by == pair) for pair in range(self.n_pairs))
        moves = np.stack([posterior[visits - 1].T @ posterior[visits] for visits in arrivals])
        counts = (self._counting[:, self._slot] @ posterior).astype(float)
        one_class = np.ones((len(self.visits.admissions), 1))
        return self._tallies(counts[:, None], moves[:, None], one_class, -np.inf, posterior)

    def _event_evidence(self, chain: Chain, kind: int) -> Float[np.ndarray, "events states"]:
        evidence, kind = np.ones((1, 1)), kind % chain.n_classes
        for table, rows in zip((chain.start, chain.habit, chain.ends), self._events, strict=True):
            flat = table[..., kind, :].reshape(-1, table.shape[-1])
            evidence = evidence * np.vstack([flat, np.ones(flat.shape[1])])[rows]
        return evidence

    def _fill_readings(self, table: Float[np.ndarray, "rows states"], sensors: Sensors) -> float:
        """Each row is scaled to a maximum of 1. Gives the log-likelihood that this takes away."""
        parts = [np.log(sensors.histograms[0], dtype=np.float32).reshape(-1, table.shape[1])]
        if self.form.scored:
            shifted = self.scores - sensors.shift[0].take(self.visits.last_action, axis=0)
            parts.append(gaussian_log_density(shifted, sensors.mean[0], sensors.covariance[0]))
        first, offset = len(self._events[0]), 0.0
        for logs in parts:
            rows, top = slice(first, first + len(logs)), logs.max(axis=1)
            logs -= top[:, None]
            table[rows] = np.exp(logs.clip(_LOG_FLOOR, out=logs), out=logs)
            first, offset = rows.stop, offset + self._uses[rows] @ top
        return offset

    def _tallies(
        self,
        counts: np.ndarray,
        moves: np.ndarray,
        classes: ClassPosterior,
        log_likelihood: float,
        posterior: StatePosterior | None,
    ) -> Tallies:
        n_events, hidden = len(self._events[0]), counts.shape[1:]
        by_event, by_bin, paid = np.split(counts, [n_events, self._n_shared])
        start, habit, ends = (
            csr_array((np.ones(n_events), (rows, np.arange(n_events))), (size + 1, n_events))[:-1]
            @ by_event.reshape(n_events, -1)
            for size, rows in zip(self._sizes, self._events, strict=True)
        )
        return Tallies(
            start.reshape(2, *hidden),
            habit.reshape(2, -1, *hidden),
            moves,
            ends.reshape(self.n_pairs, -1, *hidden),
            by_bin.sum(axis=1).reshape(*self._bins_shape, hidden[1]),
            paid[:-1],
            paid[-1],
            classes,
            log_likelihood,
            posterior,
        )
