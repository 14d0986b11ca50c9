"""What keeps a model from overfitting: shrinkage, and contests on held-out episodes.

A table with one more parent has a Dirichlet prior centred on the table without it, and worth alpha
observations (MacKay and Peto, "A hierarchical Dirichlet language model", 1995).
"""

import numpy as np
from jaxtyping import Float, Int

ROOT_ALPHA = 1.0  # One observation spread evenly over the values: Perks's prior (1947).
# Of a new class, only while EM parts it from the others. Its alpha is then chosen from the data.
OPENING_ALPHA = 20.0

Codes = Int[np.ndarray, " cases"]  # A discrete attribute of each case.
Cells = Float[np.ndarray, "..."]


def shrunk(count: Cells, total: Cells | float, prior: Cells | float, alpha: Cells | float) -> Cells:
    """The posterior mean of a value seen `count` times in a context seen `total` times."""
    return (count + alpha * prior) / (total + alpha)


def shrunk_doubt(total: Cells, prior_doubt: Cells | float, alpha: float) -> Cells:
    """The posterior variance of a mean under that table, over the variance of one draw: the
    Dirichlet's own, and the prior's by the square of its weight."""
    return 1 / (total + alpha + 1) + (alpha / (total + alpha)) ** 2 * prior_doubt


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
