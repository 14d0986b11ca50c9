"""Interpret a column's cells as labels, numbers or flags."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float, Int

from cfpt.clinic.logs.cells.table import LogColumn, RowMask, seconds_of
from cfpt.data.labels import canonical, natural_order

MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", r"\N"}
MISSING |= {"NaN", "nan", "NAN", "NaT", "null", "NULL"}
UNCALCULATED = "#UNCALCULATED!"
MISSING_CELLS = pa.array(sorted(MISSING))
_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), 1) | dict.fromkeys(
    ("0", "false", "f", "no", "n"), 0
)
_GROUPED = {mark: rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+" for mark in ".,"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_SPELLING = str.maketrans({"\u2212": "-"} | dict.fromkeys("\u00a0\u202f\u2009 '\u2019", ""))
_MARKED = r"^[^a-df-zA-DF-Z:/]*[.,]\d[\deE+\-\s]*$"
_LARGEST = 1e15
_SAMPLED = 2000
Numbers = Float[np.ndarray, " rows"]


class Labels(NamedTuple):
    codes: Int[np.ndarray, " rows"]  # -1 where the cell is empty.
    names: list[str]  # In natural order, whatever the order of the rows.


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def sample(column: LogColumn) -> LogColumn:
    """A few rows from all over the column."""
    if "sample" not in column.parsed:
        size = len(column.cells)
        rows = np.sort(np.random.default_rng(0).choice(size, min(size, _SAMPLED), replace=False))
        column.parsed["sample"] = column.take(rows)
    return column.parsed["sample"]


def _is_varied(column: LogColumn) -> bool:
    """Whether so few cells repeat that finding the distinct ones first would only cost time."""
    return len(column.cells) > 5 * _SAMPLED and len(sample(column).distinct) > 0.9 * _SAMPLED


def refuse_errors(column: LogColumn) -> None:
    if column.is_text and pc.any(pc.starts_with(column.cells, "#")).as_py():
        column.refuse(
            matches(column.cells, f"^{UNCALCULATED}$"),
            "this formula has no stored value. Open the workbook, recalculate it and save it.",
        )
        column.refuse(
            matches(column.cells, r"^#¡?[A-Z][A-Z/0._]+[!?]\s*$"),
            "{} is a spreadsheet's error. Correct the formula, or clear the cell.",
        )


def decimal_mark(
    columns: Sequence[LogColumn], delimiter: str
) -> tuple[str | None, LogColumn | None]:
    """The mark that these columns' numbers show; failing that, a column that leaves it in doubt."""
    doubtful, marks = None, set()
    for column in (column for column in columns if column.is_text and not column.has_numbers):
        texts = column.cells if _is_varied(column) else column.distinct
        for cell in texts.filter(pc.match_substring_regex(texts, _MARKED)):
            found = re.fullmatch(
                r"[+-]?[\d.,]*([.,])\d+([eE][+-]?\d+)?", cell.as_py().translate(_SPELLING)
            )
            if not found or found[0].count(found[1]) > 1:
                continue
            if not re.fullmatch(_GROUPED[found[1]], found[0]):
                marks.add(found[1])
                break
            if found[1] != usual_mark(delimiter):
                doubtful = column
    return (marks.pop() if len(marks) == 1 else None), (None if marks else doubtful)


def usual_mark(delimiter: str) -> str:
    return "," if delimiter == ";" else "."


def refuse_doubtful(column: LogColumn, site: str) -> None:
    column.refuse(
        matches(column.distinct, r"\d[.,]\d{3}$")[column.codes],
        f"{{}} could have a decimal or a thousands mark. Set env.{site}.decimal to '.' or ','.",
    )


