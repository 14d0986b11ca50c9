"""An environment's observations as discrete states, or else as readings."""

from contextlib import suppress
from itertools import product
from math import prod
from typing import Any

import numpy as np

from cfpt.data import Features, Reading, Space, limits
from cfpt.envs.known_model import ENDS
from cfpt.errors import InputError

Readings = tuple[float, ...]  # Empty if the states are discrete.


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
            if not self.width:
                raise InputError(f"{name} observes {given}. Observe a fixed number of numbers.")
        columns = self.width or len(self._levels or ())
        limits.check(name, "state columns", columns, "Observe fewer numbers.")
        self._states = {each: state for state, each in enumerate(product(*self._levels or ()))}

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

    def read(self, seen: Any) -> tuple[int | None, Readings]:
        """The state is None for an observation that does not fit the space, as a last one may."""
        if not self.width:
            is_number = isinstance(seen, int | np.integer)
            return self._states.get((seen,) if is_number else tuple(np.ravel(seen).tolist())), ()
        with suppress(TypeError, ValueError, IndexError, KeyError):
            readings = np.asarray(self._flatten(self._given, seen), float)
            if seen is not None and readings.shape == (self.width,):
                return 0, tuple(readings.tolist())
        return None, (np.nan,) * self.width


def _levels_of(given: Any) -> list[range] | None:
    from gymnasium import spaces

    if isinstance(given, spaces.MultiDiscrete):
        return [range(a, a + n) for a, n in zip(given.start.flat, given.nvec.flat, strict=True)]
    parts: Any = given.spaces if isinstance(given, spaces.Tuple) else [given]
    if not all(isinstance(each, spaces.Discrete) for each in parts):
        return None
    return [range(each.start, each.start + each.n) for each in parts]
