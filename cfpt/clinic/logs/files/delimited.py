"""Delimited text. Arrow reads a regular file fast; the csv module reads, or explains, the rest."""

import csv
import io
import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
from jaxtyping import Int
from pyarrow import csv as arrow_csv

from cfpt.clinic.logs.cells.table import LogTable, log_table
from cfpt.clinic.logs.files.header import SEARCHED_ROWS, Header, find_header, place_of
from cfpt.clinic.logs.options import Columns
from cfpt.data import limits
from cfpt.errors import InputError

_DELIMITERS = ",;\t|"
_SEARCHED_BYTES, _BLOCK = 200_000, 2**24
_LINE_END = re.compile(rb"\r\n?|\n")
_Record = tuple[int, int, list[str]]  # Its first line, its last line and its cells.
_Body = tuple[list[pa.Array], Int[np.ndarray, " rows"]]


def read(data: bytes, name: str, columns: Columns, warnings: list[str], counted: str) -> LogTable:
    lines = data.count(b"\n") or data.count(b"\r")
    limits.check(name, counted, lines - SEARCHED_ROWS, limits.FEWER_ROWS)
    start = data[:_SEARCHED_BYTES].decode(errors="ignore").encode()
    first = {d: list(islice(_records(start, d, name), SEARCHED_ROWS)) for d in _DELIMITERS + " "}
    found = {d: find_header([cells for *_, cells in first[d]], columns) for d in first}
    delimiter = _likeliest(found, first[" "])
    place = place_of(found[delimiter], name)
    _, header_end, header = first[delimiter][place]
    limits.check_shape(name, lines - SEARCHED_ROWS, len(header), counted)
    has_row_names = _has_row_names(header, first[delimiter][place + 1 :], delimiter)
    if has_row_names:
        header = ["", *header]
        warnings = [*warnings, "each row has a cell more than the header: read as R's row names."]
    body = _regular(data, header_end, delimiter, len(header))
    if body is None:
        fix = "Some are blank, ragged or span lines: tidy those, or use Parquet."
        limits.check(name, "rows", lines - SEARCHED_ROWS, fix)
        body = _irregular(
            islice(_records(data, delimiter, name), place + 1, None), header, name, delimiter
        )
    table = log_table(name, header, *body)
    return replace(table, delimiter=delimiter, warnings=tuple(warnings))


def _likeliest(found: dict[str, Header], spaced: list[_Record]) -> str:
    best = max(_DELIMITERS, key=lambda each: found[each][:2])
    header = spaced[found[" "].place or 0][2] if spaced else []
    is_mixed = any(mark in cell for cell in header for mark in ",;|")
    wins = found[" "].roles > found[best].roles or found[best].width < 2 <= found[" "].width
    return " " if wins and not is_mixed else best


def _records(data: bytes, delimiter: str, name: str) -> Iterator[_Record]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, last = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield last + 1, reader.line_num, cells
            last = reader.line_num
    except csv.Error:
        raise _stray_quote(name, last + 1) from None


def _stray_quote(name: str, row: int) -> InputError:
    return InputError(
        f"{name}, row {row}: a quote opens a cell that swallows the rows after it. Close the "
        "quote or delete it."
    )


def _has_row_names(header: list[str], records: list[_Record], delimiter: str) -> bool:
    # The last record may have been cut short by the search.
    rows = [cells for *_, cells in records[:-1] or records if cells]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    if len(set(names)) < max(len(names), 2) or not any(row[-1].strip() for row in rows):
        return False
    # An unquoted decimal comma in every row adds a cell too.
    is_counting = any(names == [str(i + first) for i in range(len(names))] for first in (0, 1))
    return delimiter != "," or is_counting


def _regular(data: bytes, skipped: int, delimiter: str, width: int) -> _Body | None:
    """None unless every line is one whole row, quoted by the book."""
    ends = list(islice(_LINE_END.finditer(data), skipped))
    if delimiter == " " or len(ends) < skipped:
        return None
    start = ends[-1].end()
    if start == len(data) or not _is_well_quoted(data, start, delimiter):
        return None
    names = list(map(str, range(width)))
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(use_threads=False, column_names=names, block_size=_BLOCK),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid:
        return None
    rows, cells = len(table), table.columns
    if rows != (data.count(b"\n", start) or data.count(b"\r", start)) + (data[-1:] not in b"\r\n"):
        return None
    del table  # So that each column's pieces are freed once it is whole.
    whole = [cells.pop(0).combine_chunks() for _ in names]
    return whole, np.arange(skipped + 1, skipped + 1 + rows, dtype=np.int32)


def _is_well_quoted(data: bytes, start: int, delimiter: str) -> bool:
    """Whether each quote opens or closes a cell. A line ends just before `start`."""
    characters, allowed = np.frombuffer(data, np.uint8), list(f'{delimiter}\r\n"'.encode())
    is_open = 0
    for first in range(start, len(data), _BLOCK):
        quotes = first + np.flatnonzero(characters[first : first + _BLOCK] == ord('"'))
        outside = np.append(quotes[is_open::2] - 1, quotes[1 - is_open :: 2] + 1)
        if not np.isin(characters[outside[outside < len(data)]], allowed).all():
            return False
        is_open = (is_open + len(quotes)) % 2
    return not is_open


def _irregular(records: Iterator[_Record], header: list[str], name: str, delimiter: str) -> _Body:
    size, width = len(header), max(i for i, cell in enumerate(header) if cell.strip()) + 1
    cells: list[str] = []
    numbers = []
    for first, last, row in records:
        if last > first and _swallows_rows(row, delimiter, width):
            raise _stray_quote(name, first)
        if len(row) != size:
            if "".join(row[size:] if len(row) >= width else row).strip():
                raise InputError(
                    f"{name}, row {first} has {len(row)} cells and the header has {size}. "
                    f"Complete or delete the row, or quote the cell that holds a {delimiter!r}."
                )
            row = (row + [""] * size)[:size]
        numbers.append(first)
        cells += map(sys.intern, row)  # Repeated cells share one string.
    return [pa.array(cells[i::size], pa.string()) for i in range(size)], np.array(numbers, int)


def _swallows_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a later line of this record reads as a row, which a line of a note does not."""
    opened = next((i for i, cell in enumerate(row) if "\n" in cell or "\r" in cell), 0)
    numeric = [i for i, cell in enumerate(row[:opened]) if re.match(r"\s*-?\d", cell)]
    first, *later = (line.split(delimiter) for line in delimiter.join(row).splitlines() or [""])
    return len(first) >= width and any(
        len(cells) >= width
        and (not numeric or any(re.match(r"\W*\d", cells[i]) for i in numeric if i < len(cells)))
        for cells in later
    )