def _as_number(text: str, decimal: str) -> float:
    if text in MISSING:
        return np.nan
    text, thousands = text.translate(_SPELLING), "," if decimal == "." else "."
    if thousands in text:
        if not re.fullmatch(_GROUPED[thousands], text.partition(decimal)[0]):
            return np.inf
        text = text.replace(thousands, "")
    text = text.replace(decimal, ".")
    if _NUMBER.fullmatch(text):
        return float(text)
    return {"true": 1.0, "false": 0.0}.get(text.lower(), np.inf)


def parse(column: LogColumn, decimal: str) -> Numbers:
    """NaN where a cell is empty, and infinity where it is not a finite number."""
    if decimal not in column.parsed:
        if pa.types.is_duration(column.cells.type):
            parsed = seconds_of(column.cells)
        elif pa.types.is_temporal(column.cells.type):
            parsed = seconds_of(column.cells) + np.inf
        elif not column.is_text:
            parsed = column.cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        elif column.has_numbers:
            parsed = _parse_mixed(column.distinct, decimal)[column.codes]
        elif _is_varied(column):
            parsed = _parse_texts(pc.utf8_trim_whitespace(column.cells.fill_null("")), decimal)
        else:
            parsed = _parse_texts(column.distinct, decimal)[column.codes]
        column.parsed[decimal] = parsed
    return column.parsed[decimal]


def _parse_mixed(texts: pa.Array, decimal: str) -> Numbers:
    """A comma was typed by hand, and says nothing about the cells that are stored as numbers."""
    by_dot, by_comma = (_parse_texts(texts, mark) for mark in ".,")
    is_typed = matches(texts, ",")
    is_doubtful = is_typed & np.isfinite(by_dot) & np.isfinite(by_comma) & (decimal != ",")
    return np.where(
        is_doubtful, np.inf, np.where(is_typed & np.isfinite(by_comma), by_comma, by_dot)
    )


def _parse_texts(texts: pa.Array, decimal: str) -> Numbers:
    texts = pc.if_else(pc.is_in(texts, MISSING_CELLS), None, texts)
    if decimal == ".":
        try:
            return texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            pass
    simple = matches(texts, rf"^-?\d+([{decimal}]\d+)?$")
    odd = ~simple & texts.is_valid().to_numpy(zero_copy_only=False)
    parsed = np.where(odd, np.inf, np.nan)
    parsed[simple] = pc.replace_substring(pc.filter(texts, simple), decimal, ".").cast(pa.float64())
    odd &= matches(texts, r"(?i)^(true|false|[^a-df-z:]*\d[^a-df-z:]*)$")
    parsed[odd] = [_as_number(text, decimal) for text in pc.filter(texts, odd).to_pylist()]
    return parsed


def numbers(
    column: LogColumn, decimal: str, used: RowMask, fix: str = "Correct the cell."
) -> Numbers:
    """NaN where a cell is empty. Only the `used` rows must be valid."""
    column = column.stored or column
    parsed = parse(column, decimal)
    is_bad = np.abs(parsed) > _LARGEST
    column.refuse(
        is_bad & used, f"{{}} is not a finite number with {decimal!r} as its decimal mark. {fix}"
    )
    return np.where(is_bad, np.nan, parsed)


def is_blank(column: LogColumn, decimal: str, marker: str | None = None) -> RowMask:
    """Where the cell is empty, or holds the marker of padding."""
    parsed = parse(column, decimal)
    if marker is None:
        return np.isnan(parsed)
    if _NUMBER.fullmatch(marker):
        return np.isnan(parsed) | (parsed == float(marker))
    return np.isnan(parsed) | np.array([canonical(t) == marker for t in column.texts])[column.codes]


def label(text: str, decimal: str) -> str | None:
    if decimal == "," and re.fullmatch(r"[+-]?\d+,\d+", text):
        text = text.replace(",", ".")
    # As Python writes small and large floats, and databases a decimal zero.
    if text[-3:-2] in "eE+-" and re.fullmatch(r"-?\d(\.\d+)?e[+-]\d\d|0E-\d\d?", text):
        text = np.format_float_positional(float(text), trim="-")
    return None if text in MISSING else canonical(text)


