"""Measurements that cannot be what was measured: codes for a gap, and slips of the keyboard."""

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, " values"]
_FILLERS = (-9999, -999, -99, 99, 999, 9999, 99999)
_FEWEST_DISTINCT = 10
_MOST_WILD = 0.05  # A larger group is a kind of patient, as those with a dose of 0 are.


def believable(values: Values) -> tuple[float, float]:
    """The lowest and highest value before a gap that is wider than the central 80% of the distinct
    values, as in Dixon's (1950) test. A long tail has such gaps, but not on the log scale too."""
    known = values[~np.isnan(values)]
    distinct = np.unique(known)
    if len(distinct) < _FEWEST_DISTINCT:
        return -np.inf, np.inf
    low, high = (len(distinct) - 1) // 10, len(distinct) - 1 - (len(distinct) - 1) // 10
    is_wide = np.diff(distinct) > distinct[high] - distinct[low]
    is_apart = is_wide.copy()
    if (positive := distinct[distinct > 0]).size > 0.9 * len(distinct):
        least, most = np.quantile(positive, [0.1, 0.9])
        is_apart[high:] &= distinct[high + 1 :] > distinct[high:-1] * most / least

    def is_wild(beyond: Values, gap: int) -> bool:
        own = known[np.isin(known, beyond)]
        slips = np.count_nonzero(~np.isin(own, _FILLERS))
        is_code = not slips and len(own) > 1
        return bool(is_code or (is_apart[gap] and slips <= _MOST_WILD * len(known)))

    gaps = np.flatnonzero(is_wide).tolist()
    below = [distinct[g + 1] for g in gaps if g < low + 1 and is_wild(distinct[: g + 1], g)]
    above = [distinct[g] for g in gaps if g >= high - 1 and is_wild(distinct[g + 1 :], g)]
    return max(below, default=-np.inf), min(above, default=np.inf)
