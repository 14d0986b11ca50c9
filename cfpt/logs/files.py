"""Read a log's cells as text, whatever saved it. Every cell keeps its row number."""

import csv
import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.code_pages import decode
from cfpt.logs.columns import locate, recognised
from cfpt.logs.options import Columns, LogFile

_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_FEWER_ROWS = "Use fewer episodes."


@dataclass(frozen=True)
class Column:
    """Each row's cell is `texts[codes[row]]`, so each distinct text is interpreted once."""

    file: str
    name: str
    codes: Int[np.ndarray, " rows"]
    texts: list[str]
    row_numbers: Int[np.ndarray, " rows"]

    def error(self, row: int, problem: str) -> InputError:
        """`problem` may hold `{}` for the cell's text."""
        problem = problem.replace("{}", repr(self.texts[self.codes[row]][:60]), 1)
        return InputError(
            f"{self.file}, row {self.row_numbers[row]}, column {self.name}: {problem}"
        )

    def refuse(self, rows: Bool[np.ndarray, " rows"], problem: str) -> None:
        if rows.any():
            raise self.error(int(rows.argmax()), problem)


@dataclass(frozen=True)
class Cells:
    name: str
    roles: dict[str, list[Column]]
    delimiter: str  # Empty unless the file is text.
    empty_rows: int
    notes: list[str]


def read_cells(file: LogFile, columns: Columns, site: str) -> Cells:
    if file.frame:
        return _from_frame(file.frame.table, f"the {site} DataFrame", columns, site, first_row=0)
    path = existing_path(file, site)
    limits.check(str(path), "bytes", path.stat().st_size, "Drop unused columns, or use Parquet.")
    with path.open("rb") as opened:
        start = opened.read(4)
    if start == b"PAR1":
        return _from_parquet(path, columns, site)
    if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _from_workbook(path, file, columns, site)
    return _from_text(path, file, columns, site)


def existing_path(file: LogFile, site: str) -> Path:
    if file.path is None:
        raise InputError(f"env.{site}.path is not set. Give the {site} hospital's log.")
    path = Path(file.path).expanduser()
    if not path.is_file():
        raise InputError(f"env.{site}.path={file.path} is not a file. Check the path.")
    return path


def _from_parquet(path: Path, columns: Columns, site: str) -> Cells:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        stored = parquet.ParquetFile(path)
        limits.check(str(path), "rows", stored.metadata.num_rows, _FEWER_ROWS)
        header = stored.schema_arrow.names
        places = locate(header, columns, str(path), site).values()
        table = stored.read(list({header[i]: None for group in places for i in group}))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Save it again.") from None
    frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
    return _from_frame(frame, str(path), columns, site, first_row=1)


def _from_frame(
    frame: pd.DataFrame, name: str, columns: Columns, site: str, first_row: int
) -> Cells:
    limits.check(name, "rows", len(frame), _FEWER_ROWS)
    if any(level is not None and level not in frame for level in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header = list(map(str, frame.columns))
    places = locate(header, columns, name, site)
    filled = frame.notna().any(axis=1).to_numpy()
    cells = {i: frame.iloc[filled, i] for group in places.values() for i in group}
    numbers = np.flatnonzero(filled) + first_row
    return Cells(name, _roles(name, header, places, cells, numbers), "", int((~filled).sum()), [])


def _from_workbook(path: Path, file: LogFile, columns: Columns, site: str) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(path.read_bytes()))
        if file.sheet is not None and file.sheet not in book.sheet_names:
            raise InputError(
                f"{path} has no sheet {file.sheet}. It has: {', '.join(book.sheet_names)}."
            )
        sheets = {
            sheet: book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
            for sheet in book.sheet_names
            if file.sheet in (None, sheet)
        }
    except CalamineError as error:
        raise InputError(f"{path} is not a readable workbook ({error}). Save it as CSV.") from None
    headers = {sheet: _header_row(rows, columns) for sheet, rows in sheets.items()}
    best = max(score for score, _ in headers.values())
    likely = [sheet for sheet, (score, _) in headers.items() if score == best]
    if len(likely) > 1:
        raise InputError(
            f"{path}: the log could be in any of the sheets {', '.join(likely)}. "
            f"Name one with env.{site}.sheet."
        )
    rows = enumerate(([_text(cell) for cell in row] for row in sheets[likely[0]]), start=1)
    return _from_rows(islice(rows, headers[likely[0]][1], None), str(path), columns, site, "", [])


