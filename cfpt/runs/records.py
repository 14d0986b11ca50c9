"""The record of one fit, which is the unit of resuming. It imports nothing heavy."""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cfpt.data.files import check_format, write_atomically

RUN_FORMAT, RECORD_FORMAT, VERSION = "cfpt run", "cfpt record", 3
MANIFEST = "run.json"
COMPARISONS = "comparisons.csv"
SELECTION = "selection.csv"
HEADLINE = "headline.json"


def record_path(directory: Path, key: str) -> Path:
    return directory / "records" / f"{key}.json"


def keys_in(folder: Path) -> set[str]:
    """The fits that have a file in `records` or `failures`, damaged or not."""
    try:
        return {name.partition(".")[0] for name in os.listdir(folder)}
    except FileNotFoundError:
        return set()


def failure_path(directory: Path, key: str) -> Path:
    return directory / "failures" / f"{key}.txt"


def write_failure(directory: Path, key: str, summary: str, details: str = "") -> None:
    headline = " ".join(summary.split())[:500]
    write_atomically(failure_path(directory, key), f"{headline}\n\n{details}")


def write_record(directory: Path, key: str, content: dict[str, Any]) -> None:
    """Call it last: a record vouches for the files that it names."""
    checksums = {name: file_digest(directory / file) for name, file in content["files"].items()}
    record = {"format": RECORD_FORMAT, "version": VERSION, **content, "checksums": checksums}
    record = json.loads(json.dumps(record, allow_nan=False))  # As it will be read.
    write_atomically(record_path(directory, key), json.dumps(record | {"seal": digest(record)}))


def read_record(directory: Path, key: str) -> dict[str, Any] | None:
    """None if the record is absent or damaged."""
    path = record_path(directory, key)
    try:
        record = json.loads(path.read_text("utf-8"))
    except (FileNotFoundError, ValueError):
        return None
    if not isinstance(record, dict) or record.get("format") != RECORD_FORMAT:
        return None
    seal = record.pop("seal", None)
    if seal != digest(record) and (seal or record.get("version") != 1):
        return None
    check_format(record, RECORD_FORMAT, VERSION, path)
    return {"report": {}, "checksums": {}} | record


def is_done(directory: Path, key: str, extras: Iterable[str]) -> bool:
    """Whether the fit is saved with these extras, and every file of it is as it was written."""
    record = read_record(directory, key)
    return (
        record is not None
        and set(extras) <= set(record["extras"])
        and all(
            file_digest(directory / file) == record["checksums"].get(name, "unknown")
            for name, file in record["files"].items()
        )
    )


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def file_digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:20]
    except FileNotFoundError:
        return None


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = json.dumps(value) if isinstance(value, list) else value
    return flat


def slug(text: str) -> str:
    return re.sub(r"[^\w.-]+", "_", text)[:60]


_INPUT_PATH = re.compile(r"(.*\.)?path|from")


def is_input_path(key: str) -> bool:
    return bool(_INPUT_PATH.fullmatch(key))


def merged(default: Any, given: Any) -> Any:
    if not (isinstance(default, dict) and isinstance(given, dict)):
        return given
    return default | {key: merged(default.get(key), value) for key, value in given.items()}
