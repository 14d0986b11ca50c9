"""Mirror a run's directory in MLflow. Sending twice changes nothing, so any send can be retried."""

import re
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cfpt.evaluation.intervals import across_seeds
from cfpt.runs.compute.progress import say
from cfpt.runs.config.setups import digest
from cfpt.runs.results import Results, flatten
from cfpt.runs.tracking.connection import connect

_BATCH = 800  # MLflow takes at most 1,000 entries a call.
_PER_SEED = ("true_reward", "wis", "cfpe")
_SHARED_FILES = ("policy", "policy_table")  # No patient's rows are among them.
_CURVES = ("counterfactual_return", "changed_states")


class Mirror:
    """A parent run for the command and a child for each point. A lone point is its own parent."""

    def __init__(self, results: Results) -> None:
        self._results, manifest = results, results.manifest
        options = manifest["options"]
        self._client, self._experiment = connect(
            options["output_dir"], options["tracking"]["experiment"]
        )
        self._command = digest(manifest["key"], str(results.directory.resolve()))
        self._runs = {run.data.tags["cfpt.point"]: run.info for run in self._existing()}
        self.unsent = [
            point
            for point in results.points
            if point not in self._runs or self._runs[point].status != "FINISHED"
        ]
        if len(results.points) == 1:
            self._parent = self._run(*next((k, p["name"]) for k, p in results.points.items()))
        else:
            self._parent = self._run("all", f"{manifest['name']} {manifest['key'][:8]}")

    def _existing(self) -> Iterator[Any]:
        token, wanted = None, f"tags.`cfpt.command` = '{self._command}'"
        while True:
            page = self._client.search_runs([self._experiment], wanted, page_token=token)
            yield from page
            if not (token := page.token):
                return

    def _run(self, point: str, name: str, parent: str | None = None) -> Any:
        if point not in self._runs:
            tags = {
                "cfpt.command": self._command,
                "cfpt.point": point,
                "mlflow.source.name": "cfpt",
            }
            tags |= {"mlflow.parentRunId": parent} if parent else {}
            created = self._client.create_run(self._experiment, tags=tags, run_name=name[:250])
            self._runs[point] = created.info
        return self._runs[point]

    def send_finished_points(self) -> None:
        """Send each point whose seeds are all done."""
        results, still_unsent = self._results, []
        for point in self.unsent:
            keys = results.points[point]["units"]
            if all(map(results.record, keys)):
                self._send(point, [results.record(key) or {} for key in keys])
            else:
                still_unsent.append(point)
        self.unsent = still_unsent

    def _send(self, key: str, records: list[dict[str, Any]]) -> None:
        from mlflow.entities import Metric, Param

        results, point = self._results, self._results.points[key]
        run = self._run(key, point["name"], self._parent.run_id)
        settings = flatten(results.setup(key)) | point["weights"]
        settings["baseline"] = settings.pop("baseline.name")
        settings["seed"], settings["seeds"] = point["seeds"]
        params = [Param(_legal(name), str(value)[:6000]) for name, value in settings.items()]
        # With a fixed timestamp, MLflow ignores a metric that is sent again.
        metrics = [
            Metric(_legal(name), value, run.start_time, step)
            for name, value, step in _metrics(records, results.swept_settings(key))
            if np.isfinite(value)
        ]
        self._client.log_batch(run.run_id, metrics[:_BATCH], params)
        for first in range(_BATCH, len(metrics), _BATCH):
            self._client.log_batch(run.run_id, metrics[first : first + _BATCH])
        for record in records:
            for name in filter(record["files"].__contains__, _SHARED_FILES):
                file = results.directory / record["files"][name]
                self._client.log_artifact(run.run_id, str(file), "policies")
        self._client.set_terminated(run.run_id)

    def finish(self, files: list[Path]) -> None:
        """Send the remaining points, then the command's own files."""
        self.send_finished_points()
        manifest, run = self._results.manifest, self._parent.run_id
        self._client.set_tag(run, "cfpt.overrides", " ".join(manifest["overrides"])[:5000])
        for name, value in manifest["versions"].items():
            self._client.set_tag(run, f"version.{name}", value)
        for file in files:
            folder = file.parent.relative_to(self._results.directory)
            self._client.log_artifact(run, str(file), folder.name or None)
        self._client.set_terminated(run, "FAILED" if self.unsent else "FINISHED")


def _legal(name: str) -> str:
    return re.sub(r"[^\w./ -]", "_", name)


def _metrics(
    records: list[dict[str, Any]], settings: dict[str, Any]
) -> Iterator[tuple[str, float, int]]:
    """Means over seeds. Swept settings are metrics too, since params cannot be compared by size."""
    rows = [settings | record["row"] for record in records]
    # The UI's comparison opens on the first metric logged.
    names = [*_PER_SEED, *(name for row in rows for name in row if name != "seed")]
    for name in dict.fromkeys(names):
        values = [row[name] for row in rows if type(row.get(name)) in (int, float)]
        # A mean of one seed's interval ends is no interval.
        if values and not (len(rows) > 1 and name.endswith(("_low", "_high"))):
            yield name, float(f"{np.mean(values):.12g}"), 0
        if values and name in _PER_SEED and len(rows) > 1:
            _, low, high = across_seeds(values)
            yield from ((f"{name}_low", low, 0), (f"{name}_high", high, 0))
            scored = (row for row in rows if row[name] is not None)
            yield from ((f"by_seed/{name}", row[name], row["seed"]) for row in scored)
    for name in _CURVES:
        if curves := [record["curves"][name] for record in records if name in record["curves"]]:
            mean = np.mean(curves, axis=0)
            yield from ((f"cfpi/{name}", float(v), step) for step, v in enumerate(mean, start=1))


class BackgroundMirror:
    """Sends points while workers compute. Whatever goes wrong in MLflow, the run goes on."""

    def __init__(self, results: Results) -> None:
        self._results = results
        self._mirror: Mirror | None = None
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def _follow(self) -> None:
        try:
            self._mirror = Mirror(self._results)
            while not self._stop.wait(1):
                self._mirror.send_finished_points()
        except Exception as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self._mirror = None
        say(
            f"Warning: {unreachable(error)} Results are still written. "
            f"Send them later with: cfpt sync {self._results.directory}"
        )

    def finish(self, files: list[Path]) -> bool:
        """Whether MLflow now has everything."""
        self._stop.set()
        self._thread.join()
        try:
            if self._mirror:
                self._mirror.finish(files)
        except Exception as error:
            self._give_up(error)
        return self._mirror is not None


def unreachable(error: Exception) -> str:
    text = " ".join(str(error).split())
    if isinstance(error, ConnectionError) or re.search(r"Max retries|timeout exception", text):
        return "the MLflow tracking server is unreachable (check MLFLOW_TRACKING_URI)."
    return f"MLflow tracking failed ({text[:200]})."
