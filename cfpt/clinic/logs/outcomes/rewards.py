"""Rewards as people record them: one per step, or one outcome per episode, perhaps as a code."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.names import matching, plain
from cfpt.clinic.logs.columns.roles import LogCells
from cfpt.clinic.logs.features.wild import fillers_among
from cfpt.clinic.logs.outcomes.endings import censored
from cfpt.clinic.logs.outcomes.goals import sign_of
from cfpt.clinic.logs.outcomes.reward_cells import ASK_WHICH, from_codes, from_numbers
from cfpt.clinic.logs.outcomes.schedules import after_a_missed_visit
from cfpt.clinic.logs.outcomes.visits import Followed, with_idle_rows
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data.claims import Aim, Caution
from cfpt.data.follow_up import End, by_visit
from cfpt.data.labels import canonical
from cfpt.errors import InputError


class _Paid(NamedTuple):
    """The rewards of a log's visits, however they were recorded."""

    reward: Float[np.ndarray, " steps"]
    is_missing: Bool[np.ndarray, " steps"]
    is_late: Bool[np.ndarray, " steps"]  # After a visit that the patient missed.
    has_outcome: Episodic | None = None  # None unless each episode has one outcome.
    may_go_on: Episodic | None = None  # Its last status also stands at others' earlier visits.


def follow_rewards(timeline: Timeline) -> Followed:
    """A patient is lost where their reward is first missing. Other ends need the states."""
    visits = with_idle_rows(timeline) if _pays_later(timeline) else timeline
    cells, paid = visits.cells, _paid(visits)
    kept, end = _until_lost(visits, paid)
    cells.findings.ignored["visits after a missing reward or a missed visit"] = int((~kept).sum())
    visits, reward = visits.keeping(kept), paid.reward[kept]
    measure: Literal["sum", "last"] = "sum" if paid.has_outcome is None else "last"
    aim = Aim(cells.roles["reward"][0].name, measure, sign_of(cells.layout))
    spells = replace(by_visit(visits.bounds, aim.sign * reward + 0, end), aim=aim)
    if not cells.layout.rewards:
        # What ends a course early may well pay unlike any other step.
        may_end = measure == "sum" and np.ptp(visits.lengths)
        _question_fillers(cells, np.delete(reward, visits.last) if may_end else reward)
    return Followed(visits, timeline.acting[visits.steps], spells, paid.has_outcome, paid.may_go_on)


def _paid(visits: Timeline) -> _Paid:
    cells, column = visits.cells, visits.cells.roles["reward"][0]
    if cells.layout.rewards is not None:
        logged, outcome = from_codes(visits, column)
    else:
        logged, outcome = from_numbers(visits, column)
    if np.isnan(logged).all():
        if not cells.may_wait:
            raise InputError(f"{cells.name} has no outcome at all. Check env.columns.reward.")
        outcome = np.full(len(visits.ids), np.nan)
    if outcome is None:
        return _paid_as_logged(visits, column, logged)
    return _paid_at_the_end(visits, logged[visits.steps], outcome)


def _paid_at_the_end(
    visits: Timeline, status: Float[np.ndarray, " steps"], outcome: Float[np.ndarray, " episodes"]
) -> _Paid:
    reward, has_outcome = np.zeros(len(status)), ~np.isnan(outcome)
    is_missing, is_late = np.zeros((2, len(status)), bool)
    # What a censored patient's cell says was only true so far.
    reward[visits.last] = np.where(censored(visits), 0, np.nan_to_num(outcome))
    earlier = np.delete(status, visits.last)
    changes = (np.abs(status - outcome[visits.episode]) > 0).any()
    if not (changes and np.isnan(earlier).mean() < 0.5):
        return _Paid(reward, is_missing, is_late, has_outcome)
    # Most visits then say how things stood, so a last one that says nothing is a loss.
    is_missing[visits.last] = ~has_outcome & np.isnan(status[visits.last])
    return _Paid(reward, is_missing, is_late, has_outcome, np.isin(outcome, earlier))


def _paid_as_logged(visits: Timeline, column: LogColumn, logged: values.Numbers) -> _Paid:
    is_empty, nowhere = np.isnan(logged[visits.steps]), np.zeros(len(visits.steps), bool)
    is_guessed = visits.cells.layout.reward_per == "auto"
    if is_guessed and is_empty.any() and np.delete(is_empty, visits.last).all():
        has_outcome = _on_last_rows(visits, column, logged)
        return _Paid(_with_final_rows(visits, column, logged), nowhere, nowhere, has_outcome)
    is_missing = _missing(visits, column, logged)
    if is_guessed:
        _refuse_repeats(visits, column, logged)
    reward = _with_final_rows(visits, column, logged)
    accrues = np.delete(reward, visits.last).any()
    return _Paid(reward, is_missing, after_a_missed_visit(visits) if accrues else nowhere)


def _until_lost(
    visits: Timeline, paid: _Paid
) -> tuple[Bool[np.ndarray, " steps"], Int[np.ndarray, " episodes"]]:
    """The visits that count, and how each record ends. A patient who missed the first visit is lost
    at once. One who missed a later visit is cut off before it."""
    starts, is_first = visits.bounds[:-1], np.diff(visits.episode, prepend=-1) != 0
    is_loss = paid.is_missing | paid.is_late & is_first
    losses_before = is_loss.cumsum() - is_loss
    is_after_loss = losses_before > losses_before[starts][visits.episode]
    kept = ~is_after_loss & (is_first | ~paid.is_late)
    is_lost = np.logical_or.reduceat(is_loss & kept, starts)
    is_cut = np.logical_or.reduceat(paid.is_late, starts)
    return kept, np.select([is_lost, is_cut], [End.LOST, End.CUT], End.COMPLETED)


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
    has_baseline = bool(is_single and is_paid[first].any())
    if is_paid[timeline.padding].any():
        return has_baseline or bool(is_blank[first].all())
    # A baseline and one later visit, which some patients lack.
    some_return = is_paid[finals[finals >= 0]].any()
    some_do_not = ((finals < 0) | is_blank[finals]).any()
    has_flags = "terminal" in cells.roles or "censored" in cells.roles
    return has_baseline and bool(some_return and some_do_not) and not has_flags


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
            f"{{}} is repeated on every row of its episode, as in the others. {ASK_WHICH}",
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
