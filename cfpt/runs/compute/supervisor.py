"""Feed chunks to worker processes. A worker that dies costs only the fit that killed it."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cfpt.errors import RunError
from cfpt.runs.child_process import Child, ChildDied
from cfpt.runs.compute.chunks import Chunk, marked_as_started
from cfpt.runs.compute.resources import thread_limits
from cfpt.runs.records import write_failure

_STARTS = 5  # A worker that dies this often before any fit will never start.
_TRIES_ALONE = 2  # One death may have been another program's doing.


class Workplace(NamedTuple):
    """What every worker of a run needs to know."""

    directory: Path
    output_dir: str
    pickled_config: bytes | None  # Only if a method could tell the difference.


class Worker:
    """One worker process, started again whenever it has died."""

    def __init__(self, place: Workplace, threads: int, ignoring: Sequence[str] = ()) -> None:
        self._place, self._variables = place, thread_limits(threads)
        self._ignoring = ignoring
        self._child: Child | None = None
        self._stopped = False

    def fit(self, chunk: Chunk, tries: int = _TRIES_ALONE) -> None:
        directory = self._place.directory
        if not chunk.orders or not (death := self._attempt(chunk)):
            return
        for order in chunk.unfinished(directory).orders:
            if len(chunk.orders) > 1:
                self.fit(chunk.only([order]))
            elif tries > 1:
                self.fit(chunk, tries - 1)
            else:
                write_failure(directory, order.key, _blame(death))

    def _attempt(self, chunk: Chunk) -> ChildDied | None:
        child = self._child or self._start()
        with marked_as_started(self._place.directory, chunk):
            child.send(chunk)
            try:
                if error := child.receive():
                    raise error
            except ChildDied as death:
                if self._stopped:
                    raise
                self._child = None
                return death
        return None

    def _start(self) -> Child:
        for _ in range(_STARTS):
            if self._stopped:
                break
            child = Child("cfpt.runs.compute.worker:serve", self._variables, self._ignoring)
            self._child = child
            child.send(tuple(self._place))
            with suppress(ChildDied):
                child.receive()
                return child
        raise RunError("A worker cannot start. If memory is short, set workers=1.")

    def stop(self) -> None:
        self._stopped = True
        if self._child:
            self._child.kill()


def _blame(death: ChildDied) -> str:
    if str(death) == "SIGKILL":
        return (
            "This fit's worker was killed twice (SIGKILL), most likely for lack of memory. Set "
            "fewer workers=N, or give it more memory (hydra.launcher.mem_gb on Slurm)."
        )
    return f"This fit's worker crashed twice ({death}). To see where, run it with workers=1."


def run_in_workers(chunks: list[Chunk], place: Workplace, count: int, threads: int) -> None:
    waiting, workers = deque(chunks), [Worker(place, threads) for _ in range(count)]

    def feed(number: int) -> None:
        # Working from both ends, workers compile different methods and share them by the cache.
        take = waiting.pop if number % 2 else waiting.popleft
        while True:
            try:
                chunk = take()
            except IndexError:
                return workers[number].stop()
            workers[number].fit(chunk)

    try:
        in_threads(feed, count)
    finally:
        for worker in workers:
            worker.stop()


def in_threads(function: Callable[[int], None], count: int) -> None:
    """Python handles Ctrl-C only in the main thread, and not while that is in compiled code. So
    it only waits, and raises the first error without waiting for the other threads."""
    outcomes: queue.Queue[BaseException | None] = queue.Queue()

    def run(number: int) -> None:
        try:
            function(number)
            outcomes.put(None)
        except BaseException as error:
            outcomes.put(error)

    for number in range(count):
        threading.Thread(target=run, args=(number,), daemon=True).start()
    while count:
        try:  # Without a time-out, Windows would not interrupt the wait.
            error = outcomes.get(timeout=0.5)
        except queue.Empty:
            continue
        if error:
            raise error
        count -= 1
