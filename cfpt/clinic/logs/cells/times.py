"""Read a column as times: numbers, dates, durations or numbered visits."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.cells.table import LogColumn, seconds_of
from cfpt.errors import InputError

# Dates and durations are in seconds. Ranks only put the rows in order.
Kind = Literal["number", "date", "duration", "rank"]
_DURATION = (
    r"[+-]?\d+(\.\d+)? ?(days?|d|hours?|hrs?|h|minutes?|mins?|seconds?|s)\b.*"
    r"|\d+:\d\d(:\d\d(\.\d+)?)?( ?[AaPp][Mm])?|P[\dT][\d.DTHMS]+"
)
_BASELINE = "(?i)baseline|bl"
_BLOCK, _DAY, _FEW_DATES = 100_000, 86_400, 20
_CLOCKS = (
    "",
    " %H:%M",
    " %H:%M:%S",
    " %H:%M:%S.%f",
    " %I:%M %p",
    " %I:%M:%S %p",
    " %I:%M:%S.%f %p",
)
# How databases and SAS spell dates, and the usual spelling of the same.
_RESPELLINGS = {
    r" ?(UTC|GMT)$": "+00:00",
    r"^(\d\d?)-?([A-Za-z]{3})-?(\d{4}|\d\d)(?::| |$)": r"\1 \2 \3 ",
    r"([ -])(\d\d?)\.(\d\d)\.(\d\d)(?=[., ]|$)": r" \2:\3:\4",
    r"(:\d\d),(\d+)": r"\1.\2",
    r" ([+-]\d\d:?\d\d)$": r"\1",
    r" +$": "",
}


class Times(NamedTuple):
    readings: list[values.Numbers]  # Each way to read the column, with NaN where it is empty.
    kind: Kind


def read_times(column: LogColumn, decimal: str, dayfirst: bool | None) -> Times:
    column = column.stored or column
    if pa.types.is_temporal(column.cells.type):
        is_duration = pa.types.is_duration(column.cells.type)
        return Times([seconds_of(column.cells)], "duration" if is_duration else "date")
    some = values.parse(values.sample(column), decimal)
    if np.isinf(some).sum() <= np.isfinite(some).sum():
        parsed = values.parse(column, decimal)
        column.refuse(np.isinf(parsed), "{} is not a finite number, as the other times are.")
        return Times([parsed], "number")
    if (iso := _iso_dates(column)) is not None:
        return Times([iso], "date")
    texts = pd.Series([None if t in values.MISSING else t for t in column.texts], dtype=object)
    for pattern, usual in _RESPELLINGS.items():
        texts = texts.str.replace(pattern, usual, regex=True)
    forms = _date_formats(texts.dropna(), dayfirst)
    attempts = [_dates(texts, form) for form in forms]
    failures = [np.isnan(dates) & texts.notna().to_numpy() for dates in attempts]
    column.refuse(
        min(failures, key=np.sum)[column.codes],
        "{} is neither a number nor a date like the others. Write dates as 2024-01-31 14:30, or "
        "number the visits with env.relabel.",
    )
    valid = (dates for dates, failed in zip(attempts, failures, strict=True) if not failed.any())
    kinds: dict[str, Kind] = {"duration": "duration", "numbered": "rank"}
    return Times([dates[column.codes] for dates in valid], kinds.get(forms[0], "date"))


def joint_times(columns: Sequence[LogColumn], decimal: str, dayfirst: bool | None) -> Times:
    """A date and a time of day add up. Other columns only order the rows, the first foremost."""
    times, *finer = (read_times(column, decimal, dayfirst) for column in columns)
    for (part, *_), kind in finer:
        if (times.kind, kind) == ("date", "duration"):
            times = Times([each + part for each in times.readings], "date")
        else:
            times = Times([_ranks(each, part) for each in times.readings], "rank")
    return times


def _ranks(*times: values.Numbers) -> values.Numbers:
    ranks = values.combine([np.unique(each, return_inverse=True)[1] for each in times])
    return np.where(np.isnan(times).any(axis=0), np.nan, ranks)


def exact_times(
    columns: Sequence[LogColumn], decimal: str, dayfirst: bool | None, site: str
) -> tuple[values.Numbers, Kind]:
    """For when the time between rows matters, and not only their order."""
    column = columns[0]
    (first, *others), kind = joint_times(columns, decimal, dayfirst)
    for other in others:
        column.refuse(
            np.abs(first - other) > 0,
            f"dates such as {{}} could be day first or month first. Set env.{site}.dayfirst to "
            "true or false.",
        )
    if kind == "rank":
        column.refuse(~np.isnan(first), "{} does not say when. Give times as numbers or dates.")
    return first, kind


def holds_dates(column: LogColumn, decimal: str) -> bool:
    some = values.sample(column)
    if not values.matches(some.distinct, r"^$|^NA$|\d[./-]\w+[./-]\d|\d ?[A-Za-z]{3,} ?\d\d").all():
        return False
    with suppress(InputError):
        return read_times(some, decimal, None).kind == "date"
    return False


def in_years(column: LogColumn, decimal: str, dayfirst: bool | None) -> LogColumn:
    """Many dates are a measurement: the year, with its fraction. Other columns stay as they are."""
    if len(values.sample(column).distinct) > _FEW_DATES and holds_dates(column, decimal):
        with suppress(InputError):
            years = 1970 + read_times(column, decimal, dayfirst).readings[0] / (365.25 * _DAY)
            return replace(column, cells=pa.array(years.round(4), from_pandas=True), stored=None)
    return column


def is_time_of_day(column: LogColumn, decimal: str) -> bool:
    with suppress(InputError):  # The whole column's reading names the first bad cell.
        (time, *_), kind = read_times(values.sample(column), decimal, None)
        return kind == "duration" and not (time >= _DAY).any()
    return False


def _iso_dates(column: LogColumn) -> values.Numbers | None:
    """Arrow reads millions of dates in a second, if they are written by the book."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            kind = pa.timestamp("us", zone)
            # In blocks, which fail early and copy little.
            blocks = (column.cells[i : i + _BLOCK] for i in range(0, len(column.cells), _BLOCK))
            filled = (pc.if_else(pc.is_in(b, values.MISSING_CELLS), None, b) for b in blocks)
            return np.concatenate([seconds_of(block.cast(kind)) for block in filled])
    return None


