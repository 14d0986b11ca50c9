"""The outcome of each stay in a table of events, as columns of the table of decisions."""

from typing import Any, NamedTuple

import numpy as np

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.happenings import EVENT, FREE, LOST, happenings
from cfpt.clinic.logs.columns.names import listed, matching, names_death
from cfpt.clinic.logs.layouts.events import Series
from cfpt.clinic.logs.layouts.stays import Patients, Stays, each_patient, first_of, with_clock
from cfpt.clinic.logs.layouts.windows import ROUNDING, PerEvent, PerPatient, Windows, fact_column
from cfpt.errors import InputError

_SILENT_WINDOWS = 10
_MOSTLY = 0.75


class Outcome(NamedTuple):
    windows: Windows
    roles: dict[str, LogColumn]  # Those in brackets are for the reader alone.
    settings: dict[str, Any]  # How the table of decisions is to be read.
    use: str
    early: Patients  # Their record ended before their first action was settled.


def survival(stays: Stays, series: Series, notes: list[str]) -> Outcome:
    """A patient is followed to their last event, or throughout if they have the terminal code."""
    events, left = stays.events, stays.left
    series, (how, coded) = with_clock(events, series, notes), _closing_codes(stays)
    is_closed = how != ""
    how[~is_closed] = LOST
    if not series.only_happens:
        found = happenings(series.value, events.layout, series.decimal, notes)
        left = np.fmin(left, first_of(events, series.take(np.flatnonzero(found.free)), stays.start))
        for name, rows in found.unclear.items():
            is_last = rows & (series.time == stays.seen[series.patient])
            how[series.patient[is_last]], coded = name, series.value
        series = series.take(np.flatnonzero(found.event))
    when = first_of(events, series, stays.start)
    has_event, has_left = ~np.isnan(when), ~np.isnan(left)
    how = np.select([has_event, has_left], [EVENT, FREE], how if has_event.any() else LOST)
    end = np.where(has_event, when, np.fmin(stays.seen, left))
    stop, ended = np.fmin(end, left), has_event | has_left
    windows = stays.windows(stop, ended, stays.begun(stop, ended))
    others = np.where(events.rows_of(events.places(series.name)), np.nan, events.time)
    silence = when - each_patient(events, np.fmax, events.patient, others)
    is_late = (silence > _SILENT_WINDOWS * stays.width.length) & ~has_left
    is_late &= end - stays.start <= stays.until
    is_open = ~ended & (end - stays.start < stays.until) & ~is_closed & (windows.counts > 0)
    if is_late.sum() > has_event.sum() / 5 and is_open.sum() > is_late.sum():
        raise InputError(
            f"{events.name}: {is_late.sum():,} patients have {series.name} long after their other "
            "events, while the rest would be censored at their last. If it is recorded after "
            "discharge too, name the code of discharge in env.columns.terminal. Or give each "
            "patient an event such as end_of_follow_up on the last day that it could be known."
        )
    patients = np.unique(series.patient)
    if before := np.count_nonzero(~has_event[patients] & (windows.counts[patients] > 0)):
        finding = f"{before:,} patients have {series.name} only before their decisions start"
        if names_death(series.name):
            raise InputError(f"{events.name}: {finding}. Correct its times, or env.start.")
        notes.append(f"{finding}, which does not count")
    roles = {
        "(open)": windows.column("(open)", is_open[windows.patient] * 1),
        "event": windows.column(series.name, how[windows.patient]),
        "event_time": stays.clock("(end)", windows, (end - stays.start)[windows.patient]),
        "(left)": stays.clock("(left)", windows, (stop - stays.start)[windows.patient]),
        "(code)": windows.column(coded.name, windows.patient),
    }
    use = f"{has_event.sum():,} were a patient's first since the start, and are the event"
    return Outcome(windows, roles, {}, use, _is_early(stays, windows, stop, ~ended))


def _closing_codes(stays: Stays) -> tuple[np.ndarray, LogColumn]:
    """An unused code that only ever closes a record may say how it ended. With its column."""
    events, codes = stays.events, stays.events.code.codes
    is_last = events.time == stays.seen[events.patient]
    share = np.bincount(codes, is_last) / np.bincount(codes)
    closing = [
        i for i in events.unused if share[i] > _MOSTLY and events.code.names[i].casefold() != EVENT
    ]
    rows, how = (
        np.flatnonzero(events.rows_of(closing) & is_last),
        np.full(len(stays.seen), "", object),
    )
    how[events.patient[rows]] = np.array(events.code.names, object)[codes[rows]]
    return how, events.roles["code"][0]


def _is_early(
    stays: Stays, windows: Windows, stop: PerPatient, may_tie: Patients | bool
) -> Patients:
    """Those who `may_tie` count as still there at the very time of their last event."""
    assert windows.landmarks is not None
    return stays.is_before(
        stop + may_tie * 10 * ROUNDING * stays.width.length, 0, windows.landmarks
    )


