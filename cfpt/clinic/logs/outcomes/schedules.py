"""A study's planned visits, which a patient may stop coming to."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.logs.cells.times import joint_times
from cfpt.clinic.logs.columns.names import plain
from cfpt.clinic.logs.outcomes.visits import Followed
from cfpt.clinic.logs.rows.ordering import as_times
from cfpt.clinic.logs.rows.timeline import Timeline
from cfpt.data.follow_up import End, by_visit

_OF_VISITS = re.compile(r"visit|stage|wave|cycle|timepoint|week|month|year")
# A length is the planned one if this share of records have it, and ten times fewer go beyond.
_MANY, _FEWER = 0.2, 10
_FEWEST_GAPS = 30  # Between visits. With fewer, a column could rise in all of them by chance.
_KEPT_TO = 0.9  # The share of rows that must be planned visits, for there to be a schedule.
_IN_WINDOW = 0.75  # Of the visits of full records. Dates that stray more often follow no plan.


def is_scheduled(followed: Followed) -> bool:
    roles = followed.visits.cells.roles
    is_named = any(_OF_VISITS.search(plain(column.name)) for column in roles.get("time", ()))
    return is_named or not followed.decides.all()


def planned_length(visits: Timeline) -> int | None:
    counts = np.bincount(visits.lengths)
    beyond = len(visits.ids) - counts.cumsum()
    planned = np.flatnonzero((counts > _MANY * len(visits.ids)) & (counts > _FEWER * beyond))
    return int(planned[0]) if len(planned) else None


def after_a_missed_visit(visits: Timeline) -> Bool[np.ndarray, " visits"]:
    """A sum over the planned visits is unknown from the first that was missed. Censoring
    there makes the losses monotone, as Robins, Rotnitzky and Zhao (1995) do."""
    none = np.zeros(len(visits.steps), bool)
    if visits.shows_final.any() or visits.cells.layout.window:
        return none
    found = (_after_a_gap(visits, time) for time in _clocks(visits) if not np.isnan(time).any())
    return next((each for each in found if each.any()), none)


def _clocks(visits: Timeline) -> Iterator[Float[np.ndarray, " visits"]]:
    """Without a time column, any whose values come in the same order for every patient will do."""
    cells, goes_on = visits.cells, np.diff(visits.episode) == 0
    if "time" in cells.roles:
        times = joint_times(cells.roles["time"], cells.decimal, cells.file.dayfirst)
        yield times.readings[0][visits.steps]
    elif cells.layout.columns.time is None and goes_on.sum() >= _FEWEST_GAPS:
        number = np.arange(len(visits.steps)) - visits.bounds[visits.episode]
        for column in cells.unused:
            time = as_times(column, cells)[visits.steps]
            if np.isnan(time).any():  # A label's place is the one that it has in a full record.
                codes = column.codes[visits.steps]
                places = np.zeros(codes.max() + 1)
                np.maximum.at(places, codes, number)
                time = places[codes]
            if (np.diff(time)[goes_on] > 0).all():
                yield time


def _after_a_gap(
    visits: Timeline, time: Float[np.ndarray, " visits"]
) -> Bool[np.ndarray, " visits"]:
    cells, none = visits.cells, np.zeros(len(time), bool)
    slot, first = _slots(visits, time), visits.bounds[:-1]
    came = np.bincount(
        slot[(np.diff(slot, prepend=-1) != 0) | (np.diff(visits.episode, prepend=-1) != 0)]
    )
    stayed = np.bincount(slot[visits.last])[::-1].cumsum()[::-1]
    is_planned = (came > _MANY * len(visits.ids)) & (came > stayed / 4)
    # Without a schedule that most keep to, a gap is only a longer wait for the next decision.
    if came[is_planned].sum() < max(_KEPT_TO * len(slot), stayed[is_planned].sum() / 2):
        return none
    if "terminal" in cells.roles and np.bincount(slot[visits.last]).max() < len(visits.ids) / 2:
        return none  # Courses of care end when they will.
    attended = (is_planned[slot] * 1).cumsum()
    attended -= (attended - is_planned[slot])[first][visits.episode]
    behind = (attended < is_planned.cumsum()[slot]).cumsum()
    return behind > np.append(0, behind)[first][visits.episode]


def _slots(visits: Timeline, time: Float[np.ndarray, " visits"]) -> Int[np.ndarray, " visits"]:
    """Times that lie much closer together than one patient's visits do are the same visit."""
    near = np.quantile(np.delete(np.diff(time), visits.last[:-1]), 0.1) / 2
    start = time[visits.bounds[:-1]]
    if np.mean(np.abs(start - np.median(start)) <= near) < 0.5:  # Each has a start of their own.
        time = time - start[visits.episode]
    distinct, place = np.unique_inverse(time)
    slot = np.append(0, (np.diff(distinct) > near).cumsum())[place]
    is_merged = np.delete(np.diff(slot) == 0, visits.last[:-1]).mean() > 1 - _KEPT_TO
    return _in_windows(visits, time, slot) if is_merged else slot


def _in_windows(
    visits: Timeline, time: Float[np.ndarray, " visits"], otherwise: Int[np.ndarray, " visits"]
) -> Int[np.ndarray, " visits"]:
    """Loosely kept dates run together. Full records show when each visit is due, and a shorter
    record's visits go to the nearest, as in a trial's analysis windows."""
    planned = planned_length(visits) or int(visits.lengths.max())
    number = np.arange(len(time)) - visits.bounds[visits.episode]
    missed = planned - visits.lengths[visits.episode]
    due = np.median(time[missed == 0].reshape(-1, planned), axis=0)
    nearest = np.searchsorted((due[1:] + due[:-1]) / 2, time)
    if np.mean((nearest == number)[missed == 0]) < _IN_WINDOW:
        return otherwise
    return np.where(missed < 0, nearest, nearest.clip(number, number + missed))


def without_extra_visits(followed: Followed) -> Followed:
    """A sum over more visits than were planned could not be compared with the others."""
    visits, spells = followed.visits, followed.spells
    is_summed = spells.aim.measure == "sum" and np.delete(spells.reward, spells.last).any()
    if not (is_summed and is_scheduled(followed)) or "terminal" in visits.cells.roles:
        return followed
    planned = planned_length(visits) or 1
    if (
        planned == 1
        or visits.cells.layout.ending == "terminal"
        or (kept := spells.visit < planned).all()
    ):
        return followed
    visits.cells.findings.ignored[f"visits beyond the usual {planned} (env.ending=terminal)"] = int(
        (~kept).sum()
    )
    end, visits = (
        np.where(visits.lengths > planned, End.COMPLETED, spells.end),
        visits.keeping(kept),
    )
    own = by_visit(visits.bounds, spells.reward[kept], end)
    return Followed(
        visits, followed.decides[kept], replace(own, aim=spells.aim, early=spells.early)
    )
