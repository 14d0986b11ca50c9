"""A run's directory: the record of its results, which MLflow and the figures only read."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cfpt.data.files import PathLike, check_format
from cfpt.errors import InputError
from cfpt.names import current_path
from cfpt.runs.records import (
    MANIFEST,
    RUN_FORMAT,
    VERSION,
    flatten,
    keys_in,
    read_record,
    record_path,
)

if TYPE_CHECKING:
    import pandas as pd


def read_manifest(directory: Path) -> dict[str, Any] | None:
    """None if it is absent or damaged."""
    try:
        manifest = json.loads((directory / MANIFEST).read_text("utf-8"))
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    if not isinstance(manifest, dict) or manifest.get("format") != RUN_FORMAT:
        return None
    check_format(manifest, RUN_FORMAT, VERSION, directory / MANIFEST)
    if not {"key", "points", "setups", "parts", "options"} <= set(manifest):
        return None
    for group in (
        setup[key] for setup in manifest["setups"].values() for key in ("env", "baseline")
    ):
        group["_target_"] = current_path(group["_target_"])
    return manifest


class Results:
    """The saved results of one command."""

    def __init__(self, directory: PathLike, manifest: dict[str, Any] | None = None) -> None:
        self.directory = Path(directory)
        if not (manifest := manifest or read_manifest(self.directory)):
            raise InputError(
                f"{directory} has no readable {MANIFEST}. Give the directory that a run printed, "
                "or run its command again."
            )
        self.manifest: dict[str, Any] = {"descriptions": {}, "skipped": []} | manifest
        self.points: dict[str, dict[str, Any]] = self.manifest["points"]
        self._records: dict[str, dict[str, Any]] = {}

    def record(self, key: str) -> dict[str, Any] | None:
        if key not in self._records and (record := read_record(self.directory, key)):
            self._records[key] = record
        return self._records.get(key)

    def rows(self) -> list[dict[str, Any]]:
        records = (self.record(key) for point in self.points.values() for key in point["units"])
        return [record["row"] for record in records if record]

    @property
    def has_patients(self) -> bool:
        """Whether they may be real. Only a simulator has a true reward."""
        return not (rows := self.rows()) or any(row.get("true_reward") is None for row in rows)

    def missing(self) -> list[str]:
        """The fits that the command asked for, and that have no record."""
        keys = dict.fromkeys(key for point in self.points.values() for key in point["units"])
        return [key for key in keys if not self.record(key)]

    def check_whole(self) -> None:
        """A fit that never finished is only absent. One that did must not drop out unnoticed."""
        finished = keys_in(self.directory / "records")
        if (missing := self.missing()) and (table := self.directory / "results.csv").exists():
            with table.open(encoding="utf-8", errors="replace", newline="") as lines:
                finished |= {row.get("key", "") for row in csv.DictReader(lines)}
        if lost := [key for key in missing if key in finished]:
            more = f", like {len(lost) - 1:,} more" * (len(lost) > 1)
            raise InputError(
                f"{record_path(self.directory, lost[0])} is damaged or gone{more}, and nothing was "
                "changed. Restore it, or run the first command again to fit only what is missing."
            )

    def setup(self, point: str) -> dict[str, Any]:
        return self.manifest["setups"][self.points[point]["setup"]]

    @cached_property
    def _settings(self) -> dict[str, dict[str, Any]]:
        """Each setup's value of the keys that differ between setups and have no column yet."""
        flat = {key: flatten(config) for key, config in self.manifest["setups"].items()}
        varying = set[str]()
        # Two methods' settings differ by nature, as do two environments'.
        for group, kind in (("baseline.", "baseline.name"), ("env.", "env._target_")):
            alike: dict[str, list[dict[str, Any]]] = {}
            for settings in flat.values():
                own = {name: v for name, v in settings.items() if name.startswith(group)}
                alike.setdefault(settings[kind], []).append(own)
            varying.update(*map(_differing, alike.values()))
        seen: dict[str, set] = {}
        for name, value in (each for settings in flat.values() for each in settings.items()):
            seen.setdefault(name, set()).add(value)
        varying |= {n for n, v in seen.items() if len(v) > 1 and not n.startswith("baseline.")}
        varying -= {"env.target.p_diabetes", "env.target.episodes", "env.world", "env.clinicians"}
        return {key: {n: v for n, v in s.items() if n in varying} for key, s in flat.items()}

    def swept_settings(self, point: str) -> dict[str, Any]:
        return self._settings[self.points[point]["setup"]] | self._other_axes.get(point, {})

    @cached_property
    def _other_axes(self) -> dict[str, dict[str, Any]]:
        """By point: swept keys that name a whole dictionary, or one place in a list."""
        plain = {name for config in self.manifest["setups"].values() for name in flatten(config)}
        found: dict[str, dict[str, Any]] = {}
        for part in self.manifest["parts"].values():
            for member in part["members"]:
                for key, value in member["axes"].items():
                    if key.startswith(("env.", "baseline.")) and key not in plain:
                        found.setdefault(member["point"], {})[key] = value
        return found

    def _rows(self, point: str) -> Iterable[dict[str, Any]]:
        settings = self.swept_settings(point)
        for key in self.points[point]["units"]:
            if record := self.record(key):
                yield record["row"] | settings | {"policy": record["files"]["policy"], "key": key}

    def table(self) -> pd.DataFrame:
        """results.csv: a row per method, setting and seed."""
        frame = _frame({row["key"]: row for p in self.points for row in self._rows(p)}.values())
        last = [name for name in ("note", "policy", "key") if name in frame]
        return frame[[name for name in frame if name not in last] + last]

    def part(self, name: str) -> "PartResults":
        members = self.manifest["parts"][name]["members"]
        axes = list(dict.fromkeys(axis for member in members for axis in member["axes"]))
        rows = (
            {**member["axes"], **row, "point": member["point"]}
            for member in members
            for row in self._rows(member["point"])
        )
        frame = _frame(rows)
        if len(frame):
            frame = frame.drop_duplicates([c for c in ("key", "variant") if c in frame])
        return PartResults(self, name, frame.reset_index(drop=True), axes)


class Origin(NamedTuple):
    """The run that a rerun came from. A repeat fits everything again, and an extension does not."""

    results: Results
    is_repeat: bool


class PartResults:
    """What one figure is drawn from: rows, with a column for each of the part's axes."""

    def __init__(self, results: Results, name: str, rows: pd.DataFrame, axes: list[str]) -> None:
        self.results, self.name, self.rows, self.axes = results, name, rows, axes

    def records(self, rows: pd.DataFrame | None = None) -> list[dict[str, Any]]:
        keys = (self.rows if rows is None else rows)["key"]
        return [record for key in keys if (record := self.results.record(key))]

    def option(self, name: str) -> Any:
        return self.results.manifest["options"].get(name)


def _differing(settings: list[dict[str, Any]]) -> set[str]:
    """A key that only some have differs too."""
    pairs = [set(each.items()) for each in settings]
    return {name for name, _ in set.union(*pairs) - set.intersection(*pairs)}


def _frame(rows: Iterable[dict[str, Any]]) -> pd.DataFrame:
    import pandas as pd

    from cfpt.pipeline import LEADING_COLUMNS

    frame = pd.DataFrame(list(rows))
    frame = frame.reindex(columns=list(dict.fromkeys([*LEADING_COLUMNS, *frame])))
    return frame.astype({name: float for name in frame if frame[name].isna().all()})
