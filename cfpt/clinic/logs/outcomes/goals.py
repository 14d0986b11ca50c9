"""Which way the outcome is wanted. Only the user, or a name that leaves no doubt, can say."""

from typing import Literal

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.happenings import EVENT
from cfpt.clinic.logs.columns.names import matching, plain
from cfpt.clinic.logs.options import Layout
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.errors import InputError

Goal = Literal["low", "high"]
_OF_AMOUNTS: dict[str, Goal] = {
    **dict.fromkeys(("reward", "rewards", "r", "rew", "rreward", "utility"), "high"),
    **dict.fromkeys(("cost", "costs"), "low"),
}
# These settle an event, or a column of 0 and 1. Under other codes, 1 could stand for no.
_OF_FLAGS: dict[str, Goal] = {
    **dict.fromkeys(("alive", "survived", "cured", "recovered", "well", "success"), "high"),
    **dict.fromkeys(("death", "died", "dead", "deceased", "expired", "mortality"), "low"),
    "medsdeath": "low",
}


def sign_of(layout: Layout) -> int:
    """-1 for a reward that should be low, or an event that is wanted."""
    return -1 if layout.goal == ("high" if layout.columns.event else "low") else 1


def goal_of(timelines: list[Timeline], layout: Layout) -> Goal | None:
    """None unless every log settles it, and in the same way."""
    if layout.goal or layout.rewards:
        return layout.goal or "high"
    goals = {(_of_event if layout.columns.event else _of_reward)(t, layout) for t in timelines}
    return goals.pop() if len(goals) == 1 else None


def question(timeline: Timeline) -> InputError:
    roles = timeline.cells.roles
    if "event" in roles:
        return InputError(
            f"Nothing says whether the event ({roles['event'][0].name}) is good or bad. Set "
            "env.goal=low to prevent it, or env.goal=high to bring it about."
        )
    return InputError(
        f"Nothing says whether more {roles['reward'][0].name} is better or worse. Set "
        "env.goal=high if more is better, or env.goal=low if less is."
    )


def _of_reward(timeline: Timeline, _: Layout) -> Goal | None:
    column = timeline.cells.roles["reward"][0]
    name = plain(column.name)
    if name in _OF_AMOUNTS:
        return _OF_AMOUNTS[name]
    given = values.parse(column, timeline.cells.decimal)[timeline.steps]
    return _OF_FLAGS.get(name) if np.isin(given[~np.isnan(given)], (0, 1)).all() else None


def _of_event(timeline: Timeline, layout: Layout) -> Goal | None:
    """The words that were relabelled as the event say what it is, and otherwise its column does."""
    name = timeline.cells.roles["event"][0].name
    told = (new for key, new in (layout.relabel or {}).items() if matching([name], key))
    codes = {plain(old) for new in told for old in new if new[old] == EVENT}
    goals = {_OF_FLAGS.get(each) for each in codes - {"1", "true", "yes", "y"} or [plain(name)]}
    return goals.pop() if len(goals) == 1 else None