def rewarded(stays: Stays, series: Series) -> Outcome:
    layout, has_left = stays.events.layout, ~np.isnan(stays.left)
    is_once = np.bincount(series.patient).max() == 1 or series.is_fact
    if layout.reward_per == "step" or (layout.reward_per == "auto" and not is_once):
        return _per_window(stays, series)
    if series.only_happens:
        raise InputError(
            f"{stays.events.name}: a patient without {series.name} may only have been lost. Set "
            f"env.columns.event={series.name} and env.follow_up in place of env.columns.reward; "
            "or, if each one earns a reward, env.reward_per=step."
        )
    series, last = series.take(np.flatnonzero(~series.is_blank)), np.full(len(has_left), -1)
    np.maximum.at(last, series.patient, np.arange(len(series)))
    is_timed = (last >= 0) & (not series.is_fact)
    stop, ended = (
        np.fmin(np.where(is_timed, series.time[last], stays.seen), stays.left),
        has_left | is_timed,
    )
    counts = stays.begun(stop, ended)
    windows = stays.windows(stop, ended, np.minimum(counts, np.nanmax(counts[last >= 0])))
    column = (
        fact_column(windows, series) if series.is_fact else series.value.take(last[windows.patient])
    )
    roles = {"reward": column}
    if layout.columns.terminal and layout.ending == "auto":
        roles["terminal"] = _flags(windows, has_left | (last >= 0))
    settings = {"reward_per": "episode", "follow_up": None}
    use = "the patient's outcome; one without it is lost (env.reward_per=step)"
    return Outcome(
        windows, roles, settings, use, ended & _is_early(stays, windows, stop, ~has_left)
    )


def _flags(windows: Windows, ended: Patients) -> LogColumn:
    return windows.column("(ended)", (ended[windows.patient] & windows.is_last) * 1)


def _per_window(stays: Stays, series: Series) -> Outcome:
    layout, has_left = stays.events.layout, ~np.isnan(stays.left)
    stop = np.fmin(stays.seen, stays.left)
    span = (stop - stays.start) / stays.width.length
    counts = np.where(has_left, np.ceil(span - ROUNDING), np.floor(span + ROUNDING) + 1)
    windows = stays.windows(stop, has_left, counts)
    if not series.only_happens:
        series = series.take(np.flatnonzero(~series.is_blank))
    slots, own = windows.slots(series, late=True), windows.before + 1
    reward = windows.totals(slots, _earned(series, layout.rewards, slots >= 0))[own]
    is_empty = (given := windows.totals(slots)[own]) == 0
    use = f"{windows.n_inside(slots, 1):,} in a window, summed as its reward; no event is "
    if is_due := _is_due(stays, series, is_empty[~windows.is_last]):
        is_closing = windows.is_last & has_left[windows.patient]
        reward[is_empty & ~is_closing] = np.nan
    use += f"a missing outcome ('env.relabel={{{series.name}:{{NA:0}}}}')" if is_due else "0"
    roles = {}
    if layout.ending == "auto":
        most = np.ceil(stays.until / stays.width.length - ROUNDING)
        if np.isinf(most) and not layout.columns.terminal:
            most = windows.counts.max()
        roles["terminal"] = _flags(windows, ended := has_left | (windows.counts == most))
        if not is_due:  # Nobody watched the rest of that window.
            reward[windows.is_last & ~ended[windows.patient]] = np.nan
        is_thin = given < np.median(given) if is_due else True
        reward[windows.is_last & is_thin & _stops_sooner(stays, windows)[windows.patient]] = np.nan
        use += ". A record that stops early is lost (env.columns.terminal, env.ending)"
    roles["reward"] = windows.column(series.name, reward)
    settings: dict[str, Any] = {"reward_per": "step", "rewards": None, "follow_up": None}
    return Outcome(windows, roles, settings, use, has_left & _is_early(stays, windows, stop, False))


def _stops_sooner(stays: Stays, windows: Windows) -> Patients:
    """Those last seen earlier in their last window than a point at which many records end."""
    into = (
        ((stays.seen - stays.start) / stays.width.length - windows.counts + 1).clip(max=1).round(6)
    )
    is_open = np.isnan(stays.left) & (windows.counts > 0)
    own = into[is_open & (windows.counts == windows.counts.max())]
    usual = np.quantile(own, _MOSTLY, method="lower") if len(own) else 0
    return is_open & (into < usual) & ((own == usual).sum() > (1 - _MOSTLY) * len(own))


def _is_due(stays: Stays, series: Series, is_empty: np.ndarray) -> bool:
    """Whether the reward is a measurement that nearly every window has, so that none is a gap."""
    relabel = stays.events.layout.relabel or {}
    is_zero = any("NA" in new for name, new in relabel.items() if matching([series.name], name))
    return not (series.only_happens or is_zero) and is_empty.sum() <= (1 - _MOSTLY) * len(is_empty)


def _earned(series: Series, paid: dict[str, float | None] | None, used: np.ndarray) -> PerEvent:
    """An event that only happens has the value 1."""
    if series.only_happens:
        codes, names = np.zeros(len(series), int), values.labels(series.value, series.decimal).names
        names = names if paid and names and names[0] in paid else ["1"]
        if paid is None:
            return np.ones(len(series))
    elif paid is None:
        fix = "Correct the cell, or give each value its reward: 'env.rewards={pos:0,neg:1}'."
        return np.nan_to_num(values.numbers(series.value, series.decimal, used, fix))
    else:
        codes, names = values.labels(series.value, series.decimal)
    if unknown := [name for name in names if name not in paid]:
        raise InputError(f"env.rewards has no entry for {series.name}'s {listed(unknown, 12)}.")
    return np.array([*(paid[name] or 0 for name in names), 0], float)[codes]
