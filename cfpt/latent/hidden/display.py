"""Readings, in their own units, for a patient in a given hidden state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr

from cfpt.latent.hidden.chain import Chain
from cfpt.latent.hidden.visits import Visits
from cfpt.latent.policies.sensors import Readings

Patients = Int[np.ndarray, " patients"]


@dataclass(frozen=True, eq=False)
class Display:
    """A hidden state is `class * states + state`. Every value shown is one that was logged."""

    chain: Chain
    visits: Visits

    def draw(self, hidden: Patients, last_action: Patients, rng: np.random.Generator) -> Readings:
        """Gaps, and the columns that the model leaves out, come from a logged visit that followed
        the same action."""
        readings = self.donated(last_action, rng)
        fit, state = self._parts(hidden)
        for place, column in enumerate(self.chain.form.binned):
            drawn = self._from_histogram(place, fit, state, rng.random(len(state)))
            readings[:, column.place] = np.where(np.isnan(readings[:, column.place]), np.nan, drawn)
        noise = rng.standard_normal((len(state), len(self.chain.form.scored)))
        self._put_scored(readings, noise, hidden, last_action)
        return readings

    def moved(
        self,
        logged: Readings,
        factual: tuple[Patients, Patients],
        counterfactual: tuple[Patients, Patients],
        rng: np.random.Generator,
    ) -> Readings:
        """The logged readings under another hidden state and last action, with the same noise: the
        same rank in a histogram, and the same standardised residual of the Gaussian."""
        form, sensors, readings = self.chain.form, self.chain.sensors, logged.copy()
        (fit, was), (_, now) = self._parts(factual[0]), self._parts(counterfactual[0])
        differs = (was != now) | (factual[1] != counterfactual[1])
        echoes = [column.place for column in form.regimens.columns]
        changed = form.regimens.after[factual[1]] != form.regimens.after[counterfactual[1]]
        readings[np.ix_(changed, echoes)] = self.donated(counterfactual[1][changed], rng)[:, echoes]

        for place, (column, bins) in enumerate(
            zip(form.binned, sensors.bins(logged).T, strict=True)
        ):
            level = form.values[place if form.name == "levels" else 0]
            moves = np.flatnonzero((level[was] != level[now]) & ~np.isnan(logged[:, column.place]))
            low, high = (
                self._cumulative[fit[moves], place, was[moves], bins[moves] + i] for i in (0, 1)
            )
            rank = low + rng.random(len(moves)) * (high - low)
            readings[moves, column.place] = self._from_histogram(
                place, fit[moves], now[moves], rank
            )

        residual = sensors.scores(logged) - sensors.shift[fit, factual[1]] - sensors.mean[fit, was]
        noise = np.einsum(
            "pij,pj->pi", np.linalg.inv(self._spread)[fit, was], np.nan_to_num(residual)
        )
        self._put_scored(readings, noise, *counterfactual)
        return np.where(differs[:, None], readings, logged)

    def donated(self, last_action: Patients, rng: np.random.Generator) -> Readings:
        actions, donors = self._donors
        first, end = (actions.searchsorted(last_action, side) for side in ("left", "right"))
        first, end = np.where(first < end, first, 0), np.where(first < end, end, len(actions))
        return self.visits.readings[donors[rng.integers(first, end)]]

    @cached_property
    def _donors(self) -> tuple[Int[np.ndarray, " donors"], Int[np.ndarray, " donors"]]:
        donors = np.flatnonzero(self.visits.acted)
        donors = donors[np.argsort(self.visits.last_action[donors], kind="stable")]
        return self.visits.last_action[donors], donors

    @cached_property
    def _spread(self) -> Float[np.ndarray, "fits states scored scored"]:
        return np.linalg.cholesky(self.chain.sensors.covariance)

    @cached_property
    def _cumulative(self) -> Float[np.ndarray, "fits binned states bins"]:
        """From 0 to 1. Bins that hold no logged value have no room."""
        filled = np.diff(self._bin_starts, axis=1) > 0
        masses = self.chain.sensors.histograms[:, :, :-1].swapaxes(2, 3) * filled[:, None]
        sums = np.pad(masses.astype(float), [(0, 0)] * 3 + [(1, 0)]).cumsum(axis=3)
        return sums / sums[..., -1:]

    @cached_property
    def _bin_starts(self) -> Int[np.ndarray, "binned bins"]:
        """Where each bin starts among the column's sorted values."""
        edges = self.chain.sensors.edges
        starts = np.zeros((len(edges), edges.shape[1] + 2), int)
        for row, own, column in zip(starts, edges, self.chain.form.binned, strict=True):
            row[1:] = column.values.searchsorted(np.append(own, np.inf), "right")
        return starts

    def _parts(self, hidden: Patients) -> tuple[Patients, Patients]:
        kind, state = np.divmod(hidden, self.chain.form.n_states)
        return kind % len(self.chain.sensors.mean), state

    def _from_histogram(
        self, place: int, fit: Patients, state: Patients, rank: np.ndarray
    ) -> np.ndarray:
        # Each state's ranks are laid end to end, so that one interpolation serves all.
        cumulative = self._cumulative[:, place]
        offsets = 2 * np.arange(cumulative[..., 0].size).reshape(cumulative.shape[:2])
        starts = np.broadcast_to(self._bin_starts[place], cumulative.shape)
        wanted = rank + offsets[fit, state]
        position = np.interp(wanted, (cumulative + offsets[..., None]).ravel(), starts.ravel())
        return self.chain.form.binned[place].values.take(position.astype(int), mode="clip")

    def _put_scored(
        self, readings: Readings, noise: np.ndarray, hidden: Patients, last_action: Patients
    ) -> None:
        sensors, (fit, state) = self.chain.sensors, self._parts(hidden)
        scores = sensors.mean[fit, state] + sensors.shift[fit, last_action]
        for each in np.unique(hidden) if noise.size else ():
            scores[hidden == each] += noise[hidden == each] @ self._spread[self._parts(each)].T
        for column, ranks in zip(self.chain.form.scored, ndtr(scores).T, strict=True):
            drawn = column.values.take((ranks * len(column.values)).astype(int), mode="clip")
            readings[:, column.place] = np.where(np.isnan(readings[:, column.place]), np.nan, drawn)
