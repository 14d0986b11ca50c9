"""What every test of an assumption shares: when evidence is clear, and what to name."""

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from cfpt.clinic.doubly_robust.propensity import SLIGHT, Chances
from cfpt.clinic.doubly_robust.scores import Estimate
from cfpt.data import Episodes
from cfpt.data.claims import Check
from cfpt.data.splits import SIXTHS, units_of

FEWEST_EPISODES = 40  # Two arms of the 20 that a normal approximation needs.
FEWEST_CLUSTERS = 2  # One says nothing of how clusters differ, and two next to nothing.
FALSE_ALARMS = 0.002  # Per check. A false alarm withholds an answer, so it is kept rare.
_MOST_NAMED = 3


def is_clear(skill: Estimate, slight: float = 0, tests: int = 1) -> bool:
    """Significant, and above both `slight` and `SLIGHT`."""
    return skill.mean > max(skill.margin(FALSE_ALARMS / tests), slight, SLIGHT)


def check_size(log: Episodes) -> Check:
    size, clusters = len(log), units_of(log).max() + 1
    if size < FEWEST_EPISODES:
        finding = f"The target has only {size}, too few episodes to check anything on."
        return Check("size", False, finding, f"Give {FEWEST_EPISODES} or more.")
    if clusters < SIXTHS:
        finding = f"The target has only {clusters} clusters, too few to estimate an error from."
        return Check("size", False, finding, f"Give {SIXTHS} or more.")
    within = f" in {clusters:,} clusters" * (log.cluster is not None)
    return Check("size", True, f"The target has {size:,} episodes{within}.")


def telling(error: Chances, terms: Float[np.ndarray, "steps terms"], names: list[str]) -> list[str]:
    """The names of the terms that go most closely with the forecast's error."""
    centred = terms - terms.mean(axis=0)
    spread = np.sqrt((centred**2).T @ error**2) + 1e-9
    z = np.abs(centred.T @ error / spread).max(axis=1)
    order = np.argsort(-z)
    order = order[: max((z > -ndtri(FALSE_ALARMS / len(z))).sum(), 1)]
    return list(dict.fromkeys(names[place] for place in order))[:_MOST_NAMED]
