"""Hierarchical Dirichlet shrinkage, which every conditional table here uses.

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
