"""A long table of events: a patient, a time, a code and perhaps a value."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.spellings import respelt
from cfpt.clinic.logs.cells.table import LogColumn, LogTable, Positions, RowMask
from cfpt.clinic.logs.cells.times import Kind, exact_times, holds_dates, is_time_of_day
from cfpt.clinic.logs.columns.happenings import FREE
from cfpt.clinic.logs.columns.names import listed, locate_events, matching
from cfpt.clinic.logs.options import Layout, LogFile
from cfpt.errors import InputError
from cfpt.settings import suggest

_PARTS = "//"  # MEDS joins the parts of a code with it, as in GENDER//F.


@dataclass(frozen=True, eq=False)
class Series:
    """One code's events in time order. Facts have no time, and stand at minus infinity."""

    name: str
    patient: Int[np.ndarray, " events"]
    time: Float[np.ndarray, " events"]
    value: LogColumn
    decimal: str
    untimed: int = 0  # Left out of a code whose other events have times.
    unread: tuple[str, ...] = ()  # Texts among its numbers, which are left out.

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_fact(self) -> bool:
        return bool(np.isinf(self.time).all())

    @cached_property
    def is_blank(self) -> RowMask:
        return values.is_blank(self.value, self.decimal)

    @cached_property
    def is_numeric(self) -> bool:
        parsed = values.parse(self.value, self.decimal)
        return bool(np.isfinite(parsed).sum() > np.isinf(parsed).sum())

    @cached_property
    def only_happens(self) -> bool:
        """Whether the values say nothing: there are none, or all are one word or 1."""
        if self.is_numeric:
            return bool((values.parse(self.value, self.decimal)[~self.is_blank] == 1).all())
        return len(values.labels(self.value, self.decimal).names) <= 1

    def take(self, chosen: Positions) -> "Series":
        return replace(
            self,
            patient=self.patient[chosen],
            time=self.time[chosen],
            value=self.value.take(chosen),
        )


@dataclass(frozen=True, eq=False)
class EventTable:
    name: str
    site: str
    file: LogFile
    layout: Layout
    delimiter: str
    roles: dict[str, list[LogColumn]]
    patient: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]
    kind: Kind
    code: values.Labels
    others: list[LogColumn]  # Columns without a role.

    @cached_property
    def examples(self) -> Int[np.ndarray, " patients"]:
        """A row of each patient's."""
        return values.examples(self.patient)

    @cached_property
    def named(self) -> list[str]:
        """The codes that the user gave a role."""
        roles = ("state", "action", "reward", "event", "terminal", "site", "cluster")
        named = [name for role in roles for name in getattr(self.layout.columns, role) or ()]
        return [*named, self.layout.start] if isinstance(self.layout.start, str) else named

    @cached_property
    def unused(self) -> list[int]:
        """The other codes, the commonest first."""
        used = {place for name in (*self.named, FREE) for place in self.places(name)}
        return [i for i in np.argsort(-np.bincount(self.code.codes)).tolist() if i not in used]

    def places(self, name: str) -> list[int]:
        """The code of this name, or failing that those that start with it."""
        names = self.code.names
        own = matching(names, name)
        return own or [i for i, each in enumerate(names) if each.startswith(name + _PARTS)]

    def rows_of(self, places: list[int]) -> RowMask:
        return np.isin(np.arange(len(self.code.names) + 1), places)[self.code.codes]

    def series(self, name: str, key: str) -> Series:
        if not (places := self.places(name)):
            close = suggest(name, self.code.names).partition("Allowed:")[0]
            raise InputError(
                f"{self.name} has no code {name} ({key}). {close}The codes are: "
                f"{listed(self.code.names)}."
            )
        rows = np.flatnonzero(self.rows_of(places))
        timed = rows[~np.isnan(self.time[rows])]
        untimed = len(rows) - len(timed) if len(timed) else 0
        rows = timed[np.argsort(self.time[timed], kind="stable")] if len(timed) else rows
        value, is_stray = self._with_texts(self._value(name, rows, places), rows)
        decimal, doubtful = values.decimal_mark([value], self.delimiter)
        if doubtful and not self.file.decimal:
            values.refuse_doubtful(doubtful, self.site)
        decimal = self.file.decimal or decimal or values.usual_mark(self.delimiter)
        for code, new in (self.layout.relabel or {}).items():
            value = values.relabelled(value, new, decimal) if matching([name], code) else value
        time, unread = np.nan_to_num(self.time[rows], nan=-np.inf), list[str]()
        if is_stray.any() and (is_stray := is_stray & np.isinf(values.parse(value, decimal))).any():
            unread = value.take(np.flatnonzero(is_stray)).texts
            value = value.take(np.where(is_stray, -1, np.arange(len(rows))))
        return Series(name, self.patient[rows], time, value, decimal, untimed, tuple(unread))

    def _with_texts(self, value: LogColumn, rows: Positions) -> tuple[LogColumn, RowMask]:
        """A number's gap takes the text beside it, such as `>20`. Also gives where it did."""
        is_stray = np.zeros(len(rows), bool)
        for column in self.roles.get("value", ())[1:]:
            if (is_blank := values.is_blank(value, ".")).any() and not is_blank.all():
                text = column.take(np.where(is_blank, rows, -1))
                if (is_stray := ~values.is_blank(text, ".")).any():
                    cells = pc.if_else(is_stray, text.as_text, value.as_text)
                    value = replace(value, cells=cells, has_numbers=not value.is_text)
        return value, is_stray

    def _value(self, name: str, rows: Positions, places: list[int]) -> LogColumn:
        """From the first column that has any. Without one, the rest of the code is the value."""
        code = self.roles["code"][0]
        own = [self.code.names[place] for place in places]
        for column in self.roles.get("value", ()):
            value = replace(column.take(rows), name=name)
            values.refuse_errors(value)
            if values.is_blank(value, ".").all():
                continue
            if len(places) > 1:
                raise InputError(
                    f"{self.name}: {name} could be any of {listed(own, 8)}. Name one, or merge "
                    f"them with 'env.relabel={{{code.name}:{{OLD:NEW}}}}'."
                )
            return value
        rests = ["" if matching([each], name) else each[len(name + _PARTS) :] for each in own]
        cells = pa.array(rests).take(np.searchsorted(places, self.code.codes[rows]))
        return LogColumn(self.name, name, cells, code.row_numbers[rows])


