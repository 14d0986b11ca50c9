"""Deal chunks to a Hydra launcher's tasks, and wait until every task has ended."""

import json
import os
import time
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext

from cfpt.data.files import write_atomically
from cfpt.runs.compute import slurm_queue
from cfpt.runs.compute.chunks import Chunk
from cfpt.runs.compute.launched_task import AlreadyComposed, LaunchedTask
from cfpt.runs.compute.progress import say
from cfpt.runs.compute.resources import cores, default_workers
from cfpt.runs.compute.supervisor import Workplace
from cfpt.runs.config.hydra_options import placed
from cfpt.runs.config.plan import Engine
from cfpt.runs.records import digest

_SLURM_TASKS = 32
_ON_THIS_MACHINE = ("JoblibLauncher", "LocalLauncher")
_SUBMITIT = ("SlurmLauncher", "LocalLauncher")


def run_with_launcher(
    chunks: list[Chunk], place: Workplace, engine: Engine, all_done: Callable[[], bool]
) -> None:
    """Each task gets a file of chunks, and writes its records into the shared directory."""
    config = placed(engine.config, place.directory)
    config.hydra.output_subdir = None  # The coordinator has written it.
    settings, is_local = config.hydra.launcher, engine.launcher in _ON_THIS_MACHINE
    wanted = engine.workers or max(settings.get("n_jobs", 0), 0)
    count = min(wanted or (default_workers() if is_local else _SLURM_TASKS), len(chunks))
    if settings.get("n_jobs", 0) < 0 or settings.get("n_jobs", 0) > count:
        settings.n_jobs = count  # An idle joblib worker would not notice the coordinator's death.
    files = []
    for number in range(count):
        share = chunks[number::count]
        files.append(place.directory / "jobs" / f"{digest(share)}.json")
        write_atomically(files[-1], json.dumps(share))
    threads = settings.get("cpus_per_task") or (cores() // count if is_local else 1)
    task = LaunchedTask(place, files, threads, os.getpid() if is_local else None)
    context = HydraContext(AlreadyComposed(), Callbacks())  # type: ignore[arg-type]
    launcher = Plugins.instance().instantiate_launcher(context, task, config)
    overrides = [[f"task={number}"] for number in range(count)]
    if engine.launcher not in _SUBMITIT:
        for finished in launcher.launch(overrides, initial_job_idx=0):
            _ = finished.return_value  # Raises what the task raised.
        return
    jobs = _submitted(lambda: launcher.launch(overrides, initial_job_idx=0))
    if is_local:
        while not all(job.done() for job in jobs):
            time.sleep(0.2)
    else:
        slurm_queue.remember(place.directory, jobs, chunks, settings.submitit_folder)
        slurm_queue.wait(place.directory, all_done)
    if not all_done():
        for job in jobs:
            if ending := _bad_ending(job):
                say(f"Task {job.job_id} {ending} Its logs are in {job.paths.folder}.")


def _submitted(launch: Callable[[], Any]) -> list[Any]:
    """The plugin keeps its jobs to itself and gives up on all when one fails, so they are taken
    from it as it submits them. It makes its executor inside `launch` and has no hook, so nothing
    but a patch reaches them, short of copying its translation of every Slurm setting."""
    from submitit import AutoExecutor

    jobs, submit = [], AutoExecutor.map_array

    def take(*arguments: Any) -> list:
        jobs.extend(submit(*arguments))
        return []

    with patch.object(AutoExecutor, "map_array", take):
        launch()
    return jobs


def _bad_ending(job: Any) -> str | None:
    if not job.paths.result_pickle.exists():
        return "was killed, was cancelled or ran out of time."
    try:
        error = job.results()[0]._return_value  # A task returns nothing, so this is its error.
    except Exception as raised:
        error = raised
    if error and "timed-out" in str(error):
        return (
            "ran out of time. Raise hydra.launcher.timeout_min, or let Slurm requeue it with "
            "hydra.launcher.max_num_timeout=3."
        )
    return error and f"failed: {' '.join(str(error).split())[:300]}."
