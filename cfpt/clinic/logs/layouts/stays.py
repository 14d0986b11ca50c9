"""Where each patient's decisions start and stop in a table of events."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.columns.happenings import FREE
from cfpt.clinic.logs.layouts.events import EventTable, Series
from cfpt.clinic.logs.layouts.windows import ROUNDING, PerEvent, PerPatient, Windows, landmarks
from cfpt.clinic.logs.spans import Span, span_of
from cfpt.data import limits
from cfpt.errors import InputError

_BIRTH = "MEDS_BIRTH"  # It has a time, but starts no stay.
_DAY = 86_400
Patients = Bool[np.ndarray, " patients"]


class Stays(NamedTuple):
    events: EventTable
    actions: list[Series]
    width: Span
    until: float  # Since the start. Infinite without env.follow_up.
    start: PerPatient  # NaN if the patient has none.
    seen: PerPatient  # The time of the last event.
    left: PerPatient  # The time of the terminal code, or NaN.

    def windows(self, stop: PerPatient, ended: Patients, counts: PerPatient) -> Windows:
        """A record that `ended` before its last window's action was settled loses that window."""
        width, name = self.width.length, self.events.name
        counts = np.minimum(np.maximum(counts, 1), np.ceil(self.until / width - ROUNDING))
        counts = np.where(stop >= self.start, counts, 0).astype(int)
        if not counts.any():
            raise InputError(f"{name} has no event after the decisions start. Check env.start.")
        fix = "Use a longer env.window, a shorter env.follow_up or a later env.start."
        limits.check(name, "steps in one episode", int(counts.max()), fix)
        limits.check(f"{name}, in windows,", "rows", int(counts.sum()), fix)
        used = np.minimum(stop, self.start + self.until - 100 * ROUNDING * width)
        numbers = self.events.roles["code"][0].row_numbers[self.events.examples]
        whole = Windows(name, self.width, self.start, used, counts, numbers)
        settled = landmarks(whole, self.actions, ended)
        is_unsettled = ended & (counts > 1) & self.is_before(stop, counts - 1, settled)
        return replace(whole, counts=counts - is_unsettled, landmarks=settled)

    def is_before(
        self, time: PerPatient, window: np.ndarray | int, settled: np.ndarray
    ) -> Patients:
        """Whether the time is no later than the window's landmark, if it has one."""
        offset = time - self.start - (window + ROUNDING) * self.width.length
        return (offset <= settled[window]) & (settled[window] > 0)

    def begun(self, stop: PerPatient, ended: Patients) -> PerPatient:
        """The windows that start before `stop`. A lost patient's last decision may be just then."""
        events, given = self.events, self.events.layout.columns
        names = (*(given.state or ()), *(given.action or ()))
        rows = events.rows_of([place for name in names for place in events.places(name)])
        read = each_patient(events, np.fmax, events.patient[rows], events.time[rows])
        given_at = (each.time - self.start[each.patient] for each in self.actions)
        if not any((time >= self.width.length).any() for time in given_at):
            read = stop  # No later window has an action that could be missing.
        at_last = np.floor((np.minimum(read, stop) - self.start) / self.width.length + ROUNDING) + 1
        before = np.ceil((stop - self.start) / self.width.length - ROUNDING)
        return np.where(ended, before, np.fmax(before, at_last))

    def clock(self, name: str, windows: Windows, elapsed: np.ndarray) -> LogColumn:
        if not self.width.unit:
            return windows.column(name, elapsed.round(9))
        return windows.column(
            name, pa.array((elapsed * 1e3).round().astype(int), pa.duration("ms"))
        )


def stays_of(events: EventTable, actions: list[Series], notes: list[str]) -> Stays:
    layout = events.layout
    width = _span(events, "window", layout.window)
    until = _span(events, "follow_up", layout.follow_up).length if layout.follow_up else np.inf
    time = np.where(events.rows_of(events.places(_BIRTH)), np.nan, events.time)
    first, seen = (each_patient(events, how, events.patient, time) for how in (np.fmin, np.fmax))
    start, where = _start(events, width, first)
    notes.append(f"a decision every {width}, from {where} (env.start)")
    left = np.full(len(start), np.nan)
    for name in dict.fromkeys(
        [*(layout.columns.terminal or ()), *[FREE] * bool(events.places(FREE))]
    ):
        series = events.series(name, "env.columns.terminal")
        if not series.only_happens and values.are_flags(series.value, series.decimal):
            is_set = values.flags(series.value, series.decimal, ~series.is_blank, "terminal")
            series = series.take(np.flatnonzero(is_set))
        left = np.fmin(left, first_of(events, with_clock(events, series, notes), start))
        notes.append(f"terminal {name}, {len(series):,} events: no decision follows the first")
    return Stays(events, actions, width, until, start, seen, left)


def _span(events: EventTable, key: str, given: Any) -> Span:
    span, name = span_of(given), events.roles["time"][0].name
    if bool(span.unit) == (events.kind == "number"):
        fix = "as a number in their unit" if span.unit else f"with a unit, as in {span}h or {span}d"
        raise InputError(f"{events.name}: {name} holds {events.kind}s, so give env.{key} {fix}.")
    return span


def each_patient(
    events: EventTable, how: np.ufunc, patient: Int[np.ndarray, " events"], time: PerEvent
) -> PerPatient:
    found = np.full(len(events.examples), np.nan)
    how.at(found, patient, time)
    return found


def with_clock(events: EventTable, series: Series, notes: list[str]) -> Series:
    """An end that has only a date stands at midnight. It came after the rest of that day."""
    is_dated = np.nan_to_num(series.time, neginf=1) % _DAY == 0
    if events.kind != "date" or not is_dated.any():
        return series
    day = each_patient(events, np.fmax, series.patient[is_dated], series.time[is_dated])
    rows = events.time < day[events.patient] + _DAY
    last = each_patient(events, np.fmax, events.patient[rows], events.time[rows])[series.patient]
    is_moved = (series.time == day[series.patient]) & (last > series.time)
    if is_moved.any():
        notes.append(
            f"{is_moved.sum():,} {series.name} events have a date and no time of day, and are "
            "placed at the patient's last event of that day"
        )
    return replace(series, time=np.where(is_moved, last, series.time))


def first_of(events: EventTable, series: Series, start: PerPatient) -> PerPatient:
    if np.isinf(series.time).any() or series.untimed:
        raise InputError(f"{events.name}: some {series.name} events have no time. Fill it in.")
    time = np.where(series.time >= start[series.patient], series.time, np.nan)
    return each_patient(events, np.fmin, series.patient, time)


def _start(events: EventTable, width: Span, first: PerPatient) -> tuple[PerPatient, str]:
    given = events.layout.start
    if isinstance(given, str):
        early = np.full(len(first), -np.inf)
        return first_of(events, events.series(given, "env.start"), early), f"the first {given}"
    if events.kind == "date" and given is not None:
        raise InputError(
            f"{events.name} has dates, so env.start must be a code, such as admission's."
        )
    # Records that begin by time 0 count from something, such as admission or randomisation.
    if given is None and (events.kind == "date" or np.nanmedian(first) >= width.length):
        return first, "each patient's first event"
    return np.full(len(first), (given or 0) * width.scale), f"time {given or 0:g}"
