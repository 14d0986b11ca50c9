"""Rewards as people record them: one per step, or one outcome per episode, perhaps as a code."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.names import listed, matching, plain
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.features.wild import fillers_among
from cfpt.clinic.logs.outcomes.endings import censored
from cfpt.clinic.logs.outcomes.goals import sign_of
from cfpt.clinic.logs.outcomes.schedules import after_a_missed_visit
from cfpt.clinic.logs.outcomes.visits import Followed, with_idle_rows
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data.claims import Aim, Caution
from cfpt.data.follow_up import End, by_visit
from cfpt.data.labels import canonical
from cfpt.errors import InputError

_FLAG_NAMES = {"true": "1", "false": "0", "1": "true", "0": "false"}
_ASK = (
    "If it is one outcome per episode, set env.reward_per=episode; if each step earns it, "
    "env.reward_per=step."
)


def follow_rewards(timeline: Timeline) -> Followed:
    """A patient is lost where their reward is first missing. Other ends need the states."""
    visits = with_idle_rows(timeline) if _pays_later(timeline) else timeline
    cells, column = visits.cells, visits.cells.roles["reward"][0]
    per, has_outcome, may_go_on = cells.layout.reward_per, None, None
    if cells.layout.rewards is not None:
        logged, outcome = _from_codes(visits, column)
    else:
        logged = _from_numbers(visits, column)
        outcome = _only_value(visits, column, logged) if per == "episode" else None
    own = logged[visits.steps]
    inner, missing = np.delete(own, visits.last), np.zeros(len(own), bool)
    is_late = np.zeros(len(own), bool)
    if np.isnan(logged).all():
        if not cells.may_wait:
            raise InputError(f"{cells.name} has no outcome at all. Check env.columns.reward.")
        outcome = np.full(len(visits.ids), np.nan)
    if outcome is not None:
        reward, has_outcome = np.zeros(len(own)), ~np.isnan(outcome)
        # What a censored patient's cell says was only true so far.
        reward[visits.last] = np.where(censored(visits), 0, np.nan_to_num(outcome))
        is_running = (np.abs(own - outcome[visits.episode]) > 0).any()
        if is_running and np.isnan(inner).mean() < 0.5:
            missing[visits.last] = ~has_outcome & np.isnan(own[visits.last])
            may_go_on = np.isin(outcome, inner)
    else:
        if per == "auto" and np.isnan(own).any() and np.isnan(inner).all():
            has_outcome = _on_last_rows(visits, column, logged)
        else:
            missing = _missing(visits, column, logged)
        if per == "auto" and has_outcome is None:
            _refuse_repeats(visits, column, logged)
        reward = _with_final_rows(visits, column, logged)
        if has_outcome is None and np.delete(reward, visits.last).any():
            is_late = after_a_missed_visit(visits)
    # A patient who missed the first visit is lost at once. Others are cut off before the gap.
    is_first = np.diff(visits.episode, prepend=-1) != 0
    missing |= is_late & is_first
    earlier = missing.cumsum() - missing
    kept = (earlier == earlier[visits.bounds[:-1]][visits.episode]) & (is_first | ~is_late)
    cells.findings.ignored["visits after a missing reward or a missed visit"] = int((~kept).sum())
    has = (np.logical_or.reduceat(each, visits.bounds[:-1]) for each in (missing & kept, is_late))
    end = np.select(list(has), [End.LOST, End.CUT], End.COMPLETED)
    aim = Aim(column.name, "sum" if has_outcome is None else "last", sign_of(cells.layout))
    visits = visits.keeping(kept)
    spells = replace(by_visit(visits.bounds, aim.sign * reward[kept] + 0, end), aim=aim)
    if not cells.layout.rewards:
        # What ends a course early may well pay unlike any other step.
        may_end = has_outcome is None and np.ptp(visits.lengths)
        _question_fillers(cells, np.delete(reward[kept], visits.last) if may_end else reward[kept])
    return Followed(visits, timeline.acting[visits.steps], spells, has_outcome, may_go_on)


def _question_fillers(cells: LogCells, rewards: Float[np.ndarray, " steps"]) -> None:
    """A code for a missing outcome, such as 999, lies apart from the real ones."""
    name, (distinct, counts) = cells.roles["reward"][0].name, np.unique(rewards, return_counts=True)
    told = {
        old
        for key, new in (cells.layout.relabel or {}).items()
        if matching([name], key)
        for old in new
    }
    if re.match(r"rew|r$", plain(name)):
        return
    for code in (c for c in map(canonical, fillers_among(distinct, counts)) if c not in told):
        finding = f"{name} is sometimes {code}, apart from its other values."
        advice = (
            f"If that means missing, set 'env.relabel={{{name}:{{{code}:null}}}}'. If it is real, "
            f"write {code} in place of that null."
        )
        cells.findings.cautions.append(Caution("outcome codes", finding, advice, True))


def _pays_later(timeline: Timeline) -> bool:
    """Whether outcomes stand on later visits without an action, as in REDCap's exports."""
    cells, column, finals = timeline.cells, timeline.cells.roles["reward"][0], timeline.final
    if (finals < 0).all() or not cells.blank("action")[finals[finals >= 0]].all():
        return False
    is_blank = values.is_blank(column, cells.decimal)
    is_paid = ~values.is_blank(column, cells.decimal, timeline.marker)
    is_paid &= values.parse(column, cells.decimal) != 0
    first, is_single = timeline.steps[timeline.bounds[:-1]], timeline.lengths.max() == 1
    if is_paid[timeline.padding].any():
        return bool((is_single and is_paid[first].any()) or is_blank[first].all())
    # A baseline and one later visit, which some patients lack.
    is_partial = is_paid[finals[finals >= 0]].any() and ((finals < 0) | is_blank[finals]).any()
    return bool(
        is_single
        and is_partial
        and is_paid[first].any()
        and not {"terminal", "censored"} & {*cells.roles}
    )


