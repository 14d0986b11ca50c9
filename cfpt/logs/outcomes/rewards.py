"""Rewards as people record them: one per step, or one outcome per episode, perhaps as a code."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfpt.data.labels import canonical
from cfpt.logs.cells import values
from cfpt.logs.cells.table import LogColumn
from cfpt.logs.columns.names import listed, plain
from cfpt.logs.outcomes.survival import Followed
from cfpt.logs.rows.timeline import Episodic, Timeline

_BAD_EVENTS = re.compile(r"died|death|dead|mortality|expire")
_FLAG_NAMES = {"true": "1", "false": "0", "1": "true", "0": "false"}
_ASK = (
    "If it is one outcome per episode, set env.reward_per=episode; if each step earns it, "
    "env.reward_per=step."
)


class LoggedRewards(NamedTuple):
    by_step: Float[np.ndarray, " steps"]
    has_outcome: Episodic | None  # None unless each episode has one outcome at most.
    followed: Followed | None = None


def read_rewards(timeline: Timeline, censored: Episodic) -> LoggedRewards:
    cells = timeline.cells
    column, per = cells.roles["reward"][0], cells.layout.reward_per
    if cells.layout.rewards is not None:
        logged, outcome = _from_codes(timeline, column)
    else:
        logged = _from_numbers(timeline, column)
        outcome = _only_value(timeline, column, logged) if per == "episode" else None
    if outcome is not None:
        by_step = np.zeros(len(timeline.steps))
        # What a censored patient's cell says was only true so far.
        by_step[timeline.last] = np.where(censored, 0, np.nan_to_num(outcome))
        return LoggedRewards(by_step, ~np.isnan(outcome))
    empty = np.isnan(logged[timeline.steps])
    if per == "auto" and empty.any() and np.delete(empty, timeline.last).all():
        return _on_last_rows(timeline, column, logged)
    column.refuse(
        np.isnan(logged) & timeline.acting,
        "the reward is missing. Write 0 if there was none, as "
        f"'env.relabel={{{column.name}:{{NA:0}}}}' does; for one outcome per episode, set "
        "env.reward_per=episode.",
    )
    if per == "auto":
        _refuse_repeats(timeline, column, logged)
    return LoggedRewards(_with_final_rows(timeline, column, logged), None)


def _from_numbers(timeline: Timeline, column: LogColumn) -> values.Numbers:
    cells = timeline.cells
    used = timeline.mask(timeline.steps, timeline.final[timeline.final >= 0], timeline.padding)
    fix = "Correct the cell, or give each outcome its reward: 'env.rewards={dead:-1,home:1}'."
    logged = values.numbers(column, cells.decimal, used, fix)
    if _BAD_EVENTS.search(plain(column.name)) and not (logged < 0).any():
        cells.findings.warnings.append(
            f"the policy will seek a HIGH {column.name}. If 1 is a death, set "
            "'env.rewards={0:1,1:-1}'."
        )
    if column.stored:
        cells.findings.warnings.append(
            f"the codes behind {column.name}'s labels are the rewards. env.rewards sets others."
        )
    filler = np.append(
        timeline.padding, timeline.final[(timeline.final >= 0) & ~timeline.shows_final]
    )
    if len(timeline.padding) and {*map(canonical, np.unique(logged[filler]))} == {timeline.marker}:
        logged[filler] = 0
    return logged


def _from_codes(timeline: Timeline, column: LogColumn) -> tuple[values.Numbers, np.ndarray | None]:
    """Each row's reward, and each episode's if that is how they are paid."""
    cells, steps, last = timeline.cells, timeline.steps, timeline.last
    paid = dict(cells.layout.rewards or {})
    paid = {_FLAG_NAMES[name]: paid[name] for name in paid if name in _FLAG_NAMES} | paid
    codes, names = values.labels(column, cells.decimal)
    if column.stored and not set(names) & set(paid):
        column = column.stored
        codes, names = values.labels(column, cells.decimal)
    used = timeline.mask(steps, timeline.final[timeline.final >= 0])
    is_unknown = np.array([*(name not in paid for name in names), False])[codes]
    is_filler = ~timeline.acting & values.is_blank(column, cells.decimal, timeline.marker)
    column.refuse(
        is_unknown & used & ~is_filler,
        f"env.rewards has no entry for {{}}. Give each of {listed(names, 12)} a reward, or null if "
        "it means that the outcome is unknown.",
    )
    codes = np.where(used & ~is_unknown, codes, -1)
    logged = np.array([*map(paid.get, names), None], float)[codes]
    if cells.layout.reward_per == "step":
        return logged, None
    # The last code given is the outcome.
    own = codes[steps]
    given = np.maximum.reduceat(np.where(own >= 0, np.arange(len(own)), -1), timeline.bounds[:-1])
    row = np.where(
        (timeline.final >= 0) & (codes[timeline.final] >= 0), timeline.final, steps[given]
    )
    outcome = np.where((given >= 0) | (row == timeline.final), logged[row], np.nan)
    differs = (own >= 0) & (own != codes[row][timeline.episode])
    if differs.any() or "*" in column.name:
        # Each code then says how things stood so far, and an earlier one is no outcome.
        outcome[(row != timeline.final) & (given != last)] = np.nan
    if cells.layout.reward_per == "auto" and (timeline.lengths > 1).any():
        so_far = np.unique(np.delete(own, last))
        if differs.any() and (so_far >= 0).sum() > 1:
            raise column.error(steps[differs][0], f"{{}} changes later in the episode. {_ASK}")
        cells.findings.guesses.append(
            f"{column.name} is one outcome per episode, paid at its end (env.reward_per=step)"
        )
    return logged, outcome


def _only_value(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> np.ndarray:
    """An episode's outcome may stand on any or all of its rows, beside zeros and empty cells."""
    own, starts = logged[timeline.steps], timeline.bounds[:-1]
    final = np.where(timeline.final >= 0, logged[timeline.final], np.nan)
    high = np.fmax(np.fmax.reduceat(own, starts), final)
    low = np.fmin(np.fmin.reduceat(own, starts), final)
    outcome = np.where(high != 0, high, low)
    others = np.append(own - outcome[timeline.episode], final - outcome)
    clashes = (np.abs(others) > 0) & (np.append(own, final) != 0)
    column.refuse(
        timeline.mask(np.append(timeline.steps, timeline.final)[clashes]),
        "{} is not the episode's only reward, as env.reward_per=episode says. Correct the cell, "
        "or set env.reward_per=step.",
    )
    closing = np.where(np.isnan(final), own[timeline.last], final)
    if ((own == 0) & (np.abs(closing) > 0)[timeline.episode]).any() or "*" in column.name:
        # A zero then means nothing so far, and is no outcome unless it closes the episode.
        outcome[(outcome == 0) & np.isnan(closing)] = np.nan
    return outcome


