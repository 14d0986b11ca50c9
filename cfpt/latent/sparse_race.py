"""The race of `core.gumbel` in NumPy, on the rows of any sparse model. Decided races drop out."""

import numpy as np

from cfpt.core.gumbel import has_started
from cfpt.data import UNKNOWN
from cfpt.data.sampling import Indices, SparseRows


def counterfactual_draw(
    rows: SparseRows, p_row: Indices, q_row: Indices, observed: Indices, rng: np.random.Generator
) -> Indices:
    """Counterfactual outcomes of q. With nothing observed that p allows, a plain draw from q."""
    # Abduction.
    winner, (p_k, q_k, clock) = observed.copy(), np.zeros((3, len(observed)))
    logged = observed != UNKNOWN
    p_k[logged] = rows.probability(p_row[logged], observed[logged])
    winner[p_k == 0] = rows.draw(q_row[p_k == 0], rng)
    e0 = rng.standard_exponential(len(observed))

    running = np.flatnonzero((p_k > 0) & (p_row != q_row))
    q_k[running] = rows.probability(q_row[running], observed[running])
    while len(running):
        # The race: where k finishes before the next ring, the outcome stays as observed.
        clock[running] += rng.standard_exponential(len(running))
        running = running[~has_started(clock[running], e0[running], p_k[running], q_k[running])]
        ring = rows.draw(q_row[running], rng)
        p_c, q_c = (rows.probability(row[running], ring) for row in (p_row, q_row))
        # The move.
        wins = has_started(clock[running], e0[running], p_c, q_c)
        winner[running[wins]], running = ring[wins], running[~wins]
    return winner
