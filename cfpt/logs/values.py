"""Interpret a column's text as labels, numbers, flags or times."""

import re
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfpt.data.labels import canonical, natural_order
from cfpt.logs.files import Cells, Column

_MISSING = {
    "",
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "nan",
    "NAN",
    "null",
    "NULL",
    "#N/A",
    "<NA>",
    "NaT",
    r"\N",
}
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), 1) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), 0
)
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+" for mark in ".,"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SPELLING = str.maketrans({"\u2212": "-"} | dict.fromkeys("\u00a0\u202f\u2009 '\u2019", ""))
_MOST_FRACTIONAL_LEVELS = 20
_LARGEST = 1e15


class Labels(NamedTuple):
    codes: Int[np.ndarray, " rows"]  # -1 where the cell is empty.
    names: list[str]  # In natural order, whatever the order of the rows.

    def where(self, name: str | None) -> Bool[np.ndarray, " rows"]:
        return self.codes == (self.names.index(name) if name in self.names else -2)


def decimal_mark(cells: Cells, given: str | None, site: str) -> str:
    """The mark that the file's own numbers show, or else the one its delimiter implies."""
    if given:
        return given
    roles = ("reward", "propensity", "time")
    doubtful, marks = None, set()
    for column in (column for role in roles for column in cells.roles.get(role, [])):
        for code, text in enumerate(column.texts):
            found = re.fullmatch(r"[+-]?[\d.,]*([.,])\d+([eE][+-]?\d+)?", text.translate(_SPELLING))
            if not found or text.count(found[1]) > 1:
                continue
            if not re.fullmatch(_GROUPED[found[1]], found[0]):
                marks.add(found[1])
                break
            if found[1] != ("," if cells.delimiter == ";" else "."):
                doubtful = column, code
    if not marks and doubtful:
        column, code = doubtful
        column.refuse(
            column.codes == code,
            f"{{}} could have a decimal or a thousands mark. Set env.{site}.decimal to '.' or ','.",
        )
    return marks.pop() if len(marks) == 1 else "," if cells.delimiter == ";" else "."


def _as_number(text: str, decimal: str) -> float | None:
    """NaN for an empty cell, None for one that is not a number."""
    if text in _MISSING:
        return np.nan
    text, thousands = text.translate(_SPELLING), "," if decimal == "." else "."
    if thousands in text:
        if not re.fullmatch(_GROUPED[thousands], text.partition(decimal)[0]):
            return None
        text = text.replace(thousands, "")
    text = text.replace(decimal, ".")
    return float(text) if _NUMBER.fullmatch(text) else {"true": 1, "false": 0}.get(text.lower())


