"""The data files of Stata, SAS, SPSS and R."""

import io
import re
import warnings
from functools import partial
from importlib import import_module
from types import ModuleType

import pandas as pd

from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.cells.table import LogTable
from cfpt.logs.files.typed import from_frame
from cfpt.logs.options import LogFile

_STARTS = {
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "R": rb"RDX[23]\r?\n|X\n\x00\x00\x00[\x02\x03]",
}
_READERS = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}


def kind_of(data: bytes) -> str | None:
    return next((kind for kind, start in _STARTS.items() if re.match(start, data)), None)


def read(kind: str, data: bytes, name: str, file: LogFile, site: str) -> LogTable:
    labels: dict[str, dict] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "Stata":
                frame, labels = _stata(data)
            elif kind == "R":
                frame = _r(data, name, file, site)
            else:
                reader = getattr(_optional("pyreadstat", name, kind), _READERS[kind])
                _, about = reader(io.BytesIO(data), metadataonly=True, encoding=file.encoding)
                limits.check_shape(name, about.number_rows or 0, about.number_columns)
                frame, about = reader(io.BytesIO(data), encoding=file.encoding)
                labels = about.variable_value_labels
    except InputError:
        raise
    except Exception as error:  # These libraries have no error type of their own.
        raise InputError(
            f"{name} is not a readable {kind} file ({str(error)[:100]}). Set env.{site}.encoding "
            "if its text is at fault, or save it as CSV."
        ) from None
    return from_frame(frame, name, first_row=1, labels=labels)


def _optional(package: str, name: str, kind: str) -> ModuleType:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(
            f"{name} is in {kind}'s format, which needs {package}. Install cfpt[stats], or save "
            "it as CSV."
        ) from None


def _stata(data: bytes) -> tuple[pd.DataFrame, dict[str, dict]]:
    frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    try:
        named = pd.read_stata(io.BytesIO(data))
    except ValueError:  # Two numbers share a label.
        return frame, {}
    pairs = {
        title: dict(zip(frame[title], named[title], strict=True))
        for title in named.select_dtypes("category")
    }
    return frame, {t: {k: v for k, v in p.items() if isinstance(v, str)} for t, p in pairs.items()}


def _r(data: bytes, name: str, file: LogFile, site: str) -> pd.DataFrame:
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
    return frames.get(file.sheet, next(iter(frames.values()))).reset_index(drop=True)
