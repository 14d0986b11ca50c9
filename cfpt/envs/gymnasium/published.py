"""The table that an environment such as FrozenLake publishes as `P`, if its steps follow it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, SupportsInt

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.sampling import stream
from cfpt.envs.gymnasium.copies import Copy, Recipe
from cfpt.envs.gymnasium.generators import layers_of
from cfpt.envs.gymnasium.independence import unchanged_by_use
from cfpt.envs.gymnasium.stepped import chooser
from cfpt.envs.known_model import Model, hospital_of
from cfpt.envs.simulator import Hospital, optimal_values

# The trial's length in calls of `step`, where a reset costs two. Gymnasium's own environments draw
# from their tables, and an option that breaks one shows as a step that cannot happen.
_CALLS, _CALLS_IF_BUILT_IN, _ROUNDS = 150_000, 20_000, 10
# The chance that a true table is doubted, at the end and after any one round.
_FALSE_ALARM, _EARLY_ALARM = 1e-2, 1e-6
_AT_RANDOM = 0.2  # Of the actions of a policy that explores.

Outcome = tuple[int, int, float]  # A row of the kernel, the next state and the reward.


def exact_hospital(recipe: Recipe) -> Hospital | str:
    """If the environment has a table and a long trial agrees with it. Otherwise, the reason."""
    with recipe.copy() as copy:
        if (model := published_model(copy.env, recipe)) is None:
            return "it has no whole table in P and initial_state_distrib"
        site = hospital_of(model, recipe.space)
        with unchanged_by_use(copy), _watching(copy.env) as altered:
            return _trial(copy, site, _Tally(model, site), altered) or site


def published_model(env: Any, recipe: Recipe) -> Model | None:
    """A step that terminates leads to one of the two ends, whatever state it shows."""
    table = getattr(env.unwrapped, "P", None)
    initial = getattr(env.unwrapped, "initial_state_distrib", ())
    space = recipe.space
    n_live, entries = space.n_states - 2, []
    if table is None or not recipe.observations.is_id or np.shape(initial) != (n_live,):
        return None
    first_state, first_action = int(env.observation_space.start), int(env.action_space.start)
    try:
        for state, action in np.ndindex(n_live, space.n_actions):
            for chance, shown, reward, ends in table[first_state + state][first_action + action]:
                following = n_live + (reward > 0) if ends else shown - first_state
                if chance > 0 and not (ends or 0 <= following < n_live):
                    return None
                entries += [(state, action, following, chance, reward)] * bool(chance > 0)
        *places, chance, reward = np.array(entries, float).reshape(-1, 5).T
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    state, action, following = np.array(places, int)
    sums = np.bincount(state * space.n_actions + action, chance, n_live * space.n_actions)
    start = np.append(np.asarray(initial, float), [0, 0])
    if not (np.allclose(sums, 1) and np.isclose(start.sum(), 1) and np.isfinite(reward).all()):
        return None
    model = Model(state, action, following, chance, reward, start / start.sum(), space.n_actions)
    return model.staying_in(n_live + np.arange(2))


@contextmanager
def _watching(env: Any) -> Iterator[list[int]]:
    """Gives the actions at which a wrapper changed the action or its result. However seldom that
    happens, the table is then not of the wrapped environment."""
    inner_step, outer_step, passed, altered = env.unwrapped.step, env.step, [], []

    def inner(action: int) -> tuple:
        result = inner_step(action)
        passed.append((action, *result[:3]))
        return result

    def outer(action: int) -> tuple:
        passed.clear()
        result = outer_step(action)
        if passed != [(action, *result[:3])]:
            altered.append(action)
        return result

    env.unwrapped.step, env.step = inner, outer
    try:
        yield altered
    finally:
        del env.unwrapped.step, env.step


def _trial(copy: Copy, site: Hospital, tally: "_Tally", altered: list[int]) -> str | None:
    """What went against the table, if anything. The clinicians take turns with a policy that seeks
    out what has been tried least."""
    rng, space = stream(0, "trial"), site.space
    is_built_in = all(type(e).__module__.startswith("gymnasium.") for e in layers_of(copy.env))
    copy.seed(rng)
    for number in range(_ROUNDS):
        chances = tally.exploring() if number % 3 else site.behavior.probabilities
        choose, calls = chooser(chances, rng), 0
        while calls < (_CALLS_IF_BUILT_IN if is_built_in else _CALLS) / _ROUNDS:
            moves = copy.episode(int(rng.integers(2**31)), choose)
            is_whole = space.terminal[moves[-1].next_state] or len(moves) == space.horizon
            if altered:
                return "a wrapper changed an action or its result"
            if not is_whole:
                return f"an episode was cut off after {len(moves)} steps, before the horizon"
            tally.seen[tally.start_row, moves[0].state, 0.0] += 1
            tally.seen.update((s * space.n_actions + a, n, r) for s, a, r, n, _, _ in moves)
            calls += len(moves) + 2
        if fault := tally.fault(_EARLY_ALARM):
            return fault
    return tally.fault(_FALSE_ALARM)


class _Tally:
    """How often each outcome was seen, beside its published chance. Admission is one more row."""

    def __init__(self, model: Model, site: Hospital) -> None:
        self._dynamics, self.start_row = site.dynamics, site.dynamics.kernel.shape[0]
        self.seen: Counter[Outcome] = Counter()
        rows = model.state * model.n_actions + model.action
        chances: Counter[Outcome] = Counter()
        for place, chance in enumerate(model.chance):
            chances[_rounded(rows[place], model.next_state[place], model.reward[place])] += chance
        for state in np.flatnonzero(model.initial):
            chances[_rounded(self.start_row, state, 0)] = model.initial[state]
        self._place = {outcome: place for place, outcome in enumerate(chances)}
        self._row, following, reward = map(np.array, zip(*chances, strict=True))
        self._chance = np.minimum(list(chances.values()), 1.0)
        expected = site.dynamics.expected
        values = optimal_values(site.dynamics, expected, True, 1e-3 * np.abs(expected).max())
        worth = reward + (values.max(axis=1) * ~site.space.terminal)[following]
        self._surprise = worth - np.bincount(self._row, self._chance * worth)[self._row]

    def exploring(self) -> Float[np.ndarray, "states actions"]:
        space = self._dynamics.space
        novelty = np.repeat(~space.terminal, space.n_actions) / (1 + self._visits()[:-1])
        best = optimal_values(self._dynamics, novelty, True, 1e-3 * novelty.max()).argmax(axis=1)
        return (1 - _AT_RANDOM) * np.eye(space.n_actions)[best] + _AT_RANDOM / space.n_actions

    def fault(self, false_alarm: float) -> str | None:
        """Each outcome's count is tested, and so is their sum weighted by what each is worth. That
        sum finds small errors that are spread over many states and add up in the reward."""
        counts = np.zeros(len(self._row))
        for outcome, count in self.seen.items():
            if (place := self._place.get(_rounded(*outcome))) is None:
                return f"{self._told(outcome)}, which is not in the table"
            counts[place] += count
        expected = self._visits()[self._row] * self._chance
        excess, surprise = counts - expected, self._surprise * (expected > 0)
        level = false_alarm / 2
        each = _bernstein(expected * (1 - self._chance), 1, level / np.count_nonzero(expected))
        total = _bernstein(expected @ surprise**2, np.abs(surprise).max(), level)
        if abs(excess[worst := (np.abs(excess) - each).argmax()]) > each[worst]:
            share = counts[worst] / expected[worst] * self._chance[worst]
            told = self._told(list(self._place)[worst])
            return f"{told} {share:.1%} of the time, and the table says {self._chance[worst]:.1%}"
        if abs(excess @ surprise) > total + 1e-9:
            return f"its steps went {'better' if excess @ surprise > 0 else 'worse'} than the table"
        return None

    def _told(self, outcome: Outcome) -> str:
        (row, following, reward), space = outcome, self._dynamics.space
        if row == self.start_row:
            return f"episodes began in state {space.state_labels[following]}"
        state, action = divmod(row, space.n_actions)
        return (
            f"action {space.action_labels[action]} in state {space.state_labels[state]} led to "
            f"{space.state_labels[following]} and paid {reward:g}"
        )

    def _visits(self) -> Int[np.ndarray, " rows"]:
        rows = [row for row, _, _ in self.seen]
        return np.bincount(rows, list(self.seen.values()), self.start_row + 1)


def _rounded(row: SupportsInt, following: SupportsInt, reward: float) -> Outcome:
    """An environment may pay in 32 bits what its table has in 64."""
    return int(row), int(following), float(np.float32(reward))


def _bernstein(variance: Any, largest: float, level: float) -> Any:
    """A sum of surprises, each at most `largest`, passes this with a chance under `level`. Freedman
    (1975) shows that it holds although the actions depend on what was seen before."""
    log = np.log(2 / level)
    return largest * log / 3 + np.sqrt((largest * log / 3) ** 2 + 2 * variance * log)
