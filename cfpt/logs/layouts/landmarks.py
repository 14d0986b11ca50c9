"""When in each window its action is settled, so that no action depends on having survived.

A patient who dies early in a window had less time to be treated in it. So a window's action counts
only from the last moment at which anyone's was still being given, and only for those who are still
there. This is the landmark design of Anderson, Cain and Gelber (1983).
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from cfpt.logs.layouts.events import Series
from cfpt.logs.layouts.windows import Windows


def landmarks(
    windows: Windows, actions: Sequence[Series], ended: Bool[np.ndarray, " patients"]
) -> Float[np.ndarray, " windows"]:
    """For the first window, the second and so on, as a time since its start."""
    latest = np.zeros(windows.counts.max())
    for series in (each for each in actions if not each.is_fact):
        slots = windows.slots(series)
        given = windows.totals(slots)[windows.before + 1]
        # An action that is written down once, for everyone, does not grow with time.
        if given.max() > 1 or not given[windows.is_last & ended[windows.patient]].all():
            np.maximum.at(latest, *windows.places(series, slots))
    return latest
