"""The 95% interval of a mean across seeds."""

import numpy as np
from numpy.typing import ArrayLike

from cfpt.data.claims import Interval as Interval
from cfpt.doubly_robust.scores import estimate

MISSING = Interval(np.nan, np.nan, np.nan)


def across_seeds(values: ArrayLike) -> Interval:
    """Student's t interval of the mean, over the values that are present. One value has none."""
    present = np.asarray(values, float)
    present = present[~np.isnan(present)]
    if len(present) < 2:
        return MISSING._replace(mean=float(present[0])) if len(present) else MISSING
    return estimate(present, np.arange(len(present))).interval()
