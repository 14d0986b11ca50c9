"""Give each log its terminal states, then number two logs' states and actions alike."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data import UNKNOWN, Counts, Episodes, Features, Space
from cfpt.data.labels import canonical, natural_order
from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.columns import plain
from cfpt.logs.steps import Steps

_MOST_OUTCOME_VALUES = 6


class State(NamedTuple):
    """An `outcome` ends an episode too, but has only a name where the others have features."""

    kind: Literal["live", "terminal", "outcome"]
    values: tuple[str, ...]


@dataclass(frozen=True)
class Log:
    """One hospital's data in its own numbering. It depends on no other log, so that a summary
    made from it stands for it exactly."""

    name: str
    features: list[str]
    states: list[State]
    actions: list[str]
    data: Episodes | Counts
    n_episodes: int
    worst_reward: float
    steps: Steps | None = field(default=None, repr=False)


def log_of(steps: Steps) -> Log:
    episodes = steps.episodes
    last = episodes.last_steps[steps.ended]
    ends, next_state = episodes.next_state[last], episodes.next_state.copy()
    states = [State("live", values) for values in steps.states]
    ongoing = np.append(episodes.state, np.delete(episodes.next_state, last))
    if (ends != UNKNOWN).all() and not np.isin(ends, ongoing).any():
        for end in np.unique(ends):
            states[end] = states[end]._replace(kind="terminal")
    else:
        # Episodes end where others go on, or no final state is shown: the ending is its own state.
        names, which = np.unique(_outcome_names(episodes.reward[last]), return_inverse=True)
        next_state[last] = len(states) + which
        states += [State("outcome", (str(name),)) for name in names]
    if (next_state == UNKNOWN).all():
        raise InputError(
            f"{steps.name} shows no transition: each episode is one step that was cut off. "
            "Check env.columns.episode and env.columns.terminal."
        )
    used, compact = np.unique(np.append(episodes.state, next_state), return_inverse=True)
    compact = (compact - (used[0] == UNKNOWN)).reshape(2, -1)
    episodes = replace(episodes, state=compact[0], next_state=compact[1])
    states = [states[state] for state in used[used != UNKNOWN]]
    features, worst = steps.columns["state"], _worst_reward(episodes)
    return Log(steps.name, features, states, steps.actions, episodes, len(episodes), worst, steps)


def _outcome_names(rewards: np.ndarray) -> list[str]:
    if len(np.unique(rewards)) <= _MOST_OUTCOME_VALUES:
        return [f"end, reward {canonical(reward)}" for reward in rewards]
    return [f"end, reward {'above' if reward > 0 else 'at most'} 0" for reward in rewards]


def _worst_reward(episodes: Episodes) -> float:
    """The lowest return from any step on, and at most 0: no data must never look like a way out."""
    to_go = episodes.reward.copy()
    for steps in reversed(episodes.steps_by_time[1:]):
        to_go[steps - 1] += to_go[steps]
    return float(to_go.min(initial=0))


def join(source: Log, target: Log) -> tuple[Space, Episodes | Counts, Episodes]:
    """The shared space, and both logs renumbered into it."""
    assert isinstance(target.data, Episodes)
    names = [list(map(plain, log.features)) for log in (source, target)]
    if names[0] != names[1] and max(map(len, names)) > 1:
        raise InputError(
            f"{source.name} has the state columns {', '.join(source.features)}, and {target.name} "
            f"has {', '.join(target.features)}. Give the same ones, in the same order."
        )
    states = sorted(
        {*source.states, *target.states},
        key=lambda state: (
            state.kind == "outcome",
            [*map(natural_order, state.values)],
            state.kind,
        ),
    )
    actions = sorted({*source.actions, *target.actions}, key=natural_order)
    both, fix = "The two logs' vocabulary", "Use coarser states or actions."
    limits.check(both, "states", len(states), fix)
    limits.check(both, "actions", len(actions), fix)
    limits.check(both, "state-action pairs", len(states) * len(actions), fix)
    labels, features = _describe_states(states, target.features)
    space = Space(
        state_labels=labels,
        action_labels=tuple(actions),
        terminal=np.array([state.kind != "live" for state in states]),
        horizon=int(target.data.lengths.max()),
        worst_reward=min(source.worst_reward, target.worst_reward),
        features=features,
    )
    first, second = (_renumbered(log, states, actions) for log in (source, target))
    assert isinstance(second, Episodes)
    return space, first, second


def _describe_states(
    states: list[State], names: list[str]
) -> tuple[tuple[str, ...], Features | None]:
    live = {state.values for state in states if state.kind == "live"}
    # One log may end in a state that the other goes on from. Its ending then stands apart.
    doubled = [state.kind != "live" and state.values in live for state in states]
    labels = tuple(
        "|".join(s.values) + " (end)" * twin for s, twin in zip(states, doubled, strict=True)
    )
    if len(names) == 1:
        return labels, None
    featured = [i for i, state in enumerate(states) if state.kind != "outcome" and not doubled[i]]
    values, levels = np.full((len(states), len(names)), -1), []
    for feature in range(len(names)):
        cells = [states[i].values[feature] for i in featured]
        levels.append(tuple(sorted(set(cells), key=natural_order)))
        values[featured, feature] = _positions(cells, levels[-1])[:-1]
    return labels, Features(tuple(names), tuple(levels), values)


def _positions(own: list, shared: list | tuple) -> Int[np.ndarray, " own_plus_1"]:
    """Indexing the result with UNKNOWN gives UNKNOWN."""
    places = {item: place for place, item in enumerate(shared)}
    return np.array([*(places[item] for item in own), UNKNOWN])


def _renumbered(log: Log, states: list[State], actions: list[str]) -> Episodes | Counts:
    state, action, data = _positions(log.states, states), _positions(log.actions, actions), log.data
    moves = state[data.state], action[data.action], state[data.next_state]
    if isinstance(data, Counts):
        return Counts.merged(*moves, data.count, data.reward_sum)
    return replace(data, state=moves[0], action=moves[1], next_state=moves[2])


def good_ends(counts: Counts, space: Space) -> Bool[np.ndarray, " states"]:
    """Terminal states whose mean reward is in the upper half of the range of such means."""
    entries = np.bincount(counts.next_state, counts.count, space.n_states)
    reward = np.bincount(counts.next_state, counts.reward_sum, space.n_states) / np.maximum(
        entries, 1
    )
    ends = reward[space.terminal]
    middle = (ends.min() + ends.max()) / 2 if len(ends) and np.ptp(ends) > 0 else 0
    return space.terminal & (reward > middle)