def read_events(table: LogTable, file: LogFile, layout: Layout, site: str) -> EventTable:
    columns, decimal = list(table.columns), file.decimal or values.usual_mark(table.delimiter)
    for name, new in (layout.relabel or {}).items():
        for place in matching(table.header, name):
            columns[place] = values.relabelled(columns[place], new, decimal)
    places = locate_events(table.header, layout.columns, table.name)
    roles = {role: [columns[place] for place in group] for role, group in places.items()}
    for column in (*roles["episode"], *roles["time"], *roles["code"]):
        values.refuse_errors(column)
    # Hospitals that each count their patients from 1 do not share them.
    ids = [values.labels(c, decimal).codes for c in (*roles["episode"], *roles.get("site", ()))]
    for column, codes in zip(roles["episode"], ids, strict=False):
        column.refuse(codes < 0, "the patient is missing. Fill it in.")
    patient = (ids[0] if len(ids) == 1 else values.combine(ids)).astype(np.int32)
    del ids
    roles["code"] = respelt(roles["code"][:1])[0]
    code = values.labels(roles["code"][0], decimal)
    roles["code"][0].refuse(code.codes < 0, "the code is missing. Fill it in.")
    code = code._replace(codes=code.codes.astype(np.int32))
    if len(roles["time"]) == 1 and is_time_of_day(clock := roles["time"][0], decimal):
        for date in (column for column in columns if holds_dates(column, decimal)):
            raise InputError(
                f"{table.name}: {clock.name} is a time of day. Give its date too, as in "
                f"'env.columns.time=[{date.name},{clock.name}]'."
            )
    shown = values.decimal_mark([values.sample(roles["time"][0])], table.delimiter)[0]
    time, kind = exact_times(roles["time"], file.decimal or shown or decimal, file.dayfirst, site)
    if np.isnan(time).all():
        raise InputError(f"{table.name} has no event with a time. Check env.columns.time.")
    taken = {place for group in places.values() for place in group}
    others = [each for place, each in enumerate(columns) if place not in taken and each.name]
    return EventTable(
        table.name, site, file, layout, table.delimiter, roles, patient, time, kind, code, others
    )
