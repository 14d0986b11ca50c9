"""K-means on normal scores, with as many clusters as the held-out score supports."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from cfpt.data.binning.k_means import k_means, spread_centres
from cfpt.data.binning.sample import Sample
from cfpt.data.encodings import Clusters, rescaled

_SIZES = (8, 16, 32, 64, 128, 256, 512)  # A grid. The held-out score chooses within it.
_MOST_ROWS, _ROUNDS = 10_000, 30  # A budget: about 20 rows for each of the most clusters.
_KNOTS = 32  # The policy's file holds these quantiles, so they are few.
_NEARLY = 0.8  # Our choice of how much of the best gain a finer clustering must keep.
_FEWEST_MEMBERS = 5  # A common threshold for disclosure: a smaller cluster shows single patients.


def learn_clusters(sample: Sample, relevant: list[int], gain_to_beat: float) -> Clusters | None:
    """Clusters on the relevant columns or on all, if any beat that gain.

    Of those nearly as good as the best, the finest: a planner has uses for a distinction that
    predicting one step has not.
    """
    rows = sample.rows[:: 1 + len(sample.rows) // _MOST_ROWS]
    varied = [c for c, values in enumerate(rows.T) if len(np.unique(values[~np.isnan(values)])) > 1]
    gains: dict[Clusters, float] = {}
    for columns in dict.fromkeys([tuple(c for c in varied if c in relevant), tuple(varied)]):
        previous = 0.0
        for doublings, clusters in enumerate(_ever_finer(rows, columns) if columns else ()):
            gain = gains[clusters] = sample.gain(clusters)
            # Stop when more doublings at this pace would still fall short.
            hoped = gain + (len(_SIZES) - 1 - doublings) * max(gain - previous, 0)
            if hoped < _NEARLY * max(gain_to_beat, *gains.values()) and doublings > 1:
                break
            previous = gain
        if gains and max(gains.values()) < _NEARLY * gain_to_beat:
            break  # Columns that tell nothing alone will not make up so much.
    best = max(gains.values(), default=0)
    if best <= gain_to_beat:
        return None
    near = [clusters for clusters, gain in gains.items() if gain >= _NEARLY * best]
    return max(near, key=lambda clusters: (len(clusters.centres), gains[clusters]))


def _ever_finer(
    rows: Float[np.ndarray, "rows columns"], columns: tuple[int, ...]
) -> Iterator[Clusters]:
    knots, scores = zip(*(_knots(rows[:, column]) for column in columns), strict=True)
    points = np.nan_to_num(rescaled(rows[:, columns], knots, scores))
    most = min(len(np.unique(points, axis=0)), len(points) // _FEWEST_MEMBERS)
    for size in (size for size in _SIZES if size <= most):
        start = spread_centres(points, size, np.random.RandomState(0))
        centres, nearest = k_means(points, start, _ROUNDS)
        members = np.bincount(nearest, minlength=size)
        order = np.argsort(-members, kind="stable")[: (members >= _FEWEST_MEMBERS).sum()]
        centres = centres[order].round(4)
        yield Clusters(columns, knots, scores, centres, rescaled(centres, scores, knots))


def _knots(values: Float[np.ndarray, " rows"]) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Distinct quantiles, and the normal score of each."""
    quantiles = np.nanquantile(values, (np.arange(_KNOTS) + 0.5) / _KNOTS, method="lower")
    knots, first = np.unique(quantiles, return_index=True)
    return tuple(knots.tolist()), tuple(normal_scores(quantiles)[first].tolist())


def normal_scores(ordered: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
    """The normal quantile at (rank - 1/2) / n of each sorted value: Bliss's rankit (1967).

    Ties share their mean score.
    """
    _, tie = np.unique(ordered, return_inverse=True)
    scores = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    return (np.bincount(tie, scores) / np.bincount(tie))[tie]
