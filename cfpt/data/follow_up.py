"""Time to an event, as the spells during which each patient was observed."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Spells in episode and time order. Each step has one or more, and times count from the
    episode's first decision.

    An episode's last spell stops at its event, at `until`, or where it was censored.
    """

    step: Int[np.ndarray, " spells"]  # The decision in force.
    start: Float[np.ndarray, " spells"]
    stop: Float[np.ndarray, " spells"]
    # What was known at the spell's start, with a column per level of a category. NaN is a gap.
    recorded: Float[np.ndarray, "spells columns"]
    event: Bool[np.ndarray, " episodes"]  # Whether it had the event by `until`.
    until: float
    pays_time: bool  # Whether rewards are the time free of the event, or 1 for staying free of it.

    def take(
        self, episodes: Int[np.ndarray, " chosen"], steps: Int[np.ndarray, " chosen_steps"]
    ) -> "FollowUp":
        first, end = (self.step.searchsorted(steps, side) for side in ("left", "right"))
        sizes = end - first
        spells = np.arange(sizes.sum()) + np.repeat(first - (sizes.cumsum() - sizes), sizes)
        return replace(
            self,
            step=np.repeat(np.arange(len(steps)), sizes),
            start=self.start[spells],
            stop=self.stop[spells],
            recorded=self.recorded[spells],
            event=self.event[episodes],
        )
