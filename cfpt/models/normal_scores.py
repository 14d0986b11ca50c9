"""Rank-based normal scores, which put readings of any distribution on one scale."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri


def normal_scores(ordered: Float[np.ndarray, " values"]) -> Float[np.ndarray, " values"]:
    """The normal quantile at (rank - 1/2) / n of each sorted value: Bliss's rankit (1967).

    Ties share their mean score.
    """
    _, tie = np.unique(ordered, return_inverse=True)
    scores = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    return (np.bincount(tie, scores) / np.bincount(tie))[tie]
