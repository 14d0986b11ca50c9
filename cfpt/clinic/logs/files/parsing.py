"""Tell a file's format from its content, and read it as a table."""

import os
import re
from dataclasses import replace

import pandas as pd

from cfpt.clinic.logs.cells.table import LogTable
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.files import (
    archives,
    delimited,
    minari,
    records,
    statistical,
    typed,
    workbooks,
)
from cfpt.clinic.logs.files.parts import is_document, table_snapshot
from cfpt.clinic.logs.files.text import decoded, encoding_of
from cfpt.clinic.logs.options import Columns, LogFile
from cfpt.data.snapshots import Snapshot
from cfpt.errors import InputError

_UNSUPPORTED = {
    rb"\x80[\x02-\x05]": "a Python pickle, which could run code and is never opened",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"SQLite format": "an SQLite database",
    rb"MATLAB \d": "a MATLAB file",
    rb"%PDF-": "a PDF",
    rb"Obj\x01": "an Avro file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar": "an archive other than zip",
    rb"(?s:.{4})Standard (Jet|ACE) DB": "an Access database",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))": "an XML or HTML page",
}


def read_table(path: str | os.PathLike, key: str = "path") -> pd.DataFrame:
    """A small table in any supported format, as trimmed text. `key` names the path in errors."""
    table = parse_file(table_snapshot(os.fspath(path), key), LogFile(), Columns(), "target")
    named = [column for column in table.columns if column.name]
    cells = [[column.texts[code] for code in column.codes] for column in named]
    return pd.DataFrame(list(zip(*cells, strict=True)), columns=[c.name for c in named], dtype=str)


def parse_file(content: Snapshot, file: LogFile, columns: Columns, site: str) -> LogTable:
    counted = "events" if columns.code else "rows"
    parts, sheet, others = archives.unpack(content, file.sheet, site, counted)
    table = _parse(parts, content.name, file.model_copy(update={"sheet": sheet}), columns, site)
    said = f"files passed over: {listed(others, 12)}"
    if all(is_document(each) for each in others) or file.sheet:
        return replace(table, notes=table.notes + (said,) * bool(others))
    return replace(table, warnings=(*table.warnings, f"{said}. Check that none holds episodes."))


def _parse(
    parts: dict[str, bytes], name: str, file: LogFile, columns: Columns, site: str
) -> LogTable:
    counted = "events" if columns.code else "rows"
    if minari.is_minari(parts):
        return typed.from_arrow(minari.minari_table(parts, name), name)
    if "" not in parts or parts[""].startswith(b"PAR1"):
        return typed.from_parquet(parts, name, counted)
    data = parts[""]
    if data.startswith((b"ARROW1", b"FEA1", b"\xff\xff\xff\xff")):
        return typed.from_feather(data, name, counted)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return workbooks.read(data, name, file, columns, site)
    if kind := statistical.kind_of(data):
        return statistical.read(kind, data, name, file, site)
    for start, what in _UNSUPPORTED.items():
        if re.match(start, data[:400]):
            raise InputError(
                f"{name} is {what}: an unsupported format. Save its table as CSV or Parquet."
            )
    encoding, warnings = encoding_of(data, name, file.encoding, site)
    text = decoded(data, name, encoding, site)
    if re.match(r'\s*(\[\s*)?\{\s*"', text[:1000]):
        return replace(records.read(text, name), warnings=tuple(warnings))
    data = text.encode()
    del text  # It may be as large as the limit.
    return delimited.read(data, name, columns, warnings, counted)
