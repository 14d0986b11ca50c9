"""A log's bytes, read once, so that its digest and its episodes cannot disagree."""

import hashlib
import re
import time
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from cfpt.clinic.logs.files.parts import is_litter, is_part, refuse_versioned
from cfpt.data import limits
from cfpt.errors import InputError

# A file can change twice within one tick of its clock, so a fresh one is never taken from memory.
_SETTLED_NS = 2 * 10**9
_OF_MINARI = re.compile(r"(^|/)(main_data\.hdf5|\d+/part-\d+\.arrow)$")


@dataclass(frozen=True)
class Snapshot:
    """`parts` holds a folder's Parquet files by their paths inside it, or one file under ''."""

    name: str
    digest: str
    parts: dict[str, bytes] = field(compare=False, repr=False)
    passed_over: tuple[str, ...] = ()


def snapshot(given: str, key: str) -> Snapshot:
    """`key` is the setting that named the path."""
    path = Path(given).expanduser()
    try:
        if path.is_dir():
            parts, others = _parts_of(path, given)
            if not parts:
                raise InputError(f"{key}={given} is a folder with no Parquet files. Name one file.")
        elif path.is_file():
            parts, others = [""], []
        else:
            raise InputError(f"{key}={given} is not a file. Check the path.")
        stats = [(path / part).stat() for part in parts]
        limits.check(given, "bytes", sum(s.st_size for s in stats), limits.FEWER_BYTES)
        version = tuple(
            (s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats
        )
        is_fresh = abs(time.time_ns() - max(s.st_ctime_ns for s in stats)) < _SETTLED_NS
        return (_read.__wrapped__ if is_fresh else _read)(
            path, tuple(parts), tuple(others), version
        )
    except OSError as error:
        raise InputError(f"{key}={given} cannot be read: {error.strerror}.") from None


def _parts_of(folder: Path, given: str) -> tuple[list[str], list[str]]:
    """Its Parquet files, and the others."""
    inside = sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*"))
    refuse_versioned(given, inside)
    # A partition, or the folder of data, has its table's log above it.
    root = folder.resolve()
    while "=" in root.name or root.name == "data":
        root = root.parent
        above = (
            file for sign in ("_delta_log", ".hoodie", "metadata/*") for file in root.glob(sign)
        )
        refuse_versioned(given, (file.relative_to(root).as_posix() for file in above))
    parts: list[str] = []
    others: list[str] = []
    for name in inside:
        if (folder / name).is_file() and not is_litter(name):
            with (folder / name).open("rb") as file:
                (parts if is_part(name, file.read(4)) else others).append(name)
    if not parts:  # Minari's other two formats.
        parts = [name for name in others if _OF_MINARI.search(name)]
        others = [name for name in others if name not in parts]
    return parts, others


@lru_cache(maxsize=2)
def _read(path: Path, names: tuple[str, ...], others: tuple[str, ...], version: tuple) -> Snapshot:
    parts = {name: (path / name).read_bytes() for name in names}
    digest = hashlib.sha256()
    for name, content in parts.items():
        digest.update(f"{name}\0{len(content)}\0".encode() if name else b"")
        digest.update(content)
    return Snapshot(str(path), digest.hexdigest(), parts, others)
