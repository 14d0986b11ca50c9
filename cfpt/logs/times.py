"""Read a column as times: numbers, dates, durations or numbered visits."""

import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfpt.logs import values
from cfpt.logs.table import Column

_DURATION = (
    r"[+-]?\d+(\.\d+)? ?(days?|d|hours?|hrs?|h|minutes?|mins?|seconds?|s)\b.*"
    r"|\d+:\d\d(:\d\d(\.\d+)?)?|P[\dT][\d.DTHMS]+"
)


def time_readings(
    column: Column, decimal: str, dayfirst: bool | None
) -> tuple[list[values.Numbers], bool]:
    """Each way to read the column as times (NaN where empty), and whether they are numbers."""
    column = column.stored or column
    if np.isinf(values.parse(values.sample(column), decimal)).mean() <= 0.5:
        parsed = values.parse(column, decimal)
        column.refuse(np.isinf(parsed), "{} is not a finite number, as the other times are.")
        return [parsed], True
    texts = pd.Series([None if t in values.MISSING else t for t in column.texts], dtype=object)
    attempts = [_dates(texts, form) for form in _date_formats(texts.dropna(), dayfirst)]
    failures = [np.isnan(dates) & texts.notna().to_numpy() for dates in attempts]
    column.refuse(
        min(failures, key=np.sum)[column.codes],
        "{} is neither a number nor a date like the others. Write dates as 2024-01-31 14:30, or "
        "number the visits with env.relabel.",
    )
    valid = (dates for dates, failed in zip(attempts, failures, strict=True) if not failed.any())
    return [dates[column.codes] for dates in valid], False


def _date_formats(texts: pd.Series, dayfirst: bool | None) -> list[str]:
    if texts.str.match(r"\d{4}-\d\d-\d\d").all():
        return ["ISO8601"]
    if texts.str.fullmatch(_DURATION).all():
        return ["duration"]
    word = re.match(r"[^\W\d]+ ?(?=\d+$)", texts.iloc[0])
    if word and texts.str.fullmatch(re.escape(word[0]) + r"\d+").all():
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
        return texts.str.extract(r"(\d+)$")[0].to_numpy(float)
    with warnings.catch_warnings(action="ignore"):
        if form == "duration":
            padded = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
            return pd.to_timedelta(padded, errors="coerce").dt.total_seconds().to_numpy(float)
        clocks = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
        seconds = np.full(len(texts), np.nan)
        for full in [form + clock for clock in clocks] if "%" in form else [form]:
            dates = pd.to_datetime(texts, format=full, errors="coerce", utc=True)
            since = (dates - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds()
            seconds = np.fmax(seconds, since.to_numpy(float))
    return seconds
