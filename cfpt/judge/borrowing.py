"""How much a source step is worth in the target, from how alike the two hospitals' steps end."""

import numpy as np

from cfpt.data import UNKNOWN
from cfpt.judge.evidence import Moves, PerRow, PerState

_SHIFTED = 3  # Standard errors by which all rows together may differ.


def source_weights(target: Moves, source: Moves, values: PerState, n_rows: int) -> PerRow:
    """A row's mean outcome differs between hospitals with variance rho, in units of one step's.

    Then n source steps are worth n / (1 + rho n). Rho is taken one standard error above its
    estimate, so that a target too small to show a difference borrows with care.
    """
    sides = [moves.where(moves.reached != UNKNOWN) for moves in (target, source)]
    counts = [moves.totals(n_rows) for moves in sides]
    sums = [moves.totals(n_rows, moves.outcome(values)) for moves in sides]
    squares = sum(moves.totals(n_rows, moves.outcome(values) ** 2) for moves in sides)
    both = (counts[0] > 0) & (counts[1] > 0)
    if not both.any():
        return np.zeros(n_rows)

    ours, theirs = counts[0][both], counts[1][both]
    scatter = np.maximum(
        (squares - (sums[0] + sums[1]) ** 2 / np.maximum(sum(counts), 1e-9))[both], 0
    )
    freedom = np.maximum(ours + theirs - 1, 1e-9)
    variance = (scatter + 2 * scatter.sum() / freedom.sum()) / (freedom + 2) + 1e-18
    gap = sums[0][both] / ours - sums[1][both] / theirs
    precision = ours * theirs / (ours + theirs)
    if abs(precision @ gap) > _SHIFTED * np.sqrt(precision @ variance):
        return np.zeros(n_rows)
    information = precision @ precision
    rho = precision @ (precision * gap**2 / variance - 1) / information
    return 1 / (1 + (max(rho, 0) + np.sqrt(2 / information)) * source.totals(n_rows))
