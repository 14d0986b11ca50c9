"""An environment that is known only by stepping it."""

import tracemalloc
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cached_property
from typing import NamedTuple

import numpy as np
import psutil
from jaxtyping import Bool, Float, Int

from cfpt.data import Space
from cfpt.envs.gymnasium import independence
from cfpt.envs.gymnasium.copies import Copy, Move, Recipe
from cfpt.envs.site import Site, Step
from cfpt.policies.base import Policy
from cfpt.policies.tabular import TabularPolicy

# Asking a regression about one patient takes as long as a hundred steps. So an environment that
# takes next to no memory is copied, up to this many bytes in all, and asked about together.
_ROOM, _WIDTHS = 2**24, (100, 16, 4)
_NOISE_OF_RSS = 2**23
_PACKED_AT = 20_000  # Steps. As Python objects they take several times the memory.


class _OneGroup(NamedTuple):
    full_space: Space
    group_names: tuple[str, ...] = ("all",)
    groups_persist: bool = True


class Stepped(Site):
    """`reason` says why no table stands in for it."""

    def __init__(self, recipe: Recipe, rollouts: int, reason: str) -> None:
        self._recipe, self.rollouts, self.reason = recipe, rollouts, reason
        self.dynamics = _OneGroup(recipe.space)
        self.initial = np.full(recipe.space.n_states, np.nan)

    @property
    def space(self) -> Space:
        return self.dynamics.full_space

    @property
    def shown(self) -> Int[np.ndarray, " full_states"]:
        return np.arange(self.space.n_states)

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return self.shown == self.space.n_states - 1

    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        shape = self.space.n_states, self.space.n_actions
        policy = policy or TabularPolicy(np.full(shape, 1 / shape[1]))
        seeds = rng.integers(2**31, size=episodes).tolist()
        width = 1 if isinstance(policy, TabularPolicy) else min(self._width, episodes)
        with ExitStack() as stack:
            copies = [stack.enter_context(self._recipe.copy()) for _ in range(width)]
            with independence.unchanged_by_use(copies[0]):
                for copy in copies:
                    copy.seed(rng)
                if isinstance(policy, TabularPolicy):
                    choose = chooser(policy.probabilities, rng)
                    played = (copies[0].episode(seed, choose) for seed in seeds)
                else:
                    waves = (seeds[first : first + width] for first in range(0, episodes, width))
                    played = (m for own in waves for m in self._together(copies, own, rng, policy))
                time, *columns = map(np.concatenate, zip(*_packed(played), strict=True))
        order = np.argsort(time, kind="stable")
        for steps in np.split(order, np.bincount(time).cumsum()[:-1]):
            yield Step(*(column[steps] for column in columns))

    def _together(
        self, copies: list[Copy], seeds: list[int], rng: np.random.Generator, policy: Policy
    ) -> list[list[Move]]:
        is_raw = bool(self.space.readings) and policy.takes_readings
        running: list[tuple[Copy, list[Move]]] = [(copy, []) for copy in copies[: len(seeds)]]
        episodes = [moves for _, moves in running]

        def shown() -> np.ndarray:
            return np.array([copy.readings if is_raw else copy.state for copy, _ in running])

        for copy, seed in zip(copies, seeds, strict=False):
            copy.reset(seed)
        memory = policy.begin(seen := shown())
        for _ in range(self.space.horizon):
            action = policy.draw(memory, seen, rng)
            for (copy, moves), each in zip(running, action.tolist(), strict=True):
                moves.append(copy.step(each))
            going = [place for place, (copy, _) in enumerate(running) if not copy.is_over]
            if not (running := [running[place] for place in going]):
                break
            before, seen = seen[going], shown()
            memory = policy.observe(memory[going], before, action[going], seen)
        return episodes

    @cached_property
    def _width(self) -> int:
        size = self._bytes_of_a_copy()
        width = next((width for width in _WIDTHS if width * size <= _ROOM), 1)
        return width if width > 1 and independence.can_take_turns(self._recipe) else 1

    def _bytes_of_a_copy(self) -> int:
        """Python's count is the same every time. Only the system sees a C library's memory."""
        was_tracing, process = tracemalloc.is_tracing(), psutil.Process()
        tracemalloc.start()
        try:
            traced, resident = tracemalloc.get_traced_memory()[0], process.memory_info().rss
            with self._recipe.copy() as copy:
                copy.episode(0, lambda _: 0)
                traced = tracemalloc.get_traced_memory()[0] - traced
                resident = process.memory_info().rss - resident
        finally:
            if not was_tracing:
                tracemalloc.stop()
        return max(traced, resident * (resident > _NOISE_OF_RSS))


def chooser(
    chances: Float[np.ndarray, "states actions"], rng: np.random.Generator
) -> Callable[[int], int]:
    """Draws one action, far more quickly than a `Policy` does."""
    cumulative = chances.cumsum(axis=1)
    limits = (cumulative / cumulative[:, -1:]).tolist()
    return lambda state: bisect(limits[state], rng.random())


def _packed(episodes: Iterator[list[Move]]) -> Iterator[list[np.ndarray]]:
    """Each step's time and patient, and then the columns of its move."""
    rows: list[tuple] = []
    for patient, moves in enumerate(episodes):
        if len(rows) > _PACKED_AT:
            yield list(map(np.array, zip(*rows, strict=True)))
            rows = []
        rows += [(time, patient, *move) for time, move in enumerate(moves)]
    yield list(map(np.array, zip(*rows, strict=True)))
