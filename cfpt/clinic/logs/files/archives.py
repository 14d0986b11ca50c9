"""Unpack compressed files, never beyond the size limit."""

import io
import posixpath
import zipfile
from typing import Any, NamedTuple

from xopen import xopen

from cfpt.clinic.logs.files.parts import (
    is_document,
    is_hidden,
    is_litter,
    is_part,
    refuse_versioned,
)
from cfpt.data import limits
from cfpt.data.snapshots import Snapshot
from cfpt.errors import InputError

_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_CHUNK, _MOST_LAYERS = 2**22, 3


class Unpacked(NamedTuple):
    parts: dict[str, bytes]  # As in `Snapshot`. A workbook stays as it is.
    sheet: str | None  # What is left of the user's choice, once it has named a zip's member.
    passed_over: tuple[str, ...]


def unpack(content: Snapshot, sheet: str | None, site: str, counted: str) -> Unpacked:
    found, name = Unpacked(content.parts, sheet, content.passed_over), content.name
    try:
        for _ in range(_MOST_LAYERS):
            parts: dict[str, bytes] = {}
            for part, data in found.parts.items():
                stream = xopen(packed := io.BytesIO(data), "rb", threads=0)
                parts[part] = data if stream is packed else _bounded(stream, name, counted)
                size = sum(map(len, parts.values()))
                limits.check(f"{name}, unpacked,", "bytes", size, limits.FEWER_BYTES)
            found = found._replace(parts=parts)
            if parts.get("", b"").startswith(b"PK\x03\x04"):
                found = _unzip(found, name, site)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each format's library has errors of its own.
        raise InputError(
            f"{name} is not a readable workbook or archive ({error}). Save it again."
        ) from None
    return found


def _bounded(stream: Any, name: str, counted: str) -> bytes:
    chunks, size, lines = [], 0, 0
    while chunk := stream.read(_CHUNK):
        chunks.append(chunk)
        size += len(chunk)
        lines += 0 if b"\0" in chunks[0][:400] else chunk.count(b"\n")
        limits.check(f"The start of {name}, unpacked,", "bytes", size, limits.FEWER_BYTES)
        limits.check(f"The start of {name}, unpacked,", counted, lines - 50, limits.FEWER_ROWS)
    return b"".join(chunks)


def _unzip(found: Unpacked, name: str, site: str) -> Unpacked:
    with zipfile.ZipFile(io.BytesIO(found.parts[""])) as archive:
        members = {_path(e.filename): e for e in archive.infolist() if not e.is_dir()}
        is_workbook = bool(_WORKBOOK_MEMBERS & set(members))
        chosen, sheet = list(members), found.sheet
        if not is_workbook:
            refuse_versioned(name, members)
            chosen, sheet = _candidates(sorted(members), sheet)
        # zipfile never yields more than a member's declared size.
        size = sum(members[each].file_size for each in chosen)
        limits.check(f"{name}, unpacked,", "bytes", size, limits.FEWER_BYTES)
        if is_workbook:
            return found
        others = (*found.passed_over, *(m for m in members if m not in chosen and not is_litter(m)))
        are_parts = all(is_part(each, archive.open(members[each]).read(4)) for each in chosen)
        if len(chosen) == 1 and not are_parts:
            return Unpacked({"": archive.read(members[chosen[0]])}, sheet, others)
        if chosen and are_parts and all("/" in each for each in chosen[1:]):
            return Unpacked({each: archive.read(members[each]) for each in chosen}, sheet, others)
    if any(each.endswith((".npy", ".pkl")) for each in chosen):
        raise InputError(
            f"{name} holds NumPy arrays or pickles: an unsupported format. Save its table as CSV."
        )
    raise InputError(
        f"{name} holds {len(chosen)} files ({', '.join(chosen[:8])}). Name the log among them "
        f"with env.{site}.sheet."
    )


def _path(member: str) -> str:
    return posixpath.normpath("/" + member.replace("\\", "/")).lstrip("/")


def _candidates(members: list[str], wanted: str | None) -> tuple[list[str], str | None]:
    """The members that may be the log. In `log.xlsx/visits`, the rest names a sheet."""
    for member in members if wanted else ():
        if f"{_path(wanted or '')}/".startswith(f"{member}/"):
            return [member], (wanted or "").partition(f"{member}/")[2] or None
    shown = [member for member in members if not is_hidden(member)]
    return [member for member in shown if not is_document(member)] or shown, wanted
