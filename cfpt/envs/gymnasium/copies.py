"""One copy of an environment, played in cfpt's numbering of states and actions."""

import gc
import math
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfpt.data import Space
from cfpt.envs.gymnasium import generators
from cfpt.envs.gymnasium.observations import Observations, Readings
from cfpt.errors import InputError


class Move(NamedTuple):
    state: int
    action: int
    reward: float
    next_state: int
    readings: Readings
    next_readings: Readings


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to build one site's environment, and how to read it."""

    name: str
    make: Callable[[], Any]
    observations: Observations
    space: Space

    @contextmanager
    def copy(self) -> Iterator["Copy"]:
        copy = Copy(self)
        try:
            with generators.restored(copy.generators):
                yield copy
        finally:
            copy.env.close()
            inner = weakref.ref(copy.env.unwrapped)
            del copy.env
            if inner():  # It refers to itself, and large copies would pile up.
                gc.collect()


class Copy:
    """A terminated episode enters an end. A truncated one stops in a state that would go on."""

    def __init__(self, recipe: Recipe) -> None:
        self.env, self.recipe, self._read = recipe.make(), recipe, recipe.observations.read
        self.generators = list(generators.generators_of(self.env).values())
        self._lowest_action = int(self.env.action_space.start)
        self._other_end = recipe.space.n_states - 2
        self.state, self.readings, self.is_over = 0, Readings(), True

    def seed(self, rng: np.random.Generator) -> None:
        generators.seed([*self.generators, self.env.unwrapped.np_random], rng)

    def reset(self, seed: int) -> None:
        try:
            seen, _ = self.env.reset(seed=seed)
            state, self.readings = self._read(seen)
        except Exception as error:
            raise self._failed("reset(seed=...)", "(observation, info)", error) from error
        self.state, self.is_over = self._inside(state, seen), False

    def step(self, action: int) -> Move:
        try:
            seen, paid, is_ended, is_cut, _ = self.env.step(self._lowest_action + action)
            reward = float(paid if isinstance(paid, int | float) else np.asarray(paid).item())
            self.is_over = bool(is_ended or is_cut)
            state, readings = self._read(seen)
        except Exception as error:
            wanted = "(observation, one reward, terminated, truncated, info)"
            raise self._failed("step", wanted, error) from error
        if not math.isfinite(reward):
            raise InputError(f"{self.recipe.name} paid a reward of {reward}. Pay a finite number.")
        # Nothing can follow a last observation that is no state.
        if is_ended or (is_cut and state is None):
            state = self._other_end + (reward > 0)
        move = Move(self.state, action, reward, self._inside(state, seen), self.readings, readings)
        self.state, self.readings = move.next_state, readings
        return move

    def episode(self, seed: int, choose: Callable[[int], int]) -> list[Move]:
        """`choose` gives the action for a state."""
        self.reset(seed)
        moves: list[Move] = []
        while not self.is_over and len(moves) < self.recipe.space.horizon:
            moves.append(self.step(choose(self.state)))
        return moves

    def _inside(self, state: int | None, seen: Any) -> int:
        if state is None:
            raise InputError(
                f"{self.recipe.name} showed {seen!r:.80} in an episode that goes on, and that is "
                f"outside its observation_space, {self.env.observation_space}. Correct either."
            )
        return state

    def _failed(self, call: str, wanted: str, error: Exception) -> InputError:
        last = traceback.extract_tb(error.__traceback__)[-1]
        is_ours = last.filename == __file__ or "gymnasium" in Path(last.filename).parts
        fix = f"It must return {wanted}." if is_ours else f"See {last.filename}:{last.lineno}."
        cause = f"{type(error).__name__}: {str(error).rstrip('.')}"
        return InputError(f"{self.recipe.name} failed in {call} ({cause}). {fix}")
