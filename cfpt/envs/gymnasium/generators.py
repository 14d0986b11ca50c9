"""Find and seed the random generators that `reset(seed=...)` does not reach."""

import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import BuiltinMethodType, MethodType, ModuleType
from typing import Any

import numpy as np

Generator = np.random.Generator | np.random.RandomState | random.Random

# A search of all that an environment holds could take longer than its episodes.
_DEPTH, _MOST_ITEMS = 3, 100
_PLAIN = (int, float, str, tuple, np.ndarray, np.generic, type, ModuleType, type(None))
_GLOBAL = {"numpy.random": np.random.random, "random": random.random}


def layers_of(env: Any) -> Iterator[Any]:
    """Its wrappers from the outside in, and then the environment itself."""
    yield env
    if env is not env.unwrapped:
        yield from layers_of(env.env)


def generators_of(env: Any) -> dict[str, Generator]:
    """By name: the global ones, and those in its attributes, classes and modules."""
    from gymnasium import Env, Space

    waiting: deque[tuple[str, Any, int]] = deque((k, v, _DEPTH) for k, v in _GLOBAL.items())
    for layer in layers_of(env):
        waiting.append((type(layer).__name__, layer, 0))
        for home in (type(layer), sys.modules.get(type(layer).__module__)):
            waiting += ((key, item, _DEPTH) for key, item in getattr(home, "__dict__", {}).items())
    found, seen = dict[str, Generator](), set()
    while waiting:
        name, value, depth = waiting.popleft()
        value = value.__self__ if isinstance(value, MethodType | BuiltinMethodType) else value
        if isinstance(value, _PLAIN) or id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, Generator):
            found[f"{name} ({len(found)})" if name in found else name] = value
        elif depth < _DEPTH:
            if isinstance(value, Env | Space):
                _ = value.np_random  # It is made when it is first used.
            waiting += ((f"{name}.{key}", item, depth + 1) for key, item in _parts(value))
    return {name: each for name, each in found.items() if type(each) is not random.SystemRandom}


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    from gymnasium import spaces

    if isinstance(value, spaces.Tuple):
        return enumerate(value.spaces)
    if isinstance(value, dict | list):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return items if len(value) <= _MOST_ITEMS else ()
    return getattr(value, "__dict__", {}).items()


def seed(generators: Iterable[Generator], rng: np.random.Generator) -> None:
    """Each gets a seed of its own. With the same one, two would draw the same numbers."""
    for generator in generators:
        number = int(rng.integers(2**32))
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(number).state
        else:
            generator.seed(number)


def state_of(generator: Generator) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


@contextmanager
def restored(generators: Iterable[Generator]) -> Iterator[None]:
    """The user's program may draw from the global ones too."""
    states = [(generator, state_of(generator)) for generator in generators]
    try:
        yield
    finally:
        for generator, state in states:
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = state
            elif isinstance(generator, random.Random):
                generator.setstate(state)
            else:
                generator.set_state(state)
