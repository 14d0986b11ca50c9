"""K-means, for the encodings' clusters and for the profiles' first guess.

scikit-learn's finds the same centres no faster, takes a second to import, and has no anchor.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

_BLOCK_ENTRIES = 2**16  # Distances held at once, which then stay in the processor's cache.

Points = Float[np.ndarray, "points coordinates"]
Centres = Float[np.ndarray, "centres coordinates"]


def k_means(
    points: Points, centres: Centres, rounds: int, anchor: int = 0
) -> tuple[Centres, Int[np.ndarray, " points"]]:
    """Lloyd's algorithm (1982) from these centres, and each point's nearest centre at the end.

    A centre counts its last place as `anchor` more members. One with no members stays put.
    """

    def nearest_to(centres: Centres) -> Int[np.ndarray, " points"]:
        half_norms = (centres**2).sum(axis=1) / 2
        return np.concatenate([(each @ centres.T - half_norms).argmax(axis=1) for each in blocks])

    blocks = np.array_split(points, len(points) * len(centres) // _BLOCK_ENTRIES + 1)
    nearest, ones = nearest_to(centres), np.ones(len(points), points.dtype)
    for _ in range(rounds):
        member = csr_array((ones, nearest, np.arange(len(points) + 1)), (len(points), len(centres)))
        sizes = (member.T @ ones)[:, None]
        kept = np.maximum(anchor, sizes == 0).astype(points.dtype)
        before, centres = centres, (member.T @ points + kept * centres) / (sizes + kept)
        if np.array_equal(before, centres):
            break
        nearest = nearest_to(centres)
    return centres, nearest


def spread_centres(points: Points, size: int, rng: np.random.RandomState) -> Centres:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007): each centre is the best of a few points
    drawn by their squared distance from the centres so far. `size` points must be distinct."""
    norms = (points**2).sum(axis=1)

    def distances_to(chosen: Int[np.ndarray, " chosen"]) -> Float[np.ndarray, "chosen points"]:
        return np.maximum(norms[chosen, None] - 2 * points[chosen] @ points.T + norms, 0)

    chosen = [int(rng.uniform() * len(points))]
    (distance,) = distances_to(np.array(chosen))
    for _ in range(1, size):
        shares = rng.uniform(size=2 + int(np.log(size)))  # As many trials as scikit-learn makes.
        drawn = distance.cumsum().searchsorted(shares * distance.sum()).clip(max=len(points) - 1)
        trials = np.minimum(distance, distances_to(drawn))
        best = trials.sum(axis=1).argmin()
        chosen.append(drawn[best])
        distance = trials[best]
    return points[chosen]
