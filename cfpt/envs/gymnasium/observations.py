"""An environment's observations as discrete states, or else as readings."""

from itertools import product
from math import prod
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Features, Reading, Space
from cfpt.envs.known_model import ENDS
from cfpt.errors import InputError
from cfpt.logs import limits

_MOST_READINGS = 200


class Observations:
    def __init__(self, given: Any, name: str) -> None:
        from gymnasium import spaces

        self._given, self._levels, self._flatten = given, _levels_of(given), spaces.flatten
        if self._levels and prod(map(len, self._levels)) > limits.LIMITS["states"]:
            self._levels = None
        self.is_id = isinstance(given, spaces.Discrete) and bool(self._levels)
        self.width = 0
        if not self._levels:
            self.width = spaces.flatdim(given) if given.is_np_flattenable else 0
            if not 0 < self.width <= _MOST_READINGS:
                raise InputError(
                    f"{name} observes {given}. Choose one with {_MOST_READINGS} numbers or fewer."
                )

    @property
    def layout(self) -> object:
        return self._levels, self.width

    def space(self, actions: Any, horizon: int) -> Space:
        names = [f"obs_{place}" for place in range(self.width or len(self._levels or ()))]
        labels, features = ["running"], None
        if levels := self._levels:
            labels = ["|".join(map(str, each)) for each in product(*levels)]
            if not self.is_id:
                values = np.vstack([*np.ndindex(*map(len, levels)), np.full((2, len(levels)), -1)])
                texts = tuple(tuple(map(str, each)) for each in levels)
                features = Features(tuple(names), texts, values)
        return Space(
            (*labels, *ENDS),
            tuple(str(actions.start + action) for action in range(actions.n)),
            np.arange(len(labels) + len(ENDS)) >= len(labels),
            horizon,
            worst_reward=0.0,
            features=features,
            readings=tuple(Reading(name, None) for name in names) if self.width else None,
        )

    def states(self, seen: list) -> Int[np.ndarray, " rows"]:
        if not (levels := self._levels):
            return np.zeros(len(seen), int)
        values = np.array(seen, int).reshape(len(seen), -1) - [each.start for each in levels]
        return np.asarray(np.ravel_multi_index(values.T, [len(each) for each in levels]))

    def readings(self, seen: list) -> Float[np.ndarray, "rows columns"]:
        """With no column, if the states are discrete."""
        if not self.width:
            return np.empty((len(seen), 0))
        return np.array([self._flatten(self._given, each) for each in seen], float)


def _levels_of(given: Any) -> list[range] | None:
    from gymnasium import spaces

    if isinstance(given, spaces.MultiDiscrete):
        return [range(a, a + n) for a, n in zip(given.start.flat, given.nvec.flat, strict=True)]
    parts: Any = given.spaces if isinstance(given, spaces.Tuple) else [given]
    if not all(isinstance(each, spaces.Discrete) for each in parts):
        return None
    return [range(each.start, each.start + each.n) for each in parts]
