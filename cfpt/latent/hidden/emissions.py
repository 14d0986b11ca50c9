"""Fit the sensors to expected counts: a histogram per binned column, one Gaussian for the rest."""

import numpy as np
from jaxtyping import Float

from cfpt.latent.hidden.chain import Form
from cfpt.latent.hidden.visits import PerVisit
from cfpt.latent.policies.sensors import Sensors

# The four priors are our choices, in visits' worth. They matter only to states with about as few.
_HISTOGRAM_PRIOR = {"levels": 1.0, "profiles": 5.0}  # Of the pooled histogram.
_MEAN_PRIOR, _SHIFT_PRIOR = 6.0, 5.0  # Of zero.
_COVARIANCE_PRIOR = 8.0  # Of the pooled covariance, per column.
# Our choice, in any direction of scores whose variance is 1. Tied readings would make a spike.
_LEAST_VARIANCE = 0.02
_CHUNK_ENTRIES = 2**19  # A budget of memory.


def blank_sensors(form: Form, edges: list[np.ndarray]) -> Sensors:
    """Sensors that say nothing yet, given each binned column's edges."""
    n_binned, n_scored, n_states = len(form.binned), len(form.scored), form.n_states
    padded = np.full((n_binned, max(map(len, edges), default=0)), np.inf)
    for row, own in zip(padded, edges, strict=True):
        row[: len(own)] = own
    knots = np.array([column.knots() for column in form.scored] or np.empty((0, 2, 1)))
    return Sensors(
        np.array([column.place for column in form.binned], int),
        padded,
        np.ones((1, n_binned, padded.shape[1] + 2, n_states), np.float32),
        np.array([column.place for column in form.scored], int),
        knots[:, 0],
        knots[:, 1],
        np.zeros((1, form.n_actions + 1, n_scored), np.float32),
        np.zeros((1, n_states, n_scored)),
        np.tile(np.eye(n_scored), (1, n_states, 1, 1)),
    )


def fit_histograms(
    form: Form, counts: Float[np.ndarray, "binned bins states"]
) -> Float[np.ndarray, "1 binned bins states"]:
    histograms = np.ones(counts.shape, np.float32)
    for place, by_state in enumerate(counts[:, :-1]):
        level = form.values[place if form.name == "levels" else 0]
        by_level = by_state @ np.eye(level.max() + 1)[level]
        pooled = by_level.sum(axis=1, keepdims=True) + 1e-3
        by_level += _HISTOGRAM_PRIOR[form.name] * pooled / pooled.sum()
        histograms[place, :-1] = (by_level / by_level.sum(axis=0))[:, level]
    return histograms[None]


def fit_gaussians(
    sensors: Sensors,
    scores: Float[np.ndarray, "visits scored"],
    last_action: PerVisit,
    posterior: Float[np.ndarray, "visits states"],
) -> Sensors:
    """The shifts given the old means, then means and covariances from the pairs that were seen.

    Covariances shrink toward the pooled one, as in Friedman's regularised discriminants (1989).
    """
    n_columns, n_shifts = scores.shape[1], sensors.shift.shape[1]
    seen, group = ~np.isnan(scores), last_action % n_shifts
    residual = np.where(seen, scores - posterior @ sensors.mean[0].astype(np.float32), 0)
    sums, sizes = (
        np.column_stack([np.bincount(group, column, n_shifts) for column in table.T])
        for table in (residual, seen)
    )
    shift = (sums / (sizes + _SHIFT_PRIOR)).astype(np.float32)

    # Without gaps, one column of ones counts for all.
    present = seen[:, :1] if seen.all() else seen
    terms = np.hstack(
        [np.where(seen, scores - shift[group], 0), present], dtype=np.float32
    ).T.copy()
    moments: np.ndarray = np.zeros((len(terms) ** 2, posterior.shape[1]))
    size = max(_CHUNK_ENTRIES // len(moments), 256)
    for first in range(0, len(scores), size):
        chunk = terms[:, first : first + size]
        moments += (chunk[:, None] * chunk).reshape(len(moments), -1) @ posterior[
            first : first + size
        ]
    moments = moments.T.reshape(-1, len(terms), len(terms))
    products, totals = moments[:, :n_columns, :n_columns], moments[:, :n_columns, n_columns:]
    pairs = np.broadcast_to(moments[:, n_columns:, n_columns:], products.shape)
    totals = np.broadcast_to(totals, products.shape)

    mean = np.einsum("scc->sc", totals) / (np.einsum("scc->sc", pairs) + _MEAN_PRIOR)
    cross = totals * mean[:, None]
    scatter = products - cross - cross.swapaxes(1, 2) + pairs * mean[:, None] * mean[..., None]
    pooled = (scatter.sum(axis=0) + np.eye(n_columns) * n_columns) / (pairs.sum(axis=0) + n_columns)
    prior = _COVARIANCE_PRIOR * n_columns
    variances, axes = np.linalg.eigh((scatter + prior * pooled) / (pairs + prior))
    covariance = (axes * np.maximum(variances, _LEAST_VARIANCE)[:, None]) @ axes.swapaxes(1, 2)
    return sensors._replace(shift=shift[None], mean=mean[None], covariance=covariance[None])
