"""Compare models by their log-likelihoods of the same held-out episodes."""

import numpy as np
from jaxtyping import Float

HELD_OUT = 0.25
PerEpisode = Float[np.ndarray, " episodes"]


def clearly_above(first: PerEpisode, second: PerEpisode, errors: float = 2) -> bool:
    """By more than this many standard errors."""
    gain = first - second
    return len(gain) > 1 and gain.mean() > errors * gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-9
