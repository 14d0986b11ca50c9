"""The data files of Stata, SAS, SPSS and R."""

import io
import re
import warnings
from dataclasses import replace
from datetime import time
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfpt.clinic.logs.cells.table import LogTable
from cfpt.clinic.logs.columns.names import listed
from cfpt.clinic.logs.files.text import encoding_of
from cfpt.clinic.logs.files.typed import from_frame
from cfpt.clinic.logs.options import LogFile
from cfpt.data import limits
from cfpt.errors import InputError

_STARTS = {
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RDX[23]\r?\n|X\n\x00\x00\x00[\x02\x03]",
}
_READERS = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_SECONDS = re.compile(r"([DM]?TIME(AMPM)?|HHMM|HOUR|MMSS)[\d.]*")  # Formats of a duration.


class _Data(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, dict]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def kind_of(data: bytes) -> str | None:
    return next((kind for kind, start in _STARTS.items() if re.match(start, data)), None)


def read(kind: str, data: bytes, name: str, file: LogFile, site: str) -> LogTable:
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "Stata":
                found = _stata(data, name, file.encoding, site)
            elif kind == "R":
                found = _r(data, name, file, site)
            else:
                found = _sas_or_spss(kind, data, name, file.encoding)
    except InputError:
        raise
    except Exception as error:  # These libraries have no error type of their own.
        raise InputError(
            f"{name} is not a readable {kind} file ({str(error)[:100]}). Set env.{site}.encoding "
            "if its text is at fault, or save it as CSV."
        ) from None
    table = from_frame(found.frame, name, first_row=1, labels=found.labels)
    return replace(table, notes=table.notes + found.notes, warnings=found.warnings)


def _optional(package: str, name: str, kind: str) -> ModuleType:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(
            f"{name} is in {kind}'s format, which needs {package}. Install cfpt[stats], or save "
            "it as CSV."
        ) from None


def _sas_or_spss(kind: str, data: bytes, name: str, encoding: str | None) -> _Data:
    reader = partial(
        getattr(_optional("pyreadstat", name, kind), _READERS[kind]), encoding=encoding
    )
    _, about = reader(io.BytesIO(data), metadataonly=True)
    limits.check_shape(name, about.number_rows or 0, about.number_columns)
    frame, about = reader(io.BytesIO(data))
    # The library makes a duration a time of day, which wraps at 24 hours.
    durations = [
        title
        for title, cells in frame.items()
        if _SECONDS.fullmatch(about.original_variable_types.get(title) or "")
        or any(isinstance(cell, time) for cell in cells.dropna()[:1])
    ]
    if durations:
        seconds, _ = reader(io.BytesIO(data), usecols=durations, disable_datetime_conversion=True)
        for title in durations:
            frame[title] = pd.to_timedelta(seconds[title], unit="s")
    return _Data(frame, about.variable_value_labels)


def _stata(data: bytes, name: str, encoding: str | None, site: str) -> _Data:
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        pd.read_stata(io.BytesIO(data), convert_categoricals=False, iterator=True) as reader,
    ):
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels is whose.
        pairs = zip(frame, reader._lbllist, strict=True)
        labels = {title: sets[own] for title, own in pairs if own in sets}
    is_unicode = re.match(rb"<stata_dta><header><release>(11[89]|12)", data)
    if is_unicode and not any(each.category is UnicodeWarning for each in caught):
        return _Data(frame, labels)
    # Files before Stata 14 do not say their code page, and pandas takes Latin-1.
    titles = frame.select_dtypes(exclude=["number", "datetime"])
    cells = [*frame, *(cell for title in titles for cell in frame[title].unique())]
    cells += [label for own in labels.values() for label in own.values()]
    texts = (each for each in cells if isinstance(each, str) and not each.isascii())
    raw = {text: text.encode("latin-1") for text in texts if max(text) <= "\xff"}
    encoding, said = encoding_of(b"\n".join([*raw.values(), b""]), name, encoding, site)
    new = {text: own.decode(encoding) for text, own in raw.items()}
    labels = {
        new.get(t, t): {k: new.get(v, v) for k, v in own.items()} for t, own in labels.items()
    }
    frame = frame.replace(dict.fromkeys(titles, new) if new else {}).rename(columns=new)
    return _Data(frame, labels, warnings=tuple(said))


def _r(data: bytes, name: str, file: LogFile, site: str) -> _Data:
    read_r = partial(_optional("pyreadr", name, "R").read_r, row_limit=limits.LIMITS["rows"] + 1)
    try:
        objects = read_r(io.BytesIO(data), encoding=file.encoding)
    except UnicodeDecodeError:  # Older files do not mark their text.
        objects = read_r(io.BytesIO(data), encoding=file.encoding or "latin1")
    frames = {key: each for key, each in objects.items() if each.shape[1] > 1}
    if not frames:
        raise InputError(f"{name} holds no data frame. Save the log as one.")
    if file.sheet not in frames and (len(frames) > 1 or file.sheet):
        raise InputError(
            f"{name} holds the data frames {', '.join(map(str, frames))}. Name one with "
            f"env.{site}.sheet."
        )
    chosen = file.sheet or next(iter(frames))
    frame = frames[chosen].reset_index(drop=True)
    if b"integer64" in data:
        for title in frame.select_dtypes("float64"):
            frame[title] = _as_integer64(frame[title])
    others = [str(key) for key in objects if key != chosen]
    return _Data(frame, {}, (f"objects passed over: {listed(others)}",) * bool(others))


def _as_integer64(cells: pd.Series) -> pd.Series:
    """R keeps 64-bit integers in the bits of doubles, where they pass for numbers under 1e-150."""
    bits = cells.to_numpy().view(np.int64)
    is_missing = bits == np.iinfo(np.int64).min
    if (np.abs(bits[~is_missing]) >= 2**61).any():
        return cells
    return pd.Series(pd.arrays.IntegerArray(bits, is_missing))
