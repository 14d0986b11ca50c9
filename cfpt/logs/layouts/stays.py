"""Where each patient's decisions start and stop in a table of events, and with what outcome."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.cells import values
from cfpt.logs.cells.table import LogColumn
from cfpt.logs.columns.happenings import happenings
from cfpt.logs.columns.names import listed
from cfpt.logs.layouts.events import EventTable, Series
from cfpt.logs.layouts.windows import ROUNDING, PerEvent, PerPatient, Windows, fact_column
from cfpt.logs.spans import Span, span_of

_BIRTH = "MEDS_BIRTH"  # It has a time, but starts no stay.
_SILENT_WINDOWS = 10


class Outcome(NamedTuple):
    windows: Windows
    roles: dict[str, LogColumn]
    settings: dict[str, Any]  # How the table of decisions is to be read.
    use: str


class Stays(NamedTuple):
    events: EventTable
    width: Span
    until: float  # Since the start. Infinite without env.follow_up.
    start: PerPatient  # NaN if the patient has none.
    seen: PerPatient  # The time of the last event.
    left: PerPatient  # The time of the terminal code, or NaN.

    def windows(self, stop: PerPatient, counts: PerPatient | None = None) -> Windows:
        """By default there is a decision in each window that starts before `stop`."""
        width, name = self.width.length, self.events.name
        if counts is None:
            counts = np.maximum(np.ceil((stop - self.start) / width - ROUNDING), 1)
        counts = np.minimum(counts, np.ceil(self.until / width - ROUNDING))
        counts = np.where(stop >= self.start, counts, 0)
        if not counts.any():
            raise InputError(f"{name} has no event after the decisions start. Check env.start.")
        fix = "Use a longer env.window, a shorter env.follow_up or a later env.start."
        limits.check(name, "steps in one episode", int(counts.max()), fix)
        limits.check(f"{name}, in windows,", "rows", int(counts.sum()), fix)
        stop = np.minimum(stop, self.start + self.until - 100 * ROUNDING * width)
        numbers = self.events.roles["code"][0].row_numbers[self.events.examples]
        return Windows(name, self.width, self.start, stop, counts.astype(int), numbers)

    def clock(self, name: str, windows: Windows, elapsed: np.ndarray) -> LogColumn:
        if not self.width.unit:
            return windows.column(name, elapsed.round(9))
        return windows.column(
            name, pa.array((elapsed * 1e3).round().astype(int), pa.duration("ms"))
        )


def stays_of(events: EventTable, notes: list[str]) -> Stays:
    layout = events.layout
    width = _span(events, "window", layout.window)
    until = _span(events, "follow_up", layout.follow_up).length if layout.follow_up else np.inf
    time = np.where(events.rows_of(events.places(_BIRTH)), np.nan, events.time)
    first, seen = (_each(events, how, events.patient, time) for how in (np.fmin, np.fmax))
    start, where = _start(events, width, first)
    notes.append(f"a decision every {width}, from {where} (env.start)")
    left = np.full(len(start), np.nan)
    for name in layout.columns.terminal or ():
        series = events.series(name, "env.columns.terminal")
        if not series.only_happens and values.are_flags(series.value, series.decimal):
            is_set = values.flags(series.value, series.decimal, ~series.is_blank, "terminal")
            series = series.take(np.flatnonzero(is_set))
        left = np.fmin(left, _first(events, series, start))
        notes.append(f"terminal {name}, {len(series):,} events: no decision follows the first")
    return Stays(events, width, until, start, seen, left)


def _span(events: EventTable, key: str, given: Any) -> Span:
    span, name = span_of(given), events.roles["time"][0].name
    if bool(span.unit) == (events.kind == "number"):
        fix = "as a number in their unit" if span.unit else f"with a unit, as in {span}h or {span}d"
        raise InputError(f"{events.name}: {name} holds {events.kind}s, so give env.{key} {fix}.")
    return span


def _each(
    events: EventTable, how: np.ufunc, patient: Int[np.ndarray, " events"], time: PerEvent
) -> PerPatient:
    found = np.full(len(events.examples), np.nan)
    how.at(found, patient, time)
    return found


def _first(events: EventTable, series: Series, start: PerPatient) -> PerPatient:
    if np.isinf(series.time).any() or series.untimed:
        raise InputError(f"{events.name}: some {series.name} events have no time. Fill it in.")
    time = np.where(series.time >= start[series.patient], series.time, np.nan)
    return _each(events, np.fmin, series.patient, time)


def _start(events: EventTable, width: Span, first: PerPatient) -> tuple[PerPatient, str]:
    given = events.layout.start
    if isinstance(given, str):
        early = np.full(len(first), -np.inf)
        return _first(events, events.series(given, "env.start"), early), f"the first {given}"
    if events.kind == "date" and given is not None:
        raise InputError(
            f"{events.name} has dates, so env.start must be a code, such as admission's."
        )
    # Records that begin by time 0 count from something, such as admission or randomisation.
    if given is None and (events.kind == "date" or np.nanmedian(first) >= width.length):
        return first, "each patient's first event"
    return np.full(len(first), (given or 0) * width.scale), f"time {given or 0:g}"


def survival(stays: Stays, series: Series, notes: list[str], warnings: list[str]) -> Outcome:
    """A patient is followed to their last event, or throughout if they have the terminal code."""
    events = stays.events
    if not series.only_happens:
        happened = happenings(series.value, events.layout, series.decimal, notes)
        series = series.take(np.flatnonzero(happened))
    when = _first(events, series, stays.start)
    has_event, has_left = ~np.isnan(when), ~np.isnan(stays.left)
    is_free = has_left & np.isfinite(stays.until)
    end = np.where(has_event, when, stays.seen) - stays.start
    end = np.where(is_free & ~has_event, stays.until, end)
    windows = stays.windows(np.fmin(np.where(has_event, when, stays.seen), stays.left))
    others = np.where(events.rows_of(events.places(series.name)), np.nan, events.time)
    silence = when - _each(events, np.fmax, events.patient, others)
    is_late = (silence > _SILENT_WINDOWS * stays.width.length) & ~has_left & (end <= stays.until)
    if is_late.sum() > has_event.sum() / 5:
        warnings.append(
            f"{is_late.sum():,} patients have {series.name} long after their other events, while "
            "the rest are censored at their last. If it is recorded after discharge too, name "
            "the code of discharge in env.columns.terminal."
        )
    roles = {
        "event": windows.column("(event)", has_event[windows.patient].astype(int)),
        "event_time": stays.clock("(end)", windows, end[windows.patient]),
    }
    use = f"{has_event.sum():,} were a patient's first since the start, and are the event"
    return Outcome(windows, roles, {}, use)


def rewarded(stays: Stays, series: Series) -> Outcome:
    layout = stays.events.layout
    is_once = np.bincount(series.patient).max() == 1 or series.is_fact
    if layout.reward_per == "step" or (layout.reward_per == "auto" and not is_once):
        return _per_window(stays, series)
    if series.only_happens:
        raise InputError(
            f"{stays.events.name}: a patient without {series.name} may only have been lost. Set "
            f"env.columns.event={series.name} and env.follow_up in place of env.columns.reward; "
            "or, if each one earns a reward, env.reward_per=step."
        )
    if series.is_fact:
        windows = stays.windows(np.fmin(stays.seen, stays.left))
        column = fact_column(windows, series)
    else:
        series = series.take(np.flatnonzero(~series.is_blank))
        last = np.full(len(stays.start), -1)
        np.maximum.at(last, series.patient, np.arange(len(series)))
        stop = np.where(last < 0, stays.seen, series.time[last])
        windows = stays.windows(np.fmin(stop, stays.left))
        column = series.value.take(last[windows.patient])
    settings = {"reward_per": "episode", "follow_up": None}
    use = "the patient's outcome; one without it is cut off (env.reward_per=step)"
    return Outcome(windows, {"reward": column}, settings, use)


def _per_window(stays: Stays, series: Series) -> Outcome:
    layout, has_left = stays.events.layout, ~np.isnan(stays.left)
    stop = np.fmin(stays.seen, stays.left)
    span = (stop - stays.start) / stays.width.length
    counts = np.where(has_left, np.ceil(span - ROUNDING), np.floor(span + ROUNDING) + 1)
    windows = stays.windows(stop, np.maximum(counts, 1))
    slots = windows.slots(series, late=True)
    reward = windows.totals(slots, _earned(series, layout.rewards, slots >= 0))[windows.before + 1]
    roles = {"reward": windows.column(series.name, reward)}
    use = f"{windows.n_inside(slots, 1):,} in a window, summed as its reward; no event is 0"
    if layout.ending == "auto":
        most = np.ceil(stays.until / stays.width.length - ROUNDING)
        if np.isinf(most) and not layout.columns.terminal:
            most = windows.counts.max()
        ended = has_left | (windows.counts == most)
        roles["terminal"] = windows.column(
            "(ended)", (ended[windows.patient] & windows.is_last) * 1
        )
        use += ". A record that stops early is cut off (env.columns.terminal, env.ending)"
    return Outcome(windows, roles, {"reward_per": "step", "rewards": None, "follow_up": None}, use)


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
