"""Give each log its terminal states, then number two logs' states and actions alike."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool

from cfpt.clinic.logs.cells.values import places_in
from cfpt.clinic.logs.columns.names import names_an_id, plain
from cfpt.clinic.logs.episodes.steps import Steps
from cfpt.clinic.logs.features.schemes import Scheme
from cfpt.clinic.logs.outcomes.kinds import kinds_of_ending
from cfpt.data import UNKNOWN, Counts, Episodes, Features, Space, limits
from cfpt.data.binning.restating import encoded_log, encoded_space
from cfpt.data.claims import Aim
from cfpt.data.labels import natural_order
from cfpt.data.sites import SiteSummary
from cfpt.errors import InputError

_FREE, _EVENT = "end, free of the event", "end, with the event"


class State(NamedTuple):
    """An `outcome` ends an episode too, but has only a name where the others have features."""

    kind: Literal["live", "terminal", "outcome"]
    values: tuple[str, ...]


@dataclass(frozen=True)
class Log:
    """One hospital's data in its own numbering. Only its scheme depends on another log, so that
    a summary made from it stands for it exactly."""

    name: str
    features: list[str]
    states: list[State]
    actions: list[str]
    data: Episodes | Counts
    n_episodes: int
    worst_reward: float
    scheme: Scheme
    steps: Steps | None = field(default=None, repr=False)
    # Of a summary: its evidence, the share of steps that its counts lack, and what they may hide.
    sites: tuple[SiteSummary, ...] = ()
    left_out: float = 0
    is_sequential: bool = False
    usual_doses: tuple[float, ...] = ()

    @property
    def has_several_decisions(self) -> bool:
        data = self.data
        if self.is_sequential or (isinstance(data, Episodes) and (data.lengths > 1).any()):
            return True
        # A patient who was lost has no next state, which is no sign of another decision.
        reached = data.next_state[data.next_state != UNKNOWN]
        is_live = [state.kind == "live" for state in self.states]
        return bool(np.append(is_live, True)[np.minimum(reached, len(is_live))].any())


def log_of(steps: Steps, scheme: Scheme) -> Log:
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
        names, which = [_FREE, _EVENT], steps.spells.event[steps.ended].astype(int)
        if not (aim := steps.spells.aim).is_timed:
            names, which = kinds_of_ending(aim.shown(episodes.reward[last]), scheme.end_cuts)
        next_state[last] = len(states) + which
        states += [State("outcome", (name,)) for name in names]
    if (next_state == UNKNOWN).all() and not steps.may_wait:
        raise InputError(
            f"{steps.name} shows no transition: each episode is one step that was cut off. "
            "Check env.columns.episode and env.columns.terminal."
        )
    used = np.flatnonzero(np.bincount(np.append(episodes.state, next_state) + 1)[1:])
    compact = places_in(used.tolist(), range(len(states)))
    episodes = replace(episodes, state=compact[episodes.state], next_state=compact[next_state])
    states = [states[state] for state in used]
    features, worst = steps.columns["state"], _worst_reward(episodes)
    parts = steps.name, features, states, steps.actions, episodes, len(episodes), worst, scheme
    return Log(*parts, steps, usual_doses=steps.usual_doses)


def _worst_reward(episodes: Episodes) -> float:
    """The lowest return from any step on, and at most 0: no data must never look like a way out."""
    return float(episodes.to_go.min(initial=0))


def check_features(names: tuple[str, str], features: tuple[list[str], list[str]]) -> None:
    first, second = (list(map(plain, each)) for each in features)
    is_id = len(first) == len(second) == 1 and any(names_an_id(each[0]) for each in features)
    if first != second and not is_id:
        raise InputError(
            f"{names[0]} has the state columns {', '.join(features[0])}, and {names[1]} "
            f"has {', '.join(features[1])}. Give the same ones, in the same order."
        )


def join(sources: list[Log], target: Log) -> tuple[Space, list[Episodes | Counts], Episodes]:
    """The shared space, and every log renumbered into it."""
    logs, scheme = [*sources, target], target.scheme
    states = ordered_states(logs)
    actions = sorted({a for log in logs for a in log.actions}, key=partial(_action_order, scheme))
    both, fix = "The two logs' vocabulary", "Use coarser states or actions."
    limits.check(both, "states", len(states), fix)
    limits.check(both, "actions", len(actions), fix)
    limits.check(both, "state-action pairs", len(states) * len(actions), fix)
    labels, features = _describe_states(states, ["state"] if scheme.readings else target.features)
    second = _renumbered(target, states, actions)
    assert isinstance(second, Episodes)
    space = Space(
        state_labels=labels,
        action_labels=tuple(actions),
        terminal=np.array([state.kind != "live" for state in states]),
        horizon=int(second.lengths.max()),
        worst_reward=min(log.worst_reward for log in logs),
        features=features,
        readings=scheme.readings,
        doses=scheme.doses,
    )
    if scheme.encoding:
        raw, space = space, encoded_space(space, scheme.encoding)
        second = encoded_log(second, raw, space)
    return space, [_renumbered(each, states, actions) for each in sources], second


def ordered_states(logs: list[Log]) -> list[State]:
    return sorted(
        {state for log in logs for state in log.states},
        key=lambda state: (
            state.kind == "outcome",
            [*map(natural_order, state.values)],
            state.kind,
        ),
    )


def _action_order(scheme: Scheme, label: str) -> list:
    parts = label.split("|")
    if not scheme.doses or len(parts) != len(scheme.doses):
        return [natural_order(label)]
    return [
        (0, dose.labels.index(part), "") if dose.cuts else natural_order(part)
        for dose, part in zip(scheme.doses, parts, strict=True)
    ]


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
        values[featured, feature] = places_in(levels[-1], cells)[:-1]
    return labels, Features(tuple(names), tuple(levels), values)


def _renumbered(log: Log, states: list[State], actions: list[str]) -> Episodes | Counts:
    state, action, data = places_in(states, log.states), places_in(actions, log.actions), log.data
    if isinstance(data, Counts) and log.scheme.encoding:
        # An encoding's other cells are numbered after the endings.
        state = np.append(state[:-1], len(states) + np.arange(len(log.scheme.encoding.typical)))
    moves = state[data.state], action[data.action], state[data.next_state]
    if isinstance(data, Counts):
        return Counts.merged(*moves, data.count, data.reward_sum)
    return replace(data, state=moves[0], action=moves[1], next_state=moves[2])


def good_ends(counts: Counts, space: Space, aim: Aim) -> Bool[np.ndarray, " states"]:
    """Terminal states whose mean reward is in the upper half of the range of such means."""
    if {_FREE, _EVENT} & {*space.state_labels}:
        return np.array(space.state_labels) == (_FREE if aim.sign > 0 else _EVENT)
    entries = np.bincount(counts.next_state, counts.count, space.n_states)
    reward = np.bincount(counts.next_state, counts.reward_sum, space.n_states) / np.maximum(
        entries, 1
    )
    ends = reward[space.terminal]
    middle = (ends.min() + ends.max()) / 2 if len(ends) and np.ptp(ends) > 0 else 0
    return space.terminal & (reward > middle)
