"""A log's bytes, read once, so that its digest and its episodes cannot disagree."""

import hashlib
import time
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

from cfpt.errors import InputError
from cfpt.logs import limits

# A file can change twice within one tick of its clock, so a fresh one is never taken from memory.
_SETTLED_NS = 2 * 10**9


@dataclass(frozen=True)
class Snapshot:
    """`parts` holds a folder's Parquet files by their paths inside it, or one file under ''."""

    name: str
    digest: str
    parts: dict[str, bytes] = field(compare=False, repr=False)


def snapshot(given: str, key: str) -> Snapshot:
    """`key` is the setting that named the path."""
    path = Path(given).expanduser()
    try:
        if path.is_dir():
            inside = sorted(file.relative_to(path).as_posix() for file in path.rglob("*"))
            parts = [part for part in inside if is_part(part) and (path / part).is_file()]
            if not parts:
                raise InputError(f"{key}={given} is a folder with no Parquet files. Name one file.")
        elif path.is_file():
            parts = [""]
        else:
            raise InputError(f"{key}={given} is not a file. Check the path.")
        stats = [(path / part).stat() for part in parts]
        limits.check(given, "bytes", sum(s.st_size for s in stats), limits.FEWER_BYTES)
        version = tuple(
            (s.st_dev, s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats
        )
        is_fresh = abs(time.time_ns() - max(s.st_ctime_ns for s in stats)) < _SETTLED_NS
        return (_read.__wrapped__ if is_fresh else _read)(path, tuple(parts), version)
    except OSError as error:
        raise InputError(f"{key}={given} cannot be read: {error.strerror}.") from None


def is_hidden(part: str) -> bool:
    return any(piece.startswith((".", "_")) for piece in part.split("/"))


def is_part(part: str) -> bool:
    return part.lower().endswith((".parquet", ".parq", ".pq")) and not is_hidden(part)


@lru_cache(maxsize=2)
def _read(path: Path, names: tuple[str, ...], version: tuple) -> Snapshot:
    parts = {name: (path / name).read_bytes() for name in names}
    digest = hashlib.sha256()
    for name, content in parts.items():
        digest.update(f"{name}\0{len(content)}\0".encode() if name else b"")
        digest.update(content)
    return Snapshot(str(path), digest.hexdigest(), parts)