def numbers(
    column: Column, decimal: str, used: Bool[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """NaN where a cell is empty. Only the `used` rows must be valid."""
    parsed = [_as_number(text, decimal) for text in column.texts]
    is_bad = np.array([value is None or abs(value) > _LARGEST for value in parsed])
    column.refuse(
        is_bad[column.codes] & used,
        f"{{}} is not a finite number with {decimal!r} as its decimal mark. Correct the cell.",
    )
    return np.where(is_bad, np.nan, np.array(parsed, float))[column.codes]


def labels(column: Column, decimal: str) -> Labels:
    def label(text: str) -> str | None:
        if decimal == "," and re.fullmatch(r"[+-]?\d+,\d+", text):
            text = text.replace(",", ".")
        return None if text in _MISSING else canonical(text)

    spelled = list(map(label, column.texts))
    first_spelling: dict[str, str] = {}
    for code, (text, name) in enumerate(zip(column.texts, spelled, strict=True)):
        # As ids, 1.1 and 1.10 would be two different things.
        if name and "." in name and _is_respelled(first_spelling.setdefault(name, text), text):
            raise column.error(
                int((column.codes == code).argmax()),
                f"{{}} and {first_spelling[name]!r} may or may not be the same. Spell them alike, "
                "or rename one.",
            )
    names = sorted({name for name in spelled if name is not None}, key=natural_order)
    places = {name: place for place, name in enumerate(names)}
    return Labels(np.array([places.get(name or "", -1) for name in spelled])[column.codes], names)


def _is_respelled(first: str, second: str) -> bool:
    return first != second and first.rstrip("0") == second.rstrip("0")


def check_discrete(column: Column, names: Iterable[str], rows: int, role: str) -> None:
    fractional = [name for name in names if "." in name and _NUMBER.fullmatch(name)]
    if len(fractional) > min(_MOST_FRACTIONAL_LEVELS, max(rows // 2, 5)):
        is_fractional = np.array([bool(re.search(r"[.,]\d*[1-9]", text)) for text in column.texts])
        column.refuse(
            is_fractional[column.codes],
            f"{{}} is one of {len(fractional):,} fractional values, so the column looks "
            f"continuous, and {role}s must be discrete. Bin it into a few levels.",
        )


def flags(
    column: Column, decimal: str, used: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """An empty cell is false."""
    codes, names = labels(column, decimal)
    values = np.array([*(_FLAGS.get(name.lower(), -1) for name in names), 0])[codes]
    column.refuse(used & (values < 0), "{} is not a flag. Use 1 or 0, true or false, yes or no.")
    return values == 1


def time_readings(
    column: Column, decimal: str, dayfirst: bool | None
) -> tuple[list[Float[np.ndarray, " rows"]], bool]:
    """Each way to read the column as times (NaN where empty), and whether they are numbers."""
    parsed = [_as_number(text, decimal) for text in column.texts]
    if sum(value is None for value in parsed) <= len(parsed) // 2:
        return [numbers(column, decimal, np.ones(len(column.codes), bool))], True
    texts = pd.Series([None if text in _MISSING else text for text in column.texts], dtype=object)
    attempts = [_dates(texts, form) for form in _date_formats(texts.dropna(), dayfirst)]
    failures = [np.isnan(dates) & texts.notna().to_numpy() for dates in attempts]
    column.refuse(
        min(failures, key=np.sum)[column.codes],
        "{} is neither a number nor a date like the others. Write dates as 2024-01-31 14:30.",
    )
    valid = (dates for dates, failed in zip(attempts, failures, strict=True) if not failed.any())
    return [dates[column.codes] for dates in valid], False


def _date_formats(texts: pd.Series, dayfirst: bool | None) -> list[str]:
    if texts.str.match(r"\d{4}-\d\d-\d\d").all():
        return ["ISO8601"]
    if texts.str.fullmatch(r"\d+ days? .*|\d+:\d\d(:\d\d(\.\d+)?)?").all():
        return ["duration"]
    day_month = texts.str.match(r"\d\d?[./-]\d\d?[./-]\d")
    if not day_month.any():
        return ["mixed"]
    mark = re.sub(r"\d", "", texts[day_month].iloc[0])[0]
    year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", texts[day_month].iloc[0]) else "%y"
    orders = {True: ("%d", "%m", year), False: ("%m", "%d", year)}
    return [mark.join(order) for first, order in orders.items() if dayfirst in (None, first)]


def _dates(texts: pd.Series, form: str) -> Float[np.ndarray, " texts"]:
    """Seconds since some fixed moment; NaN where the text does not fit the form."""
    if form == "duration":
        padded = texts.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
        return pd.to_timedelta(padded, errors="coerce").dt.total_seconds().to_numpy(float)
    clocks = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
    seconds = np.full(len(texts), np.nan)
    for full in [form + clock for clock in clocks] if "%" in form else [form]:
        with warnings.catch_warnings(action="ignore"):
            dates = pd.to_datetime(texts, format=full, errors="coerce", utc=True)
        since = (dates - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds()
        seconds = np.fmax(seconds, since.to_numpy(float))
    return seconds
