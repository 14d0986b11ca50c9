"""A length of time as a user gives it: a number in the log's own unit, or one such as `4h`."""

import re
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800, "y": 31_557_600}
_WORDS = {"sec": "s", "second": "s", "minute": "min", "hr": "h", "hour": "h", "day": "d"}
_WORDS |= {"week": "w", "year": "y"}


class Span(NamedTuple):
    amount: float
    unit: str  # Empty for a plain number.

    def __str__(self) -> str:
        return np.format_float_positional(self.amount, 6, trim="-") + self.unit

    @property
    def scale(self) -> float:
        """What one of its units is among the log's times."""
        return SECONDS.get(self.unit, 1)

    @property
    def length(self) -> float:
        return self.amount * self.scale


def span_of(given: Any) -> Span:
    found = re.fullmatch(r"([\d.]+(?:e[+-]?\d+)?) ?([a-z]*)", str(given).strip().lower())
    unit = found[2] if found else ""
    unit = _WORDS.get(unit.removesuffix("s"), unit)
    if not found or not 0 < float(found[1]) < np.inf or (unit and unit not in SECONDS):
        raise ValueError("not a length of time")
    return Span(float(found[1]), unit)


def supported(followed: Float[np.ndarray, " episodes"], unit: str) -> Span:
    """A round time until which a quarter of the patients were followed."""
    followed = followed[followed > 0]
    time = float(np.quantile(followed, 0.75, method="lower")) if len(followed) else 1.0
    if np.mean(followed == time) < 0.05 or time != round(time):  # Else the study's own end.
        digit = 10 ** (np.floor(np.log10(time)) - 1)
        time = float(f"{np.floor(time / digit + 1e-9) * digit:.2g}")
    return Span(time, unit)
