"""Check that an episode depends on its seed and its actions, and on nothing else.

Otherwise episodes are no sample, their standard error is wrong, and no run can be repeated.
"""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cfpt.data.sampling import stream
from cfpt.envs.gymnasium.copies import Copy, Move, Recipe
from cfpt.envs.gymnasium.generators import generators_of, layers_of, state_of
from cfpt.errors import InputError

# Budgets of time, since every batch of episodes is checked.
_FEWEST_EPISODES, _MOST_EPISODES, _ENOUGH_STEPS = 4, 100, 1_000
_FIX = "Call super().reset(seed=seed) in reset, and draw every random number from self.np_random."

Probe = list[str]  # What happened in each of a few fixed episodes.


def probe(copy: Copy) -> Probe:
    episodes: Probe = []
    steps = 0
    while len(episodes) < (_FEWEST_EPISODES if steps > _ENOUGH_STEPS else _MOST_EPISODES):
        moves = _episode(copy, len(episodes))
        episodes.append(_told(moves))
        steps += len(moves)
    return episodes


@contextmanager
def unchanged_by_use(copy: Copy) -> Iterator[Probe]:
    """The same episodes must come out afterwards, and in another order."""
    before = probe(copy)
    yield before
    for number in reversed(range(len(before))):
        if _told(_episode(copy, number)) != before[number]:
            raise InputError(
                f"{copy.recipe.name} gives different episodes for the same seed and actions, so "
                "they depend on earlier episodes, or on randomness that cfpt cannot seed. Let "
                f"reset start afresh in {', '.join(_own_layers(copy))}. {_FIX}"
            )


def _own_layers(copy: Copy) -> list[str]:
    names = (type(layer).__name__ for layer in layers_of(copy.env))
    return [name for name in names if name not in ("TimeLimit", "OrderEnforcing")]


def checked(recipe: Recipe) -> Probe:
    """Raises `InputError` unless new copies give independent episodes that follow the seed."""
    with recipe.copy() as copy, unchanged_by_use(copy) as first:
        _check_reset(copy)
    with recipe.copy() as copy:
        if probe(copy) != first:
            raise InputError(
                f"{recipe.name} differs each time that it is built, so no run could be repeated. "
                "Fix what its constructor draws, with a seed of its own, or draw that in reset."
            )
    return first


def can_take_turns(recipe: Recipe) -> bool:
    """Whether an episode stays the same while another copy is played between its steps."""
    with recipe.copy() as copy, recipe.copy() as other:

        def play_other() -> None:
            other.reset(1) if other.is_over else other.step(0)

        return all(
            _told(_episode(copy, number, lambda: None)) == _told(_episode(copy, number, play_other))
            for number in range(len(probe(copy)))
        )


def _episode(copy: Copy, number: int, meanwhile: Callable[[], None] | None = None) -> list[Move]:
    rng = stream(number, "probe")
    copy.seed(rng)

    def choose(_: int) -> int:
        if meanwhile:
            meanwhile()
            copy.seed(rng)  # Copies may share a generator, which does no harm.
        return int(rng.random() * copy.recipe.space.n_actions)

    return copy.episode(number, choose)


def _told(moves: list[Move]) -> str:
    """Without the last digits, which differ between machines."""
    numbers = (each for move in moves for each in (*move[:4], *move.readings, *move.next_readings))
    return " ".join(f"{number:.5g}" for number in numbers)


def _check_reset(copy: Copy) -> None:
    """A reset that seeds a generator with a constant replays the same numbers every time."""
    at_start, used, starts = dict[str, set[bytes]](), set(), set()
    for number in range(2 * _FEWEST_EPISODES):
        copy.seed(stream(number, "probe"))
        copy.reset(number)
        starts.add((copy.state, *copy.readings))
        found = generators_of(copy.env)
        states = {name: pickle.dumps(state_of(each)) for name, each in found.items()}
        for time in range(copy.recipe.space.horizon):
            if not copy.is_over:
                copy.step((number + time) % copy.recipe.space.n_actions)
        for name, generator in found.items():
            at_start.setdefault(name, set()).add(states[name])
            used |= {name} if pickle.dumps(state_of(generator)) != states[name] else set()
    is_always_alike = not used and len(starts) == 1
    for name, seen in at_start.items():
        if len(seen) == 1 and (name in used or is_always_alike):
            raise InputError(
                f"{copy.recipe.name} gives {name} the same seed at every reset, so its episodes "
                f"replay the same random numbers. {_FIX}"
            )
