"""Unpack compressed files, never beyond the size limit."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.files.snapshots import Snapshot, is_hidden, is_part

_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: pa.CompressedInputStream(packed, "zstd"),
}
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)
_CHUNK, _MOST_LAYERS = 2**22, 3


def unpack(content: Snapshot, member: str | None, site: str, counted: str) -> dict[str, bytes]:
    """Parts as in `Snapshot`. A workbook stays as it is."""
    parts, name = content.parts, content.name
    for _ in range(_MOST_LAYERS):
        data = parts.get("", b"")
        opener = next((each for start, each in _STREAMS.items() if re.match(start, data)), None)
        try:
            if opener:
                parts = {"": _bounded(opener(io.BytesIO(data)), name, counted)}
            elif data.startswith(b"PK\x03\x04"):
                if (unzipped := _unzip(data, name, member, site)) is None:
                    break
                parts = unzipped
        except (*_DAMAGE, RuntimeError) as error:  # zipfile's word for encryption.
            raise InputError(
                f"{name} is not a readable workbook or archive ({error}). Save it again."
            ) from None
    return parts


def _bounded(stream: Any, name: str, counted: str) -> bytes:
    chunks, size, lines = [], 0, 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        size += len(chunk)
        lines += 0 if b"\0" in chunks[0][:400] else chunk.count(b"\n")
        for what, amount, fix in (
            ("bytes", size, limits.FEWER_BYTES),
            (counted, lines - 50, limits.FEWER_ROWS),
        ):
            if amount > limits.LIMITS[what]:
                raise InputError(
                    f"{name} unpacks beyond the limit of {limits.LIMITS[what]:,} {what}. {fix}"
                )
    return b"".join(chunks)


def _unzip(data: bytes, name: str, member: str | None, site: str) -> dict[str, bytes] | None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never yields more than a member's declared size.
        sizes = {e.filename: e.file_size for e in archive.infolist() if not e.is_dir()}
        is_workbook = bool(_WORKBOOK_MEMBERS & set(sizes))
        chosen = sorted(each for each in sizes if is_workbook or not is_hidden(each))
        if member in chosen:
            chosen = [member]
        size = sum(sizes[each] for each in chosen)
        limits.check(f"{name}, unpacked,", "bytes", size, limits.FEWER_BYTES)
        if is_workbook:
            return None
        if len(chosen) == 1 and not is_part(chosen[0]):
            return {"": archive.read(chosen[0])}
        if chosen and all(map(is_part, chosen)) and all("/" in each for each in chosen[1:]):
            return {each: archive.read(each) for each in chosen}
    if any(each.endswith((".npy", ".pkl")) for each in chosen):
        raise InputError(
            f"{name} holds NumPy arrays or pickles: an unsupported format. Save its table as CSV."
        )
    raise InputError(
        f"{name} holds {len(chosen)} files ({', '.join(chosen[:8])}). Name the log among them "
        f"with env.{site}.sheet."
    )
