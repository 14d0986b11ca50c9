"""How much of a policy's estimated value comes from being fitted to the same logs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cfpt.judge.appraiser import Appraiser
from cfpt.policies.base import Policy

# On twice the data, luck is worth half as much if the best actions stand out, and 0.71 as much if
# all tie. Where most actions have only a few steps, it can even grow.
_USUAL, _DOUBT, _FOR_CLAIMS, _MOST = 0.6, 0.1, 0.72, 1.5
# Of the lead over the halves' policies, learning is a third in the first case, else nothing.
_LEARNED = 1 / 3


class Luck(NamedTuple):
    least: float = 0
    likely: float = 0
    most: float = 0
    for_claims: float = 0
    variance: float = 0


def luck_of(
    halves: Sequence[Appraiser], by_half: Sequence[Policy], apparent: float, held_out: float
) -> Luck:
    """From two gains over practice: the saved policy's, and that of the halves' policies."""
    if not halves:
        return Luck()
    gaps, variance = [], 0.0
    for appraiser, policies in zip(halves, (by_half, by_half[::-1]), strict=True):
        own, other = map(appraiser.valued, policies)
        gaps.append(own.value - other.value)
        variance += appraiser.variance(own, other) / 4
    on_half = max(float(np.mean(gaps)), 0)
    least = _USUAL * on_half
    lead, survived = apparent - held_out, held_out / (held_out + on_half) if held_out > 0 else 0
    unlearned = (1 - _LEARNED * survived) * lead
    likely, most = np.clip([unlearned, lead], least, _MOST * on_half).tolist()
    if any(half.model.process.shown is None for half in halves):
        # Halves that learn their own states also misread each other's policies. That looks like
        # luck, of which there may then be none.
        least, likely, most = 0, least / 2, least
    # Doubled, since other halves would also have given other policies.
    variance = 2 * _USUAL**2 * variance + (_DOUBT * on_half) ** 2
    return Luck(least, likely, most, max(most, _FOR_CLAIMS * on_half), variance)
