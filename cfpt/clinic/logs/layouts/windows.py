"""Cut each patient's time into windows, and say what a code's events amount to in each.

A decision is made where its window starts. It knows only the events strictly before that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, Positions
from cfpt.clinic.logs.layouts.events import Series
from cfpt.clinic.logs.spans import Span

ROUNDING = 1e-9  # Of a window. 0.3 is the start of the fourth window of 0.1.
PerPatient = Float[np.ndarray, " patients"]
PerEvent = Float[np.ndarray, " events"]
PerSlot = Float[np.ndarray, " slots"]


@dataclass(frozen=True, eq=False)
class Windows:
    """Each patient has a slot for the window before their first decision, then one for each."""

    file: str
    width: Span
    start: PerPatient
    stop: PerPatient  # Later events are not used.
    counts: Int[np.ndarray, " patients"]
    row_numbers: Int[np.ndarray, " patients"]
    landmarks: Float[np.ndarray, " windows"] | None = None  # When each one's action is settled.

    @cached_property
    def patient(self) -> Int[np.ndarray, " decisions"]:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def before(self) -> Int[np.ndarray, " decisions"]:
        """The slot that ends at each decision. The next one is the decision's own."""
        return np.arange(len(self.patient)) + self.patient

    @cached_property
    def elapsed(self) -> Float[np.ndarray, " decisions"]:
        return (self.before - self._first[self.patient]) * self.width.length

    @cached_property
    def is_last(self) -> np.ndarray:
        return np.diff(self.patient, append=-1) != 0

    @cached_property
    def _first(self) -> Int[np.ndarray, " patients"]:
        return np.cumsum(self.counts + 1) - self.counts - 1

    @property
    def _size(self) -> int:
        return len(self.patient) + len(self.counts)

    def column(self, name: str, cells: np.ndarray | pa.Array) -> LogColumn:
        cells = pa.array(cells, from_pandas=True)
        return LogColumn(self.file, name, cells, self._numbers)

    @cached_property
    def _numbers(self) -> Int[np.ndarray, " decisions"]:
        return self.row_numbers[self.patient]

    def slots(self, series: Series, *, lasting: bool = False, late: bool = False) -> Positions:
        """Each event's slot, or -1. Old events that are `lasting` count for the first slot, and
        a `late` one at the very end counts for the last."""
        patient, counts = series.patient, self.counts[series.patient]
        slot = np.floor((series.time - self.start[patient]) / self.width.length + ROUNDING) + 1
        slot = np.maximum(slot, 0) if lasting else slot
        slot = np.minimum(slot, counts) if late else slot
        is_used = (
            (slot >= 0) & (slot <= counts) & (counts > 0) & (series.time <= self.stop[patient])
        )
        return np.where(is_used, self._first[patient] + slot, -1).astype(int)

    def places(self, series: Series, slots: Positions) -> tuple[Positions, PerEvent]:
        """For the events in a decision's own window: its number from 0, and the time into it."""
        is_inside = slots > self._first[series.patient]
        patient = series.patient[is_inside]
        window = slots[is_inside] - self._first[patient] - 1
        offset = series.time[is_inside] - self.start[patient] - window * self.width.length
        return window, np.where(offset < ROUNDING * self.width.length, 0, offset)

    def totals(self, slots: Positions, amounts: PerEvent | None = None) -> PerSlot:
        return np.bincount(slots + 1, amounts, self._size + 1)[1:].astype(float)

    def highest(self, slots: Positions, amounts: PerEvent) -> PerSlot:
        most = np.full(self._size + 1, np.nan)
        np.fmax.at(most, slots, amounts)
        return most[:-1]

    def latest(self, slots: Positions, *, carried: bool) -> Int[np.ndarray, " slots"]:
        """The last event in each slot, or if `carried` up to its end; -1 if there is none."""
        latest = np.full(self._size + 1, -1)
        np.maximum.at(latest, slots, np.arange(len(slots)))
        if not carried:
            return latest[:-1]
        is_known = latest[:-1] >= 0
        is_known[self._first] = True
        return latest[np.maximum.accumulate(np.where(is_known, np.arange(self._size), 0))]

    def n_ties(self, series: Series) -> int:
        """The events at the very time of a decision."""
        if series.is_fact:
            return 0
        place = (series.time - self.start[series.patient]) / self.width.length
        whole = np.round(place)
        is_decision = (whole >= 0) & (whole < self.counts[series.patient])
        return int((is_decision & (np.abs(place - whole) < ROUNDING)).sum())

    def n_inside(self, slots: Positions, shift: int) -> int:
        """The events in the slots before decisions, or with a shift of 1 in their own."""
        return int(self.totals(slots)[self.before + shift].sum())


