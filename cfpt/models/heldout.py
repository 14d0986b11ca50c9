"""Compare models by their log-likelihoods of the same held-out episodes."""

import numpy as np
from jaxtyping import Float

HELD_OUT = 0.25  # The usual share. The winner is fitted again on all episodes.
_FREEDOM = 4  # As Lange, Little and Taylor (1989) suggest for robust fits with Student's t.
PerEpisode = Float[np.ndarray, " episodes"]


def clearly_above(first: PerEpisode, second: PerEpisode, errors: float = 2) -> bool:
    """By more than this many standard errors: a paired test, at about 2.5% by default."""
    gain = first - second
    return len(gain) > 1 and gain.mean() > errors * gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-9


def reward_scores(
    error: Float[np.ndarray, " steps"], variance: float
) -> Float[np.ndarray, " steps"]:
    """Student's t, so that one reward of a size never seen in fitting cannot decide a contest."""
    return -(_FREEDOM + 1) / 2 * np.log1p(error**2 / (_FREEDOM * variance))
