"""One seed's transfer problem: the cohorts and, for a simulator, the truth behind them."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data import Cohorts
from cfpt.envs.simulator import Hospital
from cfpt.randomness import stream


@dataclass(frozen=True, eq=False)
class Truth:
    """For scoring and for methods labelled as oracles only."""

    target: Hospital
    revealed: Cohorts  # The same episodes with each patient's group in the state.
    source_groups: Int[np.ndarray, " source_episodes"]
    target_groups: Int[np.ndarray, " target_episodes"]


@dataclass(frozen=True, eq=False)
class Task:
    """`good_end` and `outcome_names` (bad, good) only label tables and figures."""

    cohorts: Cohorts
    good_end: Bool[np.ndarray, " states"]
    outcome_names: tuple[str, str] = ("bad end", "good end")
    truth: Truth | None = None


def simulate(source: Hospital, n_source: int, target: Hospital, n_target: int, seed: int) -> Task:
    """Draw both logs. The source log does not change with the target's settings."""
    first = source.sample(n_source, stream(seed, "source"))
    second = target.sample(n_target, stream(seed, "target"))
    dynamics = target.dynamics
    revealed = Cohorts(dynamics.full_space, first.full, second.full, seed)
    return Task(
        Cohorts(dynamics.space, first.observed, second.observed, seed),
        dynamics.good_end,
        ("death", "discharge"),
        Truth(target, revealed, first.groups, second.groups),
    )