def _from_text(path: Path, file: LogFile, columns: Columns, site: str) -> Cells:
    text, notes = decode(path, file.encoding, site)
    lines = text.count("\n") or text.count("\r")
    limits.check(str(path), "rows", lines - _HEADER_SEARCH_ROWS, _FEWER_ROWS)

    def rows(delimiter: str, content: str) -> Iterator[tuple[int, list[str]]]:
        lines = io.TextIOWrapper(io.BytesIO(content.encode()), "utf-8", newline="")
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            yield from ((reader.line_num, row) for row in reader)
        except csv.Error as error:
            raise InputError(
                f"{path}, row {reader.line_num}: {error}. Check for an unclosed quote."
            ) from None

    headers = {
        delimiter: _header_row((row for _, row in rows(delimiter, text[:100_000])), columns)
        for delimiter in _DELIMITERS
    }
    delimiter = max(headers, key=lambda each: headers[each][0])
    body = islice(rows(delimiter, text), headers[delimiter][1], None)
    return _from_rows(body, str(path), columns, site, delimiter, notes)


def _header_row(rows: Iterable[Sequence[Any]], columns: Columns) -> tuple[tuple[int, int], int]:
    """How much the likeliest header looks like one, and how many rows stand above it."""
    first = [list(map(_text, row)) for row in islice(rows, _HEADER_SEARCH_ROWS)]
    scores = [(recognised(row, columns), sum(map(bool, row))) for row in first] or [(0, 0)]
    return max(scores), scores.index(max(scores))


def _from_rows(
    rows: Iterator[tuple[int, list[str]]],
    name: str,
    columns: Columns,
    site: str,
    delimiter: str,
    notes: list[str],
) -> Cells:
    _, header = next(rows, (0, []))
    if not any(header):
        raise InputError(f"{name} is empty. It needs a header and a row per step.")
    places = locate(header, columns, name, site)
    width = max(i for i, cell in enumerate(header) if cell.strip()) + 1
    # Repeated cells share one string, so memory stays near 8 bytes a cell.
    kept: dict[int, list[str]] = {place: [] for group in places.values() for place in group}
    appenders = [(place, column.append) for place, column in kept.items()]
    numbers, empty = [], 0
    for number, row in rows:
        if not "".join(row).strip():
            empty += 1
            continue
        if len(row) < width or (len(row) > len(header) and "".join(row[len(header) :]).strip()):
            raise InputError(
                f"{name}, row {number} has {len(row)} cells and the header has {len(header)}. "
                f"Complete or delete the row, or quote the cell that holds a {delimiter!r}."
            )
        numbers.append(number)
        for place, append in appenders:
            append(sys.intern(row[place]))
    cells = {place: pd.Series(column, dtype=object) for place, column in kept.items()}
    return Cells(
        name, _roles(name, header, places, cells, np.array(numbers)), delimiter, empty, notes
    )


def _roles(
    name: str,
    header: list[str],
    places: dict[str, list[int]],
    cells: dict[int, pd.Series],
    numbers: Int[np.ndarray, " rows"],
) -> dict[str, list[Column]]:
    if not len(numbers):
        raise InputError(f"{name} has a header but no rows. It needs a row per step.")

    def column(place: int) -> Column:
        try:
            codes, distinct = pd.factorize(cells[place], use_na_sentinel=False)
        except TypeError:
            raise InputError(
                f"{name}, column {header[place]} holds lists. Give each feature its own column."
            ) from None
        texts = [_text(value) for value in np.asarray(distinct)]
        return Column(name, header[place].strip(), codes, texts, numbers)

    return {role: list(map(column, group)) for role, group in places.items()}


def _text(cell: Any) -> str:
    return cell.strip() if isinstance(cell, str) else "" if pd.isna(cell) else str(cell)
