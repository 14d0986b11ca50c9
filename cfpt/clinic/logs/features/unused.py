"""Columns without a role, each as a few levels, for the checks to test as predictors."""

from dataclasses import replace

import numpy as np
import pyarrow.compute as pc
from jaxtyping import Int

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn
from cfpt.clinic.logs.cells.times import in_years
from cfpt.clinic.logs.columns.names import matching, names_an_id
from cfpt.clinic.logs.rows.timeline import Timeline

_BINS, _COMMONEST = 8, 20
_MEASUREMENT = r"^\s*[<>=≤≥~]*\s*(-?\d[\d.,]*)(\s*[\pL%°].*|/\d+\D*)?$"
Binned = Int[np.ndarray, " steps"]


def unused_levels(timeline: Timeline, carried: bool = False) -> dict[str, Binned]:
    """If `carried`, a gap takes the patient's last value."""
    found: dict[str, Binned] = {}
    cells, is_first = timeline.cells, np.diff(timeline.episode, prepend=-1) != 0
    for column in (*cells.unused, *_entry(timeline)):
        levels = _levels(in_years(column, cells.decimal, cells.file.dayfirst), timeline)
        if levels is not None and carried:
            is_known = ~values.is_blank(column, cells.decimal)[timeline.steps] | is_first
            levels = levels[np.maximum.accumulate(np.where(is_known, np.arange(len(levels)), 0))]
        if levels is not None and (is_used := np.bincount(levels) > 0).sum() > 1:
            name = column.name if column.name not in found else f"{column.name} ({len(found)})"
            found[name] = (np.cumsum(is_used) - 1).astype(np.int32)[levels]
    return found


def _entry(timeline: Timeline) -> list[LogColumn]:
    """When each patient came, since both treatment and outcomes change over the years."""
    cells = timeline.cells
    known = [*(cells.layout.columns.ignore or ()), *(each.name for each in cells.roles["state"])]
    first = np.full(len(cells), -1)
    first[timeline.steps] = timeline.steps[timeline.bounds[:-1]][timeline.episode]
    clocks = (c for c in cells.roles.get("time", ())[:1] if not matching(known, c.name))
    return [clock.take(first) for clock in clocks if np.ptp(clock.codes[first[timeline.steps]])]


def _levels(column: LogColumn, timeline: Timeline) -> Binned | None:
    """None for free text and ids. A sample tells them, so that they cost nothing."""
    column = _without_units(column)
    some = values.sample(column)
    decimal = values.decimal_mark([some], "")[0] or timeline.cells.decimal
    numbers = values.parse(some, decimal)
    given = numbers[~np.isnan(numbers)]
    counts = np.sort(np.bincount(some.codes[~np.isnan(numbers)]))[::-1]
    is_varied = np.count_nonzero(counts) > _COMMONEST
    is_named_id = names_an_id(column.name)
    if len(given) and np.isfinite(given).mean() > 0.9 and not (is_varied and is_named_id):
        is_counter = (
            is_varied
            and not (given[np.isfinite(given)] % 1).any()
            and (np.diff(given[np.isfinite(given)]) >= 1).all()
        )
        return None if is_counter else _binned(values.parse(column, decimal)[timeline.steps], given)
    if is_varied and (counts[:_COMMONEST].sum() < 0.1 * len(given) or counts[0] <= 2):
        return None
    codes = column.codes[timeline.steps]
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_COMMONEST]
    level = np.full(len(column.distinct), _COMMONEST)
    level[commonest] = np.arange(len(commonest))
    return np.where(values.is_blank(column, decimal)[timeline.steps], _COMMONEST + 1, level[codes])


def _without_units(column: LogColumn) -> LogColumn:
    """Such as `53.2 mg/L`, `<5` or `120/80`, which would otherwise pass for free text."""
    some = values.sample(column)
    if not column.is_text or len(some.distinct) <= _COMMONEST:
        return column
    if values.matches(some.distinct, _MEASUREMENT).mean() <= 0.9:
        return column
    if values.matches(some.distinct, r"^-?[\d.,]+$").mean() > 0.9:
        return column
    return replace(column, cells=pc.replace_substring_regex(column.cells, _MEASUREMENT, r"\1"))


def _binned(numbers: values.Numbers, sample: values.Numbers) -> Binned:
    sample = sample[np.isfinite(sample)]
    edges = np.unique(sample)
    if len(edges) >= _BINS:
        edges = np.unique(np.quantile(sample, np.arange(1, _BINS) / _BINS, method="lower"))
        if len(edges) < _BINS / 2 and len(rest := sample[sample > edges[-1]]):  # Mostly zeros.
            edges = np.union1d(edges, np.quantile(rest, [0.25, 0.5, 0.75], method="lower"))
    return np.where(np.isfinite(numbers), edges.searchsorted(numbers), _BINS).astype(np.int8)
