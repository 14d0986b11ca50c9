"""Mirror a run's directory in MLflow. Sending twice changes nothing, so any send can be retried."""

import csv
import json
import math
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from itertools import count, groupby, repeat
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from cfpt.data.files import write_atomically
from cfpt.runs.config.variables import without_variables
from cfpt.runs.records import COMPARISONS, HEADLINE, digest, flatten, keys_in
from cfpt.runs.results import Results
from cfpt.runs.tracking import comparison_view, shared_files, sqlite_store
from cfpt.runs.tracking.connection import Retrying, connect, database_of, tracking_uri
from cfpt.runs.tracking.sqlite_store import Contents
from cfpt.settings import tidy

_BATCH = 800  # MLflow takes at most 1,000 entries a call.
_POINTS_AT_ONCE = 200  # Other commands wait for the store while these are inserted.
_PER_SEED = ("true_reward", "score", "value", "wis", "cfpe")
_TAGS = ("verdict", "benchmark", "task")
_COMPARED = {"rank": "rank", "difference": "difference"}
_COMPARED |= {"difference_low": "low", "difference_high": "high"}


@contextmanager
def mirroring(results: Results) -> Iterator["Mirror"]:
    """Two senders at once would each make a run for the same point."""
    with FileLock(results.directory / ".tracking.lock"):
        yield Mirror(results)


def _first_home(directory: Path) -> str:
    """A run is known to MLflow by where it was first, so that moving it makes no second one."""
    note = directory / ".first-home"
    if not note.exists() or not note.stat().st_size:
        write_atomically(note, str(directory.resolve()))
    return note.read_text("utf-8", "replace")


