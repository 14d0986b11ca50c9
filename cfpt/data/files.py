"""Writing whole files or nothing, and the versioned array archive that several formats use."""

from __future__ import annotations

import io
import json
import os
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cfpt.errors import InputError

if TYPE_CHECKING:  # Supervising a task needs these functions and none of the array libraries.
    import numpy as np
    import pandas as pd

PathLike = str | os.PathLike
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """A reader, or a run resumed after a crash, never sees half a file."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    except OSError as error:  # A failed write names no file, and the partial one means nothing.
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def for_owner_only(is_wanted: bool) -> Iterator[None]:
    """Whatever is written meanwhile, by workers too, can be read only by its owner."""
    if not is_wanted:
        yield
        return
    earlier = os.umask(0o077)
    try:
        yield
    finally:
        os.umask(earlier)


def as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or not cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return cell
    is_number = cell[0] == "-" and cell[1:].replace(".", "", 1).isdecimal()
    return cell if is_number else "'" + cell


def write_csv(path: PathLike, table: pd.DataFrame) -> None:
    import pandas as pd

    safe = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(as_text))
    write_atomically(path, safe.rename(columns=as_text).to_csv(index=False, lineterminator="\n"))


def check_format(header: Mapping[str, Any], kind: str, newest: int, path: PathLike) -> None:
    if header.get("format") != kind or not isinstance(header.get("version"), int):
        raise InputError(f"{path} is not a {kind} file. Give a file that cfpt saved as one.")
    if header["version"] > newest:
        raise InputError(
            f"{path} has format version {header['version']}, and this cfpt reads up to "
            f"{newest}. Upgrade cfpt."
        )


def save_archive(
    path: PathLike, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """An .npz file with a JSON header and no pickle. Equal content gives equal bytes."""
    import numpy as np

    text = json.dumps({"format": kind, "version": version, **header})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in {"header": np.frombuffer(text.encode(), np.uint8), **arrays}.items():
            member = io.BytesIO()
            np.save(member, array, allow_pickle=False)
            entry = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(entry, member.getvalue(), zipfile.ZIP_DEFLATED, compresslevel=3)
    write_atomically(path, buffer.getvalue())


def load_archive(
    path: PathLike, kind: str, newest: int, content: bytes | None = None
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Given `content`, `path` only names the file."""
    import numpy as np

    if content is None and not Path(path).is_file():
        raise InputError(f"{path} does not exist. Check the path.")
    file = io.BytesIO(Path(path).read_bytes() if content is None else content)
    try:
        with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = dict(json.loads(arrays.pop("header").tobytes()))
    except Exception:  # Damage raises almost any error in the zip and NumPy readers.
        raise InputError(f"{path} is damaged or is not a {kind} file. Save it again.") from None
    check_format(header, kind, newest, path)
    return header, arrays