def relabelled(column: LogColumn, new: Mapping[str, str | None], decimal: str) -> LogColumn:
    """In `new`, NA stands for an empty cell, and None makes one."""
    keys = (label(text, decimal) or "NA" for text in column.texts)
    pairs = zip(keys, column.texts, strict=True)
    return column.with_texts([new.get(key, text) or "" for key, text in pairs])


def yes_as_one(column: LogColumn) -> LogColumn:
    """A column of nothing but yes and no, as 1 and 0. Any other stays as it is."""
    if (
        not column.is_text
        or column.stored
        or not matches(column.distinct, "(?i)^(y|yes|no)$").any()
    ):
        return column
    flags = ["" if text in MISSING else _FLAGS.get(text.lower()) for text in column.texts]
    return column if None in flags else column.with_texts(list(map(str, flags)))


def labels(column: LogColumn, decimal: str) -> Labels:
    if matches(column.distinct, r"^(0|-?[1-9]\d{0,14})$").all():  # Most ids: sort them fast.
        whole, places = np.unique(column.distinct.cast(pa.int64()), return_inverse=True)
        return Labels(places[column.codes], list(map(str, whole.tolist())))
    spelled = [label(text, decimal) for text in column.texts]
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
    return Labels(places_in(names, spelled)[column.codes], names)


def _is_respelled(first: str, second: str) -> bool:
    return first != second and first.rstrip("0") == second.rstrip("0")


def places_in(known: Sequence, items: Sequence) -> Int[np.ndarray, " items_plus_1"]:
    """Each item's place among the known ones, or -1. Indexing the result with -1 gives -1."""
    places = {item: place for place, item in enumerate(known)}
    return np.array([*(places.get(item, -1) for item in items), -1])


def combine(codes: Sequence[np.ndarray]) -> Int[np.ndarray, " rows"]:
    """One code per distinct row of these columns of codes from -1, numbered in their order."""
    joint = np.zeros(len(codes[0]), np.int64)
    for column in codes:
        size = int(column.max(initial=0)) + 2
        if (int(joint.max(initial=0)) + 1) * size > 2**62:
            joint = pd.factorize(joint, sort=True)[0]
        joint = joint * size + column + 1
    return pd.factorize(joint, sort=True)[0]


def examples(codes: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " distinct"]:
    """A row for each code from 0."""
    rows = np.zeros(codes.max(initial=-1) + 1, int)
    rows[codes] = np.arange(len(codes))
    return rows


def flags(column: LogColumn, decimal: str, used: RowMask, role: str) -> RowMask:
    """An empty cell is false."""
    values = _as_flags(column, decimal)
    column.refuse(
        used & (values < 0),
        "{} is not a flag. Use 1 or 0, true or false, yes or no; translate it with env.relabel; "
        f"or set env.columns.{role}=false.",
    )
    return values == 1


def are_flags(column: LogColumn, decimal: str) -> bool:
    return bool((_as_flags(column, decimal) >= 0).all())


def _as_flags(column: LogColumn, decimal: str) -> Int[np.ndarray, " rows"]:
    """-1 where a cell is no flag. Labels such as Yes and No outrank the codes behind them."""
    # A failed look-up in a spreadsheet says nothing about the episode.
    names = ["?" if text == "#N/A" else label(text, decimal) or "0" for text in column.texts]
    found = np.array([_FLAGS.get(name.lower(), -1) for name in names], int)
    words = _FLAGS.keys() - {"0", "1"}
    if column.stored and words.isdisjoint(name.lower() for name in names):
        return _as_flags(column.stored, decimal)
    return found[column.codes]


def agree(first: Numbers, second: Numbers) -> RowMask:
    """Equal but for the rounding of a 32-bit float, or unknown."""
    is_whole = (first == np.round(first)) & (second == np.round(second))
    return ~(np.abs(first - second) > np.where(is_whole, 0, 1e-6 * np.abs(first)))
