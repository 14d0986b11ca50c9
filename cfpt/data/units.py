"""Whether two sets of one measurement are in different units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

FEWEST = 10  # Values, to say what is typical of them.
# A unit changes a measurement by more than the first factor, and a skewed one by the second.
_OTHER_UNIT, _OTHER_SCALE = 2, 4
_FAR_APART, _MANY_ZEROS = 5, 0.05


class Moments(NamedTuple):
    centre: float
    spread: float
    has_zeros: bool = False


def moments_of(values: Float[np.ndarray, " known"]) -> Moments | None:
    """By quantiles, which a few mistyped values do not move."""
    if len(values) < FEWEST:
        return None
    low, middle, high = np.quantile(values, [0.16, 0.5, 0.84]).tolist()
    has_zeros = bool(np.mean(values == 0) > _MANY_ZEROS)
    return Moments(middle, (high - low) / 2, has_zeros) if high > low else None


def is_other_unit(first: Moments, second: Moments) -> bool:
    """Real hospitals' patients can differ a great deal, but a unit multiplies the spread along with
    the centre. Skewed values overlap even then, so they need a larger factor. Amounts that are
    often 0 differ most between hospitals, and need the largest."""
    (small, narrow), (large, wide) = sorted((abs(e.centre), e.spread) for e in (first, second))
    apart = abs(first.centre - second.centre) / (narrow + wide)
    if apart > _FAR_APART:  # As temperatures are, whose units also differ by an offset.
        return large > np.sqrt(_OTHER_UNIT) * small
    is_multiple = large > _OTHER_UNIT * small and (wide / narrow) ** 2 * small > large
    least = _OTHER_SCALE ** (1 + (first.has_zeros or second.has_zeros))
    return (apart > 1.64 and is_multiple) or min(large / max(small, narrow), wide / narrow) > least
