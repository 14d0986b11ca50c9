"""Which files of a folder or a zip hold the table."""

import re
from collections.abc import Iterable
from pathlib import Path

from cfpt.data.snapshots import Snapshot, snapshot
from cfpt.errors import InputError

# These keep deleted and overwritten rows in their Parquet files, and a log that says which.
_VERSIONED = {
    "Delta Lake": r"_delta_log(/|$)",
    "Iceberg": r"metadata/([^/]*\.metadata\.json|version-hint\.text$)",
    "Hudi": r"\.hoodie(/|$|_partition_metadata)",
    "Paimon": r"snapshot/snapshot-\d+$",
    "Lance": r"_versions/[^/]*\.manifest$",
    "DuckLake": r"ducklake-[\da-f-]+(-delete)?\.parquet$",
    "transactional Hive": r"(delete_)?delta_\d{7,}_\d{7,}(_\w+)?/",
    "Spark streaming": r"_spark_metadata(/|$)",
}
_OF_MINARI = re.compile(r"(^|/)(main_data\.hdf5|\d+/part-\d+\.arrow)$")
_DOCUMENTS = re.compile(
    r"(?i)(^|/)(read_?me|licen[cs]e|copying|notice|change(log|s)|citation|(sha\d*|md5)sums?)"
    r"(\.\w+)?$|\.(md|rst|pdf|docx?|rtf|html?|png|jpe?g)$|(^|/)(metadata|dataset)\.json$"
)


def refuse_versioned(name: str, paths: Iterable[str]) -> None:
    joined = "\n".join(paths)
    for kind, sign in _VERSIONED.items():
        if re.search(rf"(^|/){sign}", joined, re.MULTILINE):
            raise InputError(
                f"{name} belongs to a {kind} table, whose files may hold deleted rows: an "
                f"unsupported format. Export the table with {kind}'s tools as one Parquet file."
            )


def is_hidden(path: str) -> bool:
    return any(piece.startswith((".", "_")) for piece in path.split("/"))


def is_litter(path: str) -> bool:
    """What systems leave beside a table, and nobody would take for it."""
    return bool(
        re.search(r"\.crc$|(^|/)(_SUCCESS|\.DS_Store|__MACOSX/.*|_(common_)?metadata)$", path)
    )


def is_document(path: str) -> bool:
    return bool(_DOCUMENTS.search(path))


def is_part(path: str, start: bytes) -> bool:
    """Whether a file that starts so is a Parquet part. A damaged one still has the name."""
    is_named = re.search(r"(?i)\.(parquet|parq|pq)(\.(gz|gzip|bz2|xz|zst))?$", path)
    is_copy = re.search(r"(?i)(\.(bak|old|orig|tmp)|~)$", path)
    return bool(is_named or start.startswith(b"PAR1")) and not is_hidden(path) and not is_copy


def table_snapshot(given: str, key: str) -> Snapshot:
    return snapshot(given, key, _parts_of)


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
