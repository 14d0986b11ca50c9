"""Choose where the missing fits are computed: in this process, in workers, or by a launcher."""

import os
import pickle
import shutil
from collections.abc import Callable

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override

from cfpt.runs.compute import slurm_queue
from cfpt.runs.compute.chunks import Chunk, chunks_of, marked_as_started, started_path
from cfpt.runs.compute.compile_cache import keep_compiled_code
from cfpt.runs.compute.progress import Progress, say, shown_if_slow
from cfpt.runs.compute.resources import cores, default_workers
from cfpt.runs.compute.supervisor import Workplace, in_threads, run_in_workers
from cfpt.runs.compute.worker import forget_tasks, work
from cfpt.runs.config.plan import Engine, Plan, Unit
from cfpt.runs.records import is_done, keys_in, record_path

_PASSES = 3  # A file may be damaged even while the run goes on.


def missing_units(plan: Plan) -> list[Unit]:
    saved = keys_in(plan.directory / "records")
    return [
        unit
        for key, unit in shown_if_slow(plan.units.items(), "Reading saved fits")
        if key not in saved or not is_done(plan.directory, key, plan.extras[key])
    ]


def compute(plan: Plan, missing: list[Unit]) -> Progress:
    directory = plan.directory.absolute()
    place = Workplace(directory, os.path.abspath(plan.options.output_dir), _config_for_workers())
    engines = {u.key: point.engine for point in plan.points.values() for u in point.units}
    with Progress(plan, missing) as progress:
        slurm_queue.settle(directory, plan.units, lambda: not progress.waiting())
        shutil.rmtree(directory / "jobs", ignore_errors=True)
        for _ in range(_PASSES):
            for engine in dict.fromkeys(engines[key] for key in progress.waiting()):

                def waiting(engine: Engine = engine) -> list[Unit]:
                    return [plan.units[key] for key in progress.waiting() if engines[key] is engine]

                chunks = chunks_of(plan, waiting(), engine.vmap)
                _run(chunks, place, engine, lambda: not waiting())
            if progress.waiting():
                break
            shutil.rmtree(started_path(directory), ignore_errors=True)
            if not (damaged := [u for u in missing_units(plan) if u.key not in progress.failed]):
                break
            forget(plan, damaged)
            progress.expect(damaged)
    if not progress.waiting():  # The tasks' files hold every setting in full.
        shutil.rmtree(directory / "jobs", ignore_errors=True)
    return progress


def forget(plan: Plan, units: list[Unit]) -> None:
    for key in keys_in(plan.directory / "records") & {unit.key for unit in units}:
        record_path(plan.directory, key).unlink(missing_ok=True)


def _run(
    chunks: list[Chunk], place: Workplace, engine: Engine, all_done: Callable[[], bool]
) -> None:
    if engine.launcher:
        from cfpt.runs.compute.launchers import run_with_launcher

        try:
            run_with_launcher(chunks, place, engine, all_done)
        except Exception as error:
            say(f"The launcher stopped: {type(error).__name__}: {str(error).strip()[:600]}")
        return
    # A fit that kills this process can only be named by a supervisor, which it gets next time.
    was_killed = any(started_path(place.directory).glob("*"))
    count = min(engine.workers or default_workers(), len(chunks))
    if count == 1 and not was_killed:
        _run_here(chunks, place)
    else:
        forget_tasks()  # Workers draw their own.
        run_in_workers(chunks, place, count, cores() // count)


def _run_here(chunks: list[Chunk], place: Workplace) -> None:
    def fit_all(_: int) -> None:
        for chunk in chunks:
            with marked_as_started(place.directory, chunk):
                work(place.directory, chunk)

    try:
        with env_override({"CFPT_THREADS": os.environ.get("CFPT_THREADS", str(cores()))}):
            keep_compiled_code(place.output_dir)
            in_threads(fit_all, 1)
    finally:
        shutil.rmtree(started_path(place.directory), ignore_errors=True)


def _config_for_workers() -> bytes | None:
    """Hydra takes a worker a while to import, so it goes along only if a method may need it."""
    config, own = HydraConfig.instance().cfg, HydraConfig.get()
    is_needed = own.job.chdir or own.verbose or (own.job_logging or {}).get("root")
    return pickle.dumps(config) if is_needed else None
