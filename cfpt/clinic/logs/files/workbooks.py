"""Spreadsheets. The reading library shows an error cell as empty, so those are found apart."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from cfpt.clinic.logs.cells.table import LogTable, log_table
from cfpt.clinic.logs.cells.values import UNCALCULATED
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.files.header import SEARCHED_ROWS, find_header, place_of
from cfpt.clinic.logs.options import Columns, LogFile
from cfpt.data import limits
from cfpt.errors import InputError

_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")
_UNSEEN = "this kind of workbook shows error cells as empty. If it may have any, save it as xlsx."


def read(data: bytes, name: str, file: LogFile, columns: Columns, site: str) -> LogTable:
    sheets, hidden, names = _sheets(data, name, file.sheet)
    headers = {
        sheet: find_header([list(map(_text, row)) for row in rows[:SEARCHED_ROWS]], columns)
        for sheet, rows in sheets.items()
    }
    # Where no sheet has the columns, the widest one's are named in the message.
    ranks = {
        sheet: (h.roles, h.width > 0, sheet not in hidden, 0 if h.roles else h.width)
        for sheet, h in headers.items()
    }
    likely = [sheet for sheet in ranks if ranks[sheet] == max(ranks.values())]
    best = headers[likely[0]]
    if len(likely) > 1 and best.width:
        raise InputError(
            f"{name}: the log could be in any of the sheets {', '.join(likely)}. "
            f"Name one with env.{site}.sheet."
        )
    place = place_of(best, name)
    header, *rows = ([_text(cell) for cell in row] for row in sheets[likely[0]][place:])
    limits.check_shape(name, len(rows), len(header))
    xml = _sheet_xml(data, likely[0])
    for row, column, text in _errors(xml or b""):
        if row > place and column < len(header):
            rows += [[""] * len(header) for _ in range(row - place - len(rows))]
            rows[row - place - 1][column] = text
    cells = [pa.array([row[i] for row in rows], pa.string()) for i in range(len(header))]
    table = log_table(name, header, cells, np.arange(len(rows)) + place + 2)
    may_hide = xml is None and any("" in column.texts for column in table.columns if column.name)
    stored = sheets[likely[0]][place + 1 :]
    numeric = [t for i, t in enumerate(header) if any(type(r[i]) in (int, float) for r in stored)]
    shown = {sheet: sheet + " (hidden)" * (sheet in hidden) for sheet in names}
    others = listed([shown[sheet] for sheet in names if sheet != likely[0]], 12)
    said = (f"read sheet {shown[likely[0]]}, and passed over {others} (env.{site}.sheet)",)
    return replace(
        table.with_numbers(numeric), warnings=(_UNSEEN,) * may_hide, notes=said * bool(others)
    )


def _sheets(
    data: bytes, name: str, wanted: str | None
) -> tuple[dict[str, list[list[Any]]], list[str], list[str]]:
    """The rows of each sheet that may be the log, the hidden sheets, and all of them."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        # A chart has no cells, and asking for them can crash the library.
        tables = [s.name for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        if not (chosen := [sheet for sheet in tables if wanted in (None, sheet)]):
            raise InputError(
                f"{name} has no sheet {wanted or 'of cells'}. It has: {listed(tables) or 'charts'}."
            )
        sheets = {s: book.get_sheet_by_name(s).to_python(skip_empty_area=False) for s in chosen}
    except BaseException as error:
        # The library's crashes derive from BaseException, in a class that cannot be imported.
        if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(f"{name} is not a readable workbook ({error}). Save it as CSV.") from None
    hidden = [s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible]
    return sheets, hidden, book.sheet_names


def _text(cell: Any) -> str:
    return str(cell.total_seconds()) + " s" if isinstance(cell, timedelta) else str(cell)


def _sheet_xml(data: bytes, sheet: str) -> bytes | None:
    """None unless the workbook is an xlsx."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
            links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
            entry = next(e for e in book.iterfind(".//{*}sheet") if e.get("name") == sheet)
            link = next(value for key, value in entry.items() if key.endswith("}id"))
            target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
            return archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])
    except (zipfile.BadZipFile, KeyError, StopIteration, ElementTree.ParseError):
        return None


def _errors(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each error, and of each formula with no stored value."""
    if not _SUSPECT.search(xml):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            letters = reversed(cell.get("r", "").rstrip("0123456789"))
            number = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(letters))  # A is 1.
            column = number - 1 if number else column + 1  # With no address, it follows the last.
            value, kind = cell.findtext("{*}v"), cell.get("t")
            if kind == "e":
                # As plain text, #N/A would pass for a missing value.
                yield row, column, (value or "#ERROR").rstrip("!?") + "!"
            elif cell.find("{*}f") is not None and (value is None or not (value or kind == "str")):
                yield row, column, UNCALCULATED
        element.clear()