class Mirror:
    """A parent run for the command and a child for each point. A lone point is its own parent."""

    def __init__(self, results: Results) -> None:
        self._results, manifest = results, results.manifest
        options = manifest["options"]
        self._client, self._experiment = connect(
            options["output_dir"], options["tracking"]["experiment"]
        )
        self._client_uri = tracking_uri(options["output_dir"])
        self._command = digest(manifest["key"], _first_home(results.directory))
        self._runs = {run.data.tags["cfpt.point"]: run.info for run in self._existing()}
        self.unsent = [
            point
            for point in results.points
            if point not in self._runs or self._runs[point].status != "FINISHED"
        ]
        self._inserted: dict[str, str] = {}  # Runs' ids, by point.
        self._has_view = False
        self._database = database_of(self._client_uri)
        if len(results.points) == 1:
            self._parent = self._run(*next((k, p["name"]) for k, p in results.points.items()))
        else:
            self._parent = self._run("all", f"{manifest['name']} {manifest['key'][:8]}")

    def _existing(self) -> Iterator[Any]:
        token, wanted = None, comparison_view.runs_of(self._command)
        while True:
            page = self._client.search_runs([self._experiment], wanted, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _tags(self, point: str, parent: str | None) -> dict[str, str]:
        tags = {"cfpt.command": self._command, "cfpt.point": point, "mlflow.source.name": "cfpt"}
        return tags | ({"mlflow.parentRunId": parent} if parent else {})

    def _run(self, point: str, name: str, parent: str | None = None) -> Any:
        if point not in self._runs:
            tags = self._tags(point, parent)
            created = self._client.create_run(self._experiment, tags=tags, run_name=name[:250])
            self._runs[point] = created.info
        return self._runs[point]

    def send_finished_points(self) -> None:
        """Send each point whose seeds are all done."""
        results, saved = self._results, keys_in(self._results.directory / "records")
        finished = [
            point
            for point in self.unsent
            if all(key in saved and results.record(key) for key in results.points[point]["units"])
        ]
        for first in range(0, len(finished), _POINTS_AT_ONCE):
            batch = finished[first : first + _POINTS_AT_ONCE]
            inserted = self._insert([point for point in batch if point not in self._runs])
            for point in batch:
                if point not in inserted:
                    self._send(point)
                self.unsent.remove(point)
            if not self._has_view:
                self._set_view()

    def _records(self, point: str) -> list[dict[str, Any]]:
        return [self._results.record(key) or {} for key in self._results.points[point]["units"]]

    def _contents(self, point: str) -> Contents:
        records = self._records(point)
        said = {
            name: sorted({r["row"][name] for r in records if r["row"].get(name)}) for name in _TAGS
        }
        shown = [
            each for each in records if not shared_files.is_too_small(self._results, each["row"])
        ]
        metrics = list(_metrics(shown, self._results.swept_settings(point)))
        # A method may put anything in a curve.
        metrics += _curves(shared_files.in_detail(self._results, shown))
        return Contents(
            self._results.points[point]["name"][:250],
            self._tags(point, self._parent.run_id if len(self._results.points) > 1 else None)
            | {name: " / ".join(map(str, texts)) for name, texts in said.items() if texts},
            comparison_view.with_axes(self._params(point), self._axes),
            [(_legal(name), value, step) for name, value, step in metrics if math.isfinite(value)],
        )

    def _insert(self, points: list[str]) -> list[str]:
        """Write new points straight into a SQLite store. Returns those that it now has."""
        if not (self._database and points):
            return []
        home = self._client.get_experiment(self._experiment).artifact_location.rstrip("/")
        runs = {}
        for point in points:  # Files go first, since a run is finished as soon as it exists.
            run_id = self._inserted[point] = uuid.uuid4().hex
            runs[run_id] = f"{home}/{run_id}/artifacts", self._contents(point)
            files = shared_files.of_point(self._results, self._records(point))
            self._upload(runs[run_id][0], files)
        return points if sqlite_store.insert(self._database, self._experiment, runs) else []

    def _send(self, point: str) -> None:
        """Through MLflow's client, which serves any store, and completes a run that was begun."""
        from mlflow.entities import Metric, Param, RunTag

        contents = self._contents(point)
        run = self._run(point, contents.name, self._parent.run_id)
        params = [Param(*param) for param in contents.params.items()]
        tags = [RunTag(*tag) for tag in contents.tags.items()]
        # With a fixed timestamp, MLflow ignores a metric that is sent again.
        metrics = [
            Metric(key, value, run.start_time, step) for key, value, step in contents.metrics
        ]
        self._client.log_batch(run.run_id, metrics[:_BATCH], params, tags)
        for first in range(_BATCH, len(metrics), _BATCH):
            self._client.log_batch(run.run_id, metrics[first : first + _BATCH])
        self._upload(run.artifact_uri, shared_files.of_point(self._results, self._records(point)))
        self._client.set_terminated(run.run_id)

    def _upload(self, artifact_uri: str, files: list[Path]) -> None:
        """Straight to the run's artifacts: the client would first fetch the whole run again."""
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

        store = Retrying(get_artifact_repository(artifact_uri, self._client_uri))
        for file in files:
            if file.exists():  # If not, its fit is about to be repeated.
                store.log_artifact(
                    str(file), file.parent.relative_to(self._results.directory).name or None
                )

    def _set_view(self) -> None:
        results = self._results
        records = filter(None, (results.record(p["units"][0]) for p in results.points.values()))
        metrics = {name for record in records for name, v in record["row"].items() if v is not None}
        if len(results.points) > 1:
            metrics |= set(_COMPARED) if (results.directory / COMPARISONS).exists() else set()
        if metrics:
            rank_by = results.setup(next(iter(results.points))).get("rank_by")
            view = comparison_view.view(metrics, self._axes, self._command, rank_by)
            self._client.set_experiment_tag(self._experiment, comparison_view.TAG, view)
        self._has_view = True

    @cached_property
    def _axes(self) -> dict[str, str]:
        return comparison_view.axes_of(list(map(self._params, self._results.points)))

    def _params(self, key: str) -> dict[str, str]:
        point = self._results.points[key]
        settings = flatten(self._results.setup(key)) | point["weights"]
        settings["baseline"] = settings.pop("baseline.name")
        settings["seed"], settings["seeds"] = point["seeds"]
        return {_legal(name): str(value)[:6000] for name, value in settings.items()}

    def _send_comparisons(self) -> None:
        """Each setting's rank and its gap to the best. In several parts, it keeps its first."""
        from mlflow.entities import Metric

        if not (file := self._results.directory / COMPARISONS).exists() or self.unsent:
            return
        with file.open(encoding="utf-8-sig", newline="") as lines:
            rows = {row["point"]: row for row in reversed([*csv.DictReader(lines)])}
        ids = self._inserted | {point: run.run_id for point, run in self._runs.items()}
        metrics = [
            (name, float(row[column]), ids[point])
            for point, row in rows.items()
            for name, column in _COMPARED.items()
            if row[column]
        ]
        if self._database and sqlite_store.add_metrics(self._database, metrics):
            return
        for run_id, own in groupby(metrics, itemgetter(2)):
            start = self._client.get_run(run_id).info.start_time
            self._client.log_batch(run_id, [Metric(name, v, start, 0) for name, v, _ in own])

    def _send_headline(self) -> None:
        """The report's own figures for the whole command go to the parent run."""
        from mlflow.entities import Metric, RunTag

        if not (file := self._results.directory / HEADLINE).exists():
            return
        run, tags, metrics = self._parent, [], []
        for name, value in json.loads(file.read_bytes()).items():
            if isinstance(value, str):
                tags.append(RunTag(name, value))
            else:
                metrics.append(Metric(_legal(name), value, run.start_time, 0))
        self._client.log_batch(run.run_id, tags=tags)
        for first in range(0, len(metrics), _BATCH):
            self._client.log_batch(run.run_id, metrics[first : first + _BATCH])

    def finish(self) -> None:
        """Send the remaining points, then the command's own files."""
        from mlflow.entities import RunTag

        self.send_finished_points()
        self._send_comparisons()
        self._send_headline()
        self._set_view()
        manifest, run = self._results.manifest, self._parent.run_id
        overrides = without_variables(manifest["overrides"])  # An earlier release kept them.
        if shared_files.withholds(self._results):
            overrides = [line for line in overrides if not line.lstrip("+").startswith("patients")]
        tags = {f"version.{name}": value for name, value in manifest["versions"].items()}
        tags["cfpt.overrides"] = " ".join(overrides)[:5000]
        self._client.log_batch(run, tags=[RunTag(*tag) for tag in tags.items()])
        self._upload(self._parent.artifact_uri, shared_files.of_command(self._results))
        self._client.set_terminated(run, "FAILED" if self.unsent else "FINISHED")
        if self._database:
            sqlite_store.checkpoint(self._database)


@cache
def _legal(name: str) -> str:
    """Names may be the user's, and MLflow also refuses one that reads as another path."""
    return re.sub(r"[^\w./ -]|\.{2,}|/\.?(?=/|$)", "_", name)[:250]


def _metrics(
    records: list[dict[str, Any]], settings: dict[str, Any]
) -> Iterator[tuple[str, float, int]]:
    """Means over seeds. Swept settings are metrics too, since params cannot be compared by size."""
    rows = [settings | record["row"] for record in records]
    # A simulator's seeds are fresh draws, and their spread gives the interval. On logs they share
    # one data set, so their spread would be far too narrow, and each seed's own ends are averaged.
    are_draws = len(rows) > 1 and rows[0].get("true_reward") is not None
    # The UI's comparison opens on the first metric logged.
    names = [*_PER_SEED, *(name for row in rows for name in row if name != "seed")]
    for name in dict.fromkeys(names):
        values = [row[name] for row in rows if type(row.get(name)) in (int, float, bool)]
        if values and not (are_draws and name.endswith(("_low", "_high"))):
            yield name, tidy(np.mean(values)), 0
        if values and name in _PER_SEED and are_draws:
            from cfpt.evaluation.ranking import across_seeds, possible_range

            limits = {
                end: [row.get(end) for row in rows] for end in ("least_return", "most_return")
            }
            _, low, high = across_seeds(values, possible_range(limits, name))
            yield from ((f"{name}_low", low, 0), (f"{name}_high", high, 0))
        if values and name in _PER_SEED and len(rows) > 1:
            scored = (row for row in rows if row.get(name) is not None)
            yield from ((f"by_seed/{name}", row[name], row["seed"]) for row in scored)


def _curves(records: list[dict[str, Any]]) -> Iterator[tuple[str, float, int]]:
    """Means over seeds. One that stopped early keeps its last value, or the mean would jump."""
    for name in dict.fromkeys(name for record in records for name in record["curves"]):
        given = (record["curves"].get(name) for record in records)
        if curves := [own for own in given if own and np.ndim(own) == 1]:
            longest = max(map(len, curves))
            filled = [own + own[-1:] * (longest - len(own)) for own in curves]
            mean = np.array(filled, float).mean(axis=0)
            yield from zip(repeat(f"cfpi/{name}"), mean.tolist(), count(1))
