"""Watch a run's directory: show progress, and report each failure as it happens."""

import sys
import threading
from pathlib import Path

from tqdm import tqdm

from cfpt.runs.config.plan import Plan, Unit
from cfpt.runs.manifest import point_name
from cfpt.runs.results import failure_path

_POLL_SECONDS = 0.3


def say(message: str) -> None:
    """Print to standard error without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)


class Progress:
    """Workers may be on other machines, so their files are the only signal."""

    def __init__(self, plan: Plan, directory: Path, missing: list[Unit]) -> None:
        self._directory = directory
        self._points = {u.key: point for point in plan.points.values() for u in point.units}
        self.waiting = {unit.key: unit for unit in missing}
        self.failed: set[str] = set()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        total = len(plan.units)
        self._bar = tqdm(
            total=total,
            initial=total - len(missing),
            unit="fit",
            smoothing=0,
            mininterval=0.1 if sys.stderr.isatty() else 10,
        )

    def __enter__(self) -> "Progress":
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._thread.join()
        self._poll()
        self._bar.close()

    def _watch(self) -> None:
        while not self._stop.wait(_POLL_SECONDS):
            self._poll()

    def _poll(self) -> None:
        for key in self._appeared("failures"):
            path = failure_path(self._directory, key)
            name, seed = point_name(self._points[key]), self.waiting.pop(key).seed
            say(f"Failed: {name} seed={seed}: {path.read_text('utf-8').splitlines()[0]} ({path})")
            self.failed.add(key)
            self._bar.update()
        for key in self._appeared("records"):
            del self.waiting[key]
            self._bar.update()

    def _appeared(self, folder: str) -> list[str]:
        names = (path.stem for path in (self._directory / folder).glob("*"))
        return [key for key in names if key in self.waiting]
