"""A file's bytes, read once, so that its digest and its content cannot disagree."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from cfpt.data import limits
from cfpt.errors import InputError

# A file can change twice within one tick of its clock, so a fresh one is never taken from memory.
_SETTLED_NS = 2 * 10**9
# The files of a folder that hold its content, and the others.
Listing = Callable[[Path, str], tuple[list[str], list[str]]]


@dataclass(frozen=True)
class Snapshot:
    """`parts` holds a folder's Parquet files by their paths inside it, or one file under ''."""

    name: str
    digest: str
    parts: dict[str, bytes] = field(compare=False, repr=False)
    passed_over: tuple[str, ...] = ()


def snapshot(given: str, key: str, parts_of: Listing | None = None) -> Snapshot:
    """`key` is the setting that named the path. Without `parts_of`, it must be one file."""
    path = Path(given).expanduser()
    try:
        if parts_of and path.is_dir():
            parts, others = parts_of(path, given)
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


@lru_cache(maxsize=2)
def _read(path: Path, names: tuple[str, ...], others: tuple[str, ...], version: tuple) -> Snapshot:
    parts = {name: (path / name).read_bytes() for name in names}
    digest = hashlib.sha256()
    for name, content in parts.items():
        digest.update(f"{name}\0{len(content)}\0".encode() if name else b"")
        digest.update(content)
    return Snapshot(str(path), digest.hexdigest(), parts, others)
