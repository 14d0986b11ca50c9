"""Cut the missing fits into chunks, and run them here or through a Hydra launcher."""

import json
import multiprocessing
import os
import platform
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, as_completed
from itertools import groupby
from pathlib import Path

import jax
from hydra.plugins.launcher import Launcher

from cfpt.core.batching import WIDTH
from cfpt.runs.compute.worker import Chunk, Order, work
from cfpt.runs.config.plan import Plan, Unit
from cfpt.runs.results import read_record
from cfpt.storage.files import write_atomically

CHUNK_FITS = 4 * WIDTH  # Bounds a worker's memory, and what an interruption loses.
_SLURM_TASKS = 32
# Each worker has one core, where thread pools only get in each other's way.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC")


def missing_units(plan: Plan, directory: Path) -> list[Unit]:
    def is_done(unit: Unit) -> bool:
        record = read_record(directory, unit.key)
        return (
            record is not None
            and plan.extras[unit.key] <= set(record["extras"])
            and all((directory / file).exists() for file in record["files"].values())
        )

    return [unit for unit in plan.units.values() if not is_done(unit)]


def chunks_of(plan: Plan, units: list[Unit]) -> list[Chunk]:
    """Neighbouring chunks share cohorts; a chunk's fits share a setup and a few seeds."""
    envs: dict[object, int] = {}
    setups: dict[str, int] = {}

    def family(unit: Unit) -> tuple[int, int, int]:
        env = envs.setdefault(unit.setup.env, len(envs))
        return env, unit.seed // WIDTH, setups.setdefault(unit.setup.key, len(setups))

    def order(unit: Unit) -> tuple:
        # Points that differ only in w take similar numbers of iterations, so they vmap well.
        return family(unit), unit.seed, unit.weights.lam, unit.weights.eta, unit.weights.w

    chunks = []
    for _, group in groupby(sorted(units, key=order), key=family):
        members = list(group)
        orders = [
            Order(u.key, u.weights.model_dump(by_alias=True), u.seed, sorted(plan.extras[u.key]))
            for u in members
        ]
        setup = members[0].setup
        chunks += [
            Chunk(setup.config, setup.key, orders[first : first + CHUNK_FITS])
            for first in range(0, len(orders), CHUNK_FITS)
        ]
    return chunks


def keep_compiled_code(output_dir: str) -> None:
    """Compiled code suits one kind of processor, so each machine has its own cache."""
    default = Path(output_dir).absolute() / ".compiled" / platform.node()
    cache = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or default)
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_here(chunks: list[Chunk], directory: Path, workers: int | None, output_dir: str) -> None:
    workers = min(workers or cores(), len(chunks))
    if workers == 1:
        keep_compiled_code(output_dir)
        for chunk in chunks:
            work(directory, chunk)
        return
    for name in _ONE_THREAD:
        os.environ.setdefault(name, "1")
    # Forking after JAX has started hangs.
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (output_dir,))
    # Working from both ends, workers compile different methods and then share them by the cache.
    ends = [chunks[i // 2] if i % 2 == 0 else chunks[-1 - i // 2] for i in range(len(chunks))]
    try:
        for future in as_completed([pool.submit(work, directory, chunk) for chunk in ends]):
            future.result()
    except BaseException:
        for process in multiprocessing.active_children():
            process.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker(output_dir: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the coordinator's to handle.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    keep_compiled_code(output_dir)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def run_with_launcher(
    chunks: list[Chunk], directory: Path, workers: int | None, output_dir: str, launcher: Launcher
) -> None:
    """Each job gets a file of chunks, and writes its records into the shared directory."""
    on_slurm = "Slurm" in type(launcher).__name__
    n_jobs = min(workers or (_SLURM_TASKS if on_slurm else cores()), len(chunks))
    jobs = []
    for job in range(n_jobs):
        path = directory.absolute() / "jobs" / f"{job}.json"
        write_atomically(path, json.dumps(chunks[job::n_jobs]))
        values = {"+chunks": path, "output_dir": Path(output_dir), "hydra.sweep.dir": directory}
        jobs.append([f"{key}={_quoted(value.absolute())}" for key, value in values.items()])
    for finished in launcher.launch(jobs, initial_job_idx=0):
        _ = finished.return_value  # Raises what the job raised.


def _quoted(path: Path) -> str:
    return "'" + str(path).replace("'", r"\'") + "'"
