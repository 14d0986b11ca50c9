"""What is asked of a log, and the claims that answer it: intervals, checks and cautions."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import BeforeValidator

# A stored record holds null for a number that is not finite.
Number = Annotated[float, BeforeValidator(lambda given: float("nan") if given is None else given)]
GAIN, NO_GAIN, CANNOT_TELL = "gain", "no gain shown", "cannot tell"  # The verdicts.


class Interval(NamedTuple):
    mean: Number
    low: Number
    high: Number


class Check(NamedTuple):
    name: str
    passed: bool
    finding: str
    advice: str = ""


Amount = TypeVar("Amount", float, np.ndarray)


@dataclass(frozen=True)
class Aim:
    """Inside cfpt more reward is always better. This turns it back into the user's units.

    `measure` is `sum` for rewards that add up and `last` for one outcome at the end. For an event
    it is `share` or `time`: whether, or for how long, the patient stayed free of it.
    """

    name: str = "reward"
    measure: Literal["sum", "last", "share", "time"] = "sum"
    sign: int = 1  # -1 if less of the reward is wanted, or more of the event.
    until: float = np.inf
    unit: str = ""

    @property
    def is_timed(self) -> bool:
        return self.measure in ("share", "time")

    @property
    def lower_is_better(self) -> bool:
        """The value of a wanted event is the share who have it."""
        return self.sign < 0 and self.measure != "share"

    def reward_for(self, free: Amount) -> Amount:
        """For staying free of the event so surely, or so long."""
        return self.sign * free + (self.sign < 0 and self.measure == "share")

    def shown(self, value: Amount) -> Amount:
        return 0 - value if self.lower_is_better else value

    def shown_interval(self, mean: float, low: float, high: float) -> tuple[float, float, float]:
        ends = (high, low) if self.lower_is_better else (low, high)
        return self.shown(mean), self.shown(ends[0]), self.shown(ends[1])

    def time_text(self, time: float) -> str:
        return np.format_float_positional(time, 6, trim="-") + self.unit

    @property
    def in_words(self) -> str:
        """What a value is."""
        by = f"by time {self.time_text(self.until)}"
        if self.measure == "share":
            return f"share {'free of' if self.sign > 0 else 'with'} the event ({self.name}) {by}"
        if self.measure == "time":
            return f"mean time free of the event ({self.name}) {by}"
        return f"mean {self.name}"


class Caution(NamedTuple):
    """What the reader saw and the verdict must say. A fatal one is a failed check."""

    name: str
    finding: str
    advice: str
    is_fatal: bool = False

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"