def _missing(
    timeline: Timeline, column: LogColumn, logged: values.Numbers
) -> Bool[np.ndarray, " steps"]:
    """An early visit at which nobody has a reward, such as the baseline, pays none. Where final
    states pay, they may hold the last action's reward."""
    empty = np.isnan(logged[timeline.steps])
    final = np.where(timeline.final >= 0, logged[timeline.final], np.nan)
    if timeline.cells.layout.final_reward != "ignore" and np.nan_to_num(final).any():
        empty[timeline.last] &= np.isnan(final)
    visit = np.arange(len(empty)) - timeline.bounds[timeline.episode]
    is_paid = np.bincount(visit, ~empty) > 0
    empty &= is_paid[visit] | (visit > np.flatnonzero(is_paid).max(initial=0))
    if timeline.cells.layout.reward_per == "auto":
        is_gap = empty & np.roll(~np.isnan(logged[timeline.steps]) & (visit > 0), -1)
        column.refuse(
            timeline.mask(timeline.steps[is_gap]),
            "the reward is missing. Write 0 if there was none, as "
            f"'env.relabel={{{column.name}:{{NA:0}}}}' does. If it is unknown, env.reward_per=step "
            "reads the patient as lost from there. For one outcome per episode, set "
            "env.reward_per=episode.",
        )
    return empty


def _from_numbers(timeline: Timeline, column: LogColumn) -> values.Numbers:
    cells = timeline.cells
    used = timeline.mask(timeline.steps, timeline.final[timeline.final >= 0], timeline.padding)
    fix = "Correct the cell, or give each outcome its reward: 'env.rewards={dead:-1,home:1}'."
    logged = values.numbers(column, cells.decimal, used, fix)
    if column.stored and not (plain(column.name) == "reward" or _is_amount(column, logged, cells)):
        labels = values.labels(column, cells.decimal).names
        raise InputError(
            f"{cells.name}: {column.name} holds the labels {listed(labels, 8)}, whose codes may "
            f"not be their worth. Give each a reward, as in 'env.rewards={{{labels[0]}:1,...}}'."
        )
    filler = np.append(
        timeline.padding, timeline.final[(timeline.final >= 0) & ~timeline.shows_final]
    )
    if len(timeline.padding) and {*map(canonical, np.unique(logged[filler]))} == {timeline.marker}:
        logged[filler] = 0
    return logged


def _is_amount(column: LogColumn, logged: values.Numbers, cells: LogCells) -> bool:
    """Whether labels only name a few values of a scale, or are the no and yes of 0 and 1."""
    if not np.isin(logged[~np.isnan(logged)], (0, 1)).all():
        return bool(np.isinf(values.parse(column, cells.decimal)).mean() < 0.5)
    flags = values.flags(column, cells.decimal, np.zeros(len(logged), bool), "reward")
    return bool((flags == (logged == 1)).all())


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


def _on_last_rows(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> Episodic:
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
    return has_outcome


def _refuse_repeats(timeline: Timeline, column: LogColumn, logged: values.Numbers) -> None:
    own, starts = logged[timeline.steps], timeline.bounds[:-1]
    high, low = (np.nan_to_num(each.reduceat(own, starts)) for each in (np.fmax, np.fmin))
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
        "state's, or set it to 0. If the row is a later visit, fill in its action.",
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
