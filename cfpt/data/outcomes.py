"""How each episode ended, for tables and figures."""

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data.episodes import UNKNOWN, Episodes
from cfpt.data.spaces import Space

BAD, NEITHER, GOOD, NO_DATA = range(4)


def outcomes(
    episodes: Episodes, space: Space, good_end: Bool[np.ndarray, " states"], unknown: int
) -> Int[np.ndarray, " episodes"]:
    """BAD, NEITHER or GOOD for each episode, or `unknown` if its last state is."""
    last = episodes.next_state[episodes.last_steps]
    by_state = np.where(space.terminal, np.where(good_end, GOOD, BAD), NEITHER)
    return np.where(last == UNKNOWN, unknown, by_state[last])
