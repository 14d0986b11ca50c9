"""How likely a row of readings is in each hidden state. A missing reading is no evidence."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Readings = Float[np.ndarray, "visits columns"]
_CHUNK_ENTRIES = 2**17  # Keeps the work in the processor's cache.


class Sensors(NamedTuple):
    """Binned columns are independent, each with a histogram per state. Scored columns become normal
    scores, and are jointly Gaussian around the state's mean plus a shift by the last action.

    `fits` is 1 if all classes read alike, and otherwise the number of classes.
    """

    binned: Int[np.ndarray, " binned"]
    edges: Float[np.ndarray, "binned edges"]  # Padded with infinity.
    histograms: Float[np.ndarray, "fits binned bins states"]  # The last bin is "missing", and is 1.
    scored: Int[np.ndarray, " scored"]
    knots: Float[np.ndarray, "scored knots"]
    knot_scores: Float[np.ndarray, "scored knots"]
    shift: Float[np.ndarray, "fits actions_plus_1 scored"]  # The last row is for admission.
    mean: Float[np.ndarray, "fits states scored"]
    covariance: Float[np.ndarray, "fits states scored scored"]

    def bins(self, readings: Readings) -> Int[np.ndarray, "visits binned"]:
        bins = np.empty((len(readings), len(self.binned)), np.int32)
        for place, (column, edges) in enumerate(zip(self.binned, self.edges, strict=True)):
            values = readings[:, column]
            bins[:, place] = np.where(np.isnan(values), len(edges) + 1, edges.searchsorted(values))
        return bins

    def scores(self, readings: Readings) -> Float[np.ndarray, "visits scored"]:
        """A reading beyond the data counts as the most extreme one seen."""
        scores = np.empty((len(readings), len(self.scored)), np.float32)
        for place, column in enumerate(self.scored):
            scores[:, place] = np.interp(
                readings[:, column], self.knots[place], self.knot_scores[place]
            )
        return scores

    def log_likelihood(
        self, readings: Readings, last_action: Int[np.ndarray, " visits"]
    ) -> Float[np.ndarray, "visits fits states"]:
        fits, states, _ = self.mean.shape
        total = np.zeros((len(readings), fits, states), np.float32)
        tables = np.log(self.histograms, dtype=np.float32).transpose(1, 2, 0, 3)
        for table, bins in zip(tables, self.bins(readings).T, strict=True):
            total += table[bins]
        if len(self.scored):
            scores = self.scores(readings)
            for fit in range(fits):
                shifted = scores - self.shift[fit, last_action]
                total[:, fit] += gaussian_log_density(shifted, self.mean[fit], self.covariance[fit])
        return total


def gaussian_log_density(
    points: Float[np.ndarray, "visits columns"],
    mean: Float[np.ndarray, "states columns"],
    covariance: Float[np.ndarray, "states columns columns"],
) -> Float[np.ndarray, "visits states"]:
    """Each column given those before it, which is exact for a row without gaps.

    A gap predicts later columns at its mean and widens their variance. That is still a density,
    and costs a matrix product where the exact marginal would cost a factorisation for each row.
    """
    n_states, n_columns = mean.shape
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    constant = (np.log(np.einsum("scc->sc", whiten)) - np.log(2 * np.pi) / 2).astype(np.float32)
    weights, widening = (
        table.swapaxes(0, 1).reshape(n_states * n_columns, -1).astype(np.float32)
        for table in (
            np.concatenate([whiten, -whiten * mean[:, None]], axis=2),
            whiten**2 * np.einsum("scc->sc", covariance)[:, None],
        )
    )
    # Visits run along the last axis, which is the one that NumPy vectorises.
    seen = (~np.isnan(points.T)).astype(np.float32, order="C")
    inputs = np.vstack([np.where(seen, points.T, 0), seen], dtype=np.float32)
    density, size = constant @ seen, max(_CHUNK_ENTRIES // mean.size, 128)
    for first in range(0, len(points), size):
        chunk = slice(first, first + size)
        misfit = weights @ inputs[:, chunk]
        misfit *= misfit
        if not seen[:, chunk].all():
            variance = 1 + widening @ (1 - seen[:, chunk])
            misfit = (misfit / variance + np.log(variance)) * seen[:, chunk].repeat(
                n_states, axis=0
            )
        density[:, chunk] -= misfit.reshape(n_columns, n_states, -1).sum(axis=0) / 2
    return density.T
