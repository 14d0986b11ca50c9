"""Watch a run's directory: show progress, and report each failure as it happens."""

import logging
import sys
import threading
from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeVar

from tqdm import tqdm

from cfpt.runs.records import failure_path, keys_in

if TYPE_CHECKING:
    from cfpt.runs.config.plan import Plan, Unit

T = TypeVar("T")

_POLL_SECONDS = 0.3
_MOST_ALIKE = 5  # Failures with one cause that are each worth a line.
tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed command would leak.


def say(message: str) -> None:
    """Print to standard error without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)


def shown_if_slow(items: Iterable[T], stage: str, total: int | None = None) -> Iterable[T]:
    """A bar for the work before the fits, which only a very large sweep notices."""
    return tqdm(items, stage, total, leave=False, unit="", delay=1, mininterval=1)


class Progress(logging.Handler):
    """Workers may be on other machines, so their files are the only signal. A fit in this process
    also shows its stage: the latest message logged under `cfpt`."""

    def __init__(self, plan: "Plan", missing: "list[Unit]") -> None:
        super().__init__()
        self._plan, self._directory = plan, plan.directory.absolute()
        self._points = {u.key: point for point in plan.points.values() for u in point.units}
        self.failed: set[str] = set()
        self._causes: Counter[str] = Counter()
        self._polling, self._stop = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._bar = tqdm(
            total=len(plan.units),
            initial=len(plan.units) - len(missing),
            unit="fit",
            smoothing=0,
            miniters=0,  # The clock then runs even when no fit ends.
            mininterval=0.1 if sys.stderr.isatty() else 5,
        )
        self._waiting = {unit.key for unit in missing}

    def __enter__(self) -> "Progress":
        logging.getLogger("cfpt").addHandler(self)
        logging.getLogger("cfpt").setLevel(min(logging.INFO, logging.root.level))
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        logging.getLogger("cfpt").removeHandler(self)
        self._stop.set()
        self._thread.join()
        self.waiting()
        self._bar.set_postfix_str("", refresh=False)
        self._bar.close()

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno > logging.INFO:
            say(record.getMessage())
        else:
            self._bar.set_postfix_str(record.getMessage(), refresh=False)

    def expect(self, units: "list[Unit]") -> None:
        with self._polling:
            self._waiting |= {unit.key for unit in units}
            self._bar.update(-len(units))

    def waiting(self) -> list[str]:
        """The keys of the fits that have neither a record nor a failure yet."""
        self._look()
        return [key for key in self._plan.units if key in self._waiting]

    def _look(self) -> None:
        with self._polling:
            before = len(self._waiting)
            self._waiting -= keys_in(self._directory / "records")
            for key in sorted(self._waiting & keys_in(self._directory / "failures")):
                self._report(key)
                self._waiting.remove(key)
                self.failed.add(key)
            self._bar.update(before - len(self._waiting))

    def _watch(self) -> None:
        while not self._stop.wait(_POLL_SECONDS):
            self._look()

    def _report(self, key: str) -> None:
        cause = failure_path(self._directory, key).read_text("utf-8").partition("\n")[0]
        path = failure_path(self._plan.directory, key)
        self._causes[cause] += 1
        if self._causes[cause] <= _MOST_ALIKE:
            name, seed = self._points[key].name, self._plan.units[key].seed
            say(f"Failed: {name} seed={seed}: {cause} ({path})")
        elif self._causes[cause] == _MOST_ALIKE + 1:
            say(f"More fits are failing in that way; see {path.parent}.")
