"""Mirror runs in MLflow from a process of its own. Whatever goes wrong there, the run goes on.

In a thread, MLflow's seconds of importing would hold up the fit and the figures.
"""

import math
import os
import queue
import sys
import threading
import time
from typing import TYPE_CHECKING

from cfpt.runs.child_process import Child, ChildDied, Receive, Send
from cfpt.runs.start_up import importing

if TYPE_CHECKING:
    from cfpt.runs.results import Results
    from cfpt.runs.tracking.mirror import Mirror

_STARTS = 5
_POLL_SECONDS = 0.5
# A lone point has nothing to send until its end. If that is slow to come, its fit gets the memory.
_PATIENCE_SECONDS, _RESTING = 5, "resting"


class Tracker:
    def __init__(self, preload: bool) -> None:
        self._home = os.getcwd()  # `hydra.job.chdir` must not move a relative tracking URI.
        self._child = self._start() if preload else None
        self._thread: threading.Thread | None = None
        self._sending = threading.Lock()
        self._fitted = threading.Event()
        self._asked = self._finishing = self._closed = self._succeeded = False

    def _start(self) -> Child:
        return Child(f"{__name__}:serve", {"OPENBLAS_NUM_THREADS": "1"})

    def follow(self, results: "Results", is_private: bool) -> None:
        """Send each point as its records appear."""
        self._asked = self._finishing = self._succeeded = False
        self._fitted.clear()
        self._thread = threading.Thread(
            target=self._follow, args=(results, is_private), daemon=True
        )
        self._thread.start()

    def _follow(self, results: "Results", is_private: bool) -> None:
        from cfpt.runs.compute.progress import say

        patience = _PATIENCE_SECONDS if len(results.manifest["points"]) == 1 else math.inf
        for _ in range(_STARTS):
            with self._sending:
                if self._closed:
                    return
                child = self._child = self._child or self._start()
                child.send((self._home, results.directory, results.manifest, patience, is_private))
                self._asked = True
                if self._finishing:
                    child.send("finish")
            try:
                if (problem := child.receive()) != _RESTING:
                    break
                with self._sending:
                    child.kill()
                    self._child = None
                self._fitted.wait()
            except ChildDied as death:
                self._child, problem = None, f"MLflow tracking stopped ({death})."
        if problem and not self._closed:
            say(
                f"Warning: {problem} Results are still written. "
                f"Send them later with: cfpt sync {results.directory}"
            )
        self._succeeded = not problem

    def wake(self) -> None:
        """The fits are done. A tracker that rested loads again while the figures are drawn."""
        self._fitted.set()

    def finish(self) -> bool:
        """Send the rest, and the run's own files. Returns whether MLflow now has everything."""
        if not self._thread:
            return False
        self.wake()
        with self._sending:
            self._finishing = True
            if self._child and self._asked:
                self._child.send("finish")
        self._thread.join()
        self._thread = None
        return self._succeeded

    def close(self) -> None:
        with self._sending:
            self._closed = True
            if self._child:
                self._child.kill()
        self.wake()


def serve(receive: Receive, send: Send) -> None:
    """Answers each run with None, `_RESTING`, or what went wrong."""
    # MLflow works without these, as its "skinny" package shows, and they are a third of its size.
    # It imports them if they are installed and has no switch, so they are made to look absent.
    sys.modules.update(dict.fromkeys(["pandas", "pyarrow", "polars"]))  # type: ignore[arg-type]
    with importing():
        from cfpt.data.files import for_owner_only
        from cfpt.runs.results import Results
        from cfpt.runs.tracking.connection import load_mlflow, unreachable
        from cfpt.runs.tracking.mirror import mirroring

        load_mlflow()
    while True:
        if (message := receive()) == "finish":  # Of a run that was given up.
            continue
        home, directory, manifest, patience, is_private = message
        os.chdir(home)
        try:
            with for_owner_only(is_private), mirroring(Results(directory, manifest)) as mirror:
                answer = _mirror_until_finished(mirror, receive, patience)
            send(answer)
        except Exception as error:
            send(unreachable(error))


def _mirror_until_finished(mirror: "Mirror", receive: Receive, patience: float) -> str | None:
    rest_at = time.monotonic() + patience
    while not _arrives(receive):
        mirror.send_finished_points()
        if mirror.unsent and time.monotonic() > rest_at:
            return _RESTING
    mirror.finish()
    return None


def _arrives(receive: Receive) -> bool:
    try:
        return bool(receive(timeout=_POLL_SECONDS))
    except queue.Empty:
        return False