def _date_formats(texts: pd.Series, dayfirst: bool | None) -> list[str]:
    if texts.str.match(r"\d{4}-\d\d-\d\d").all():
        return ["ISO8601"]
    if texts.str.fullmatch(_DURATION).all():
        return ["duration"]
    later = texts[~texts.str.fullmatch(_BASELINE)]
    word = len(later) and re.match(r"[^\W\d]+[ _]?(?=\d+$)", later.iloc[0])
    if word and later.str.fullmatch(re.escape(word[0]) + r"\d+").all():
        return ["numbered"]
    day_month = texts.str.match(r"\d\d?[./-]\d\d?[./-]\d")
    if not day_month.any():
        return ["mixed"]
    mark = re.sub(r"\d", "", texts[day_month].iloc[0])[0]
    year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", texts[day_month].iloc[0]) else "%y"
    orders = {True: ("%d", "%m", year), False: ("%m", "%d", year)}
    return [mark.join(order) for first, order in orders.items() if dayfirst in (None, first)]


def _dates(texts: pd.Series, form: str) -> Float[np.ndarray, " texts"]:
    """Seconds since some fixed moment; NaN where the text does not fit the form."""
    if form == "numbered":
        numbers = texts.str.extract(r"(\d+)$")[0].to_numpy(float)
        is_first = texts.str.fullmatch(_BASELINE).to_numpy(bool, na_value=False)
        return np.where(is_first, np.nanmin(np.append(numbers - 1, 0)), numbers)
    with warnings.catch_warnings(action="ignore"):
        if form == "duration":
            return _durations(texts)
        seconds = np.full(len(texts), np.nan)
        for full in [form + clock for clock in _CLOCKS] if "%" in form else [form]:
            dates = pd.to_datetime(texts, format=full, errors="coerce", utc=True)
            since = (dates - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds()
            seconds = np.fmax(seconds, since.to_numpy(float))
    return seconds


def _durations(texts: pd.Series) -> Float[np.ndarray, " texts"]:
    half = texts.str.extract(r"(?i)([ap])m$")[0].str.lower()
    bare = texts.str.replace(r"(?i) ?[ap]m$", "", regex=True)
    padded = bare.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    seconds = pd.to_timedelta(padded, errors="coerce").dt.total_seconds().to_numpy(float)
    noon = 12 * 3600
    return np.where(half.isna(), seconds, seconds % noon + noon * (half == "p").to_numpy(bool))
