"""What a Hydra launcher runs: one task, which supervises a worker through its share of chunks.

The task itself never computes, so it answers a scheduler's signal at once, and a time-out cannot
be taken for a fit's failure.
"""

import copy
import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from cfpt.runs.compute.chunks import Chunk, Order, started_path
from cfpt.runs.compute.supervisor import Worker, Workplace

_BATCH_SECONDS = 20  # About what a time-out may cost, unless one fit takes longer.


class AlreadyComposed:
    """Stands in for Hydra's config loader. A task's chunks hold their own settings, so there is
    nothing to compose, and no need for the config files on its machine."""

    def load_sweep_config(self, config: DictConfig, overrides: list[str]) -> DictConfig:
        return copy.deepcopy(config)


@dataclass
class LaunchedTask:
    place: Workplace
    files: list[Path]  # One for each task.
    threads: int
    coordinator: int | None  # Its process id, if the task is to end with it.

    def __call__(self, config: DictConfig) -> None:
        if self.coordinator:
            threading.Thread(target=_exit_after, args=(self.coordinator,), daemon=True).start()
        saved = json.loads(self.files[HydraConfig.get().job.num].read_text("utf-8"))
        chunks = [Chunk(*each).only(Order(*order) for order in each[2]) for each in saved]
        # submitit lets SIGTERM pass, since Slurm also sends it before a requeue.
        worker = Worker(self.place, self.threads, ignoring=["SIGTERM"])
        try:
            work_through(chunks, worker, self.place.directory)
        finally:
            worker.stop()


def work_through(chunks: list[Chunk], worker: Worker, directory: Path) -> None:
    """Each setup begins with one fit, and batches grow while they are quick. So a task that always
    times out still saves something each time."""
    sizes: dict[str, int] = {}
    for chunk in _untried_first(chunks, directory):
        orders = chunk.orders
        while orders:
            size = sizes.get(chunk.setup_key, 1)
            batch, orders, start = orders[:size], orders[size:], time.monotonic()
            worker.fit(chunk.only(batch))
            each = max(time.monotonic() - start, 1e-3) / len(batch)
            sizes[chunk.setup_key] = max(1, int(_BATCH_SECONDS / each))


def _untried_first(chunks: list[Chunk], directory: Path) -> Iterator[Chunk]:
    """A fit that an earlier time-out cut short may be too long, and must not block the rest."""
    tried = []
    for chunk in chunks:
        untried = []
        for order in chunk.unfinished(directory).orders:
            if (marker := started_path(directory, order.key)).exists():
                tried.append((marker.stat().st_mtime, chunk.only([order])))
            else:
                untried.append(order)
        yield chunk.only(untried)
    yield from (chunk for _, chunk in sorted(tried, key=lambda pair: pair[0]))


def _exit_after(pid: int) -> None:
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)