def state_columns(windows: Windows, series: Series, name: str) -> tuple[list[LogColumn], str]:
    """A code's columns of the state, its age last if it has one, and how its events were used."""
    if series.is_fact:
        return [fact_column(windows, series)], "a fact that holds throughout"
    if not series.only_happens:
        series = series.take(np.flatnonzero(~series.is_blank))
    latest = windows.latest(windows.slots(series, lasting=True), carried=True)[windows.before]
    now = windows.start[windows.patient] + windows.elapsed
    age = np.where(latest < 0, np.nan, now - series.time[latest]) / windows.width.scale
    aged = windows.column(f"{series.name}_age", age.round(9))
    if series.only_happens:
        slots = windows.slots(series)
        count = windows.column(f"{series.name}_count", windows.totals(slots)[windows.before])
        used = windows.n_inside(slots, 0)
        return [
            count,
            aged,
        ], f"{used:,} counted in the window before a decision, with the last's age"
    used = int(np.count_nonzero(np.bincount(latest + 1)[1:]))
    value = replace(series.value.take(latest), name=name)
    return [value, aged], f"{used:,} were the last value before a decision, carried with its age"


def fact_column(windows: Windows, series: Series) -> LogColumn:
    if series.only_happens:
        return windows.column(series.name, np.isin(windows.patient, series.patient).astype(int))
    series = series.take(np.flatnonzero(~series.is_blank))
    own = np.full(len(windows.counts), -1)
    own[series.patient] = np.arange(len(series))
    codes = values.labels(series.value, series.decimal).codes
    series.value.refuse(
        codes != codes[own[series.patient]],
        "{} is not the patient's only value, as a fact's must be. Keep one.",
    )
    return series.value.take(own[windows.patient])


def action_columns(windows: Windows, series: Series, how: str) -> tuple[list[LogColumn], str]:
    """What was given in each decision's window, then in the one before, and how it was found."""
    if series.is_fact:
        return [fact_column(windows, series)], "a fact that holds throughout"
    if how == "auto":
        how = "count" if series.only_happens else "sum" if series.is_numeric else "last"
    slots = windows.slots(series, lasting=how == "carry")
    is_label = how in ("last", "carry") and not series.is_numeric
    if how != "count":
        series.value.refuse(
            series.is_blank & (slots >= 0),
            f"the value is missing. Fill it in, or set 'env.combine={{{series.name}:count}}'.",
        )
    if is_label:
        latest = windows.latest(slots, carried=how == "carry")
        given = pc.if_else(latest < 0, "none", series.value.take(latest).as_text)
    else:
        given = pa.array(_amounts(windows, series, slots, how))
    columns = [
        windows.column(series.name, given.take(windows.before + 1)),
        windows.column(f"previous_{series.name}", given.take(windows.before)),
    ]
    none = "no change" if how == "carry" else "the action none" if is_label else "0"
    used = windows.n_inside(slots, 1)
    return columns, f"{used:,} in a window, combined by {how}; no event is {none} (env.combine)"


def _amounts(windows: Windows, series: Series, slots: Positions, how: str) -> PerSlot:
    if how == "count":
        return windows.totals(slots)
    fix = "Correct the cell, or give it a number with env.relabel."
    amounts = np.nan_to_num(values.numbers(series.value, series.decimal, slots >= 0, fix))
    if how == "max":
        return np.nan_to_num(windows.highest(slots, amounts))
    if how in ("last", "carry"):
        return np.append(amounts, 0)[windows.latest(slots, carried=how == "carry")]
    shares = np.maximum(windows.totals(slots), 1) if how == "mean" else 1
    # Rounded, so that 0.1 and 0.2 make the same action as 0.3.
    return (windows.totals(slots, amounts) / shares).round(9)


def landmarks(
    windows: Windows, actions: Sequence[Series], ended: Bool[np.ndarray, " patients"]
) -> Float[np.ndarray, " windows"]:
    """When the action is settled in the first window, the second and so on, from its start.

    A patient who dies early in a window had less time to be treated in it. So a window's action
    counts only from the last moment at which anyone's was still being given, and only for those who
    are still there. This is the landmark design of Anderson, Cain and Gelber (1983).
    """
    latest = np.zeros(windows.counts.max())
    for series in (each for each in actions if not each.is_fact):
        slots = windows.slots(series)
        given = windows.totals(slots)[windows.before + 1]
        # An action that is written down once, for everyone, does not grow with time.
        if given.max() > 1 or not given[windows.is_last & ended[windows.patient]].all():
            np.maximum.at(latest, *windows.places(series, slots))
    return latest
