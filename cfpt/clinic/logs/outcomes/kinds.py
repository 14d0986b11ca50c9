"""Name the kinds of ending, where no final state does."""

from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.labels import canonical

LastRewards = Float[np.ndarray, " ended"]
MOST_VALUES, _MOST_GAPS = 6, 3
_WIDE_GAP = 0.15  # Of the range, with zero in it.


def cuts_between(rewards: LastRewards) -> tuple[float, ...] | None:
    """Where wide gaps part the rewards, as a bonus or a penalty does. None if they are few."""
    distinct = np.unique(rewards)
    if len(distinct) <= MOST_VALUES:
        return None
    gaps, span = np.diff(distinct), np.ptp(np.append(distinct, 0))
    wide = sorted(i for i in np.argsort(-gaps)[:_MOST_GAPS] if gaps[i] > _WIDE_GAP * span)
    cuts = [_roundest(distinct[i], distinct[i + 1]) for i in wide]
    # A continuous outcome has no gaps, or only before a few outliers.
    for group in np.split(distinct, np.array(wide, int) + 1):
        is_most = ((rewards >= group[0]) & (rewards <= group[-1])).mean() > 0.9
        if is_most and np.ptp(group) > _WIDE_GAP * span:
            middle = len(group) // 2
            cuts.append(
                0.0 if group[0] < 0 < group[-1] else _roundest(*group[middle - 1 : middle + 1])
            )
    return tuple(sorted(cuts))


def _roundest(low: float, high: float) -> float:
    margin = (high - low) / 4
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((cut for cut in rounded if low + margin <= cut <= high - margin), float(low))


def kinds_of_ending(
    rewards: LastRewards, cuts: tuple[float, ...] | None
) -> tuple[list[str], Int[np.ndarray, " ended"]]:
    distinct, which = np.unique(rewards, return_inverse=True)
    if cuts is None and len(distinct) <= MOST_VALUES:
        return [f"end, reward {canonical(reward)}" for reward in distinct], which
    texts = list(map(canonical, cuts or (0,)))
    between = (f"{low} to {high}" for low, high in pairwise(texts))
    names = (f"at most {texts[0]}", *between, f"above {texts[-1]}")
    return [f"end, reward {name}" for name in names], np.searchsorted(cuts or (0,), rewards)
