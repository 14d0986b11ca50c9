"""Without a terminal column, decide which episodes ended and which were cut off."""

import numpy as np
from jaxtyping import Bool

from cfpt.data import UNKNOWN, Episodes


def infer_endings(episodes: Episodes, rule: str) -> tuple[Bool[np.ndarray, " episodes"], list[str]]:
    """Which episodes ended, and a note for the user if that took an assumption."""
    last = episodes.last_steps
    reward, end = episodes.reward[last], episodes.next_state[last]
    if rule != "auto":
        return (reward != 0) | (rule == "terminal"), []

    # A reward that no earlier step comes near is an outcome.
    earlier = np.delete(episodes.reward, last)
    low, high = earlier.min(initial=0), earlier.max(initial=0)
    slack = 0.1 * (high - low)
    bad, good = reward < low - slack, reward > high + slack
    ended = bad | good
    is_short = episodes.lengths < episodes.lengths.max()
    early = is_short | (episodes.lengths.max() == 1)
    shows_both_outcomes = bad.any() and good.any()

    # So is a state in which no one is ever treated, if it is not merely rare.
    known = end != UNKNOWN
    closed = known & ~np.isin(end, episodes.state)
    ended |= closed & np.isin(end, end[closed & ended])
    if not shows_both_outcomes:
        states, counts = np.unique(end[closed], return_counts=True)
        ended |= np.isin(end, np.intersect1d(states[counts > 1], end[closed & early]))

    assumed = ~ended & ~known & early
    if shows_both_outcomes or not assumed.any():
        return ended, []
    if (~is_short).sum() == 1:  # One longest episode is no sign of a time limit.
        assumed = ~ended & ~known
    return ended | assumed, [
        f"nothing shows whether {assumed.sum():,} episodes ended or were cut off; they are read as "
        "ended, on their logged reward. If they were cut, add a terminal column or set "
        "env.ending=rewarded."
    ]
