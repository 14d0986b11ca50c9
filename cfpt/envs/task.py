"""One seed's transfer problem: the cohorts and, for a simulator, the truth behind them."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from jaxtyping import Bool, Int
from pydantic import Field

from cfpt.data import Cohorts, Space
from cfpt.data.sampling import stream
from cfpt.envs.site import Site
from cfpt.settings import Index

SourceSize = Annotated[
    Index, Field(le=1_000_000, description="a whole number up to 1,000,000, or 0 for no source")
]
Horizon = Annotated[Index, Field(ge=1, le=5_000, description="a number of steps from 1 to 5,000")]


@dataclass(frozen=True, eq=False)
class Truth:
    """For scoring and for methods labelled as oracles only."""

    target: Site
    revealed: Cohorts  # The same episodes with each patient's group in the state.
    source_groups: Int[np.ndarray, " source_episodes"]
    target_groups: Int[np.ndarray, " target_episodes"]


@dataclass(frozen=True, eq=False)
class Task:
    """One seed's transfer problem.

    Args:
        cohorts: The logs that methods learn from.
        good_end: For each state, whether it is a good ending. It only labels tables and figures.
        outcome_names: What to call a bad ending and a good one.
        truth: A built-in simulator's true model, for scoring. No learner sees it.
        unseen: More of the target's patients, for scoring only.
    """

    cohorts: Cohorts
    good_end: Bool[np.ndarray, " states"]
    outcome_names: tuple[str, str] = ("bad end", "good end")
    truth: Truth | None = None
    unseen: Cohorts | None = None

    def good_end_in(self, space: Space) -> Bool[np.ndarray, " own_states"]:
        """`good_end` over the states that a method saw: encoded ones, or an oracle's."""
        if space.readings is None and self.cohorts.space.readings and self.truth:
            return self.good_end[self.truth.target.shown]
        return np.resize(self.good_end, space.n_states) & space.terminal


def simulate(source: Site, n_source: int, target: Site, n_target: int, seed: int) -> Task:
    """Draw both logs. The source log does not change with the target's settings."""
    first = source.sample(n_source, stream(seed, "source"))
    second = target.sample(n_target, stream(seed, "target"))
    revealed = Cohorts(target.dynamics.full_space, first.full, second.full, seed)
    return Task(
        Cohorts(target.space, first.observed, second.observed, seed),
        target.good_end,
        ("death", "discharge"),
        Truth(target, revealed, first.groups, second.groups),
    )