def _on_last_rows(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> LoggedRewards:
    last = timeline.steps[timeline.last]
    has_outcome = ~np.isnan(logged[last]) | (timeline.final >= 0) & ~np.isnan(
        logged[timeline.final]
    )
    known = logged[~np.isnan(logged)]
    if not has_outcome.all() and len(np.unique(known)) < 2:
        raise column.error(
            last[~has_outcome][0],
            "the reward is missing, and all the others are equal. If that means none, set "
            f"'env.relabel={{{column.name}:{{NA:0}}}}'; if unknown, env.reward_per=episode.",
        )
    timeline.cells.findings.guesses.append(
        f"{column.name} is one outcome per episode, on its last row; an empty one is unknown "
        f"('env.relabel={{{column.name}:{{NA:0}}}}' makes it 0)"
    )
    return LoggedRewards(_with_final_rows(timeline, column, logged), has_outcome)


def _refuse_repeats(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> None:
    own, starts = logged[timeline.steps], timeline.bounds[:-1]
    high, low = np.maximum.reduceat(own, starts), np.minimum.reduceat(own, starts)
    several = timeline.lengths > 1
    earning = several & ((high != 0) | (low != 0))
    repeats = earning & (high == low)
    is_outcome = len(np.unique(high[several & (high == low)])) > 1
    if (
        is_outcome
        and repeats.sum() >= 0.95 * earning.sum()
        and (timeline.lengths - 1)[several].sum() > 2
    ):
        raise column.error(
            timeline.steps[starts[repeats][0]],
            f"{{}} is repeated on every row of its episode, as in the others. {_ASK}",
        )


def _with_final_rows(
    timeline: Timeline, column: LogColumn, logged: values.Numbers
) -> Float[np.ndarray, " steps"]:
    logged = np.nan_to_num(logged)
    column.refuse(
        timeline.mask(timeline.padding) & (logged != 0),
        "a padding row has the reward {}. Move it to the last action's row or the final "
        "state's, or set it to 0.",
    )
    finals, closed = timeline.final[timeline.final >= 0], timeline.last[timeline.final >= 0]
    reward, final = logged[timeline.steps], logged[finals]
    rule = timeline.cells.layout.final_reward
    if rule == "auto" and final.any() and (final == reward[closed]).all():
        column.refuse(
            timeline.mask(finals[final != 0]),
            "every final state repeats the last action's reward, here {}. Set "
            "env.final_reward=ignore to count it once, or env.final_reward=add for twice.",
        )
    if rule != "ignore":
        reward[closed] += final
    return reward
