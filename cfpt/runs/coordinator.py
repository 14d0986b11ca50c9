"""Carry out a command: plan, compute what is missing, then report and track."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout
from hydra.plugins.launcher import Launcher
from omegaconf import DictConfig, OmegaConf

from cfpt.envs.base import Environment
from cfpt.errors import InputError, RunError
from cfpt.pipeline import cohorts_for
from cfpt.runs.compute import chunks as execution
from cfpt.runs.compute.progress import Progress, say
from cfpt.runs.compute.worker import task_for
from cfpt.runs.config.overrides import override_keys
from cfpt.runs.config.plan import Plan, Unit, plan_for
from cfpt.runs.config.setups import Setup
from cfpt.runs.manifest import write_manifest
from cfpt.runs.report_files import check_figures, report, shared_files
from cfpt.runs.results import Results, record_path, slug
from cfpt.runs.tracking.mirror import BackgroundMirror


def run(overrides: list[str], config: DictConfig, launcher: Launcher | None = None) -> None:
    """`config` holds Hydra's own settings under `hydra`; a sweep also has a `launcher`."""
    plan = plan_for(overrides)
    _check(plan)
    key, directory = _directory(plan, config, is_sweep=launcher is not None)
    with _owning(directory, key):
        if moved := write_manifest(plan, directory):
            say(f"{directory} held another command's results. They are now in {moved}.")
        missing = execution.missing_units(plan, directory)
        if len(missing) < len(plan.units):
            done = len(plan.units) - len(missing)
            say(f"Resuming: {done:,} of {len(plan.units):,} fits are already in {directory}.")
        shutil.rmtree(directory / "failures", ignore_errors=True)
        for unit in missing:
            record_path(directory, unit.key).unlink(missing_ok=True)
        results = Results(directory)
        mirror = BackgroundMirror(results) if plan.options.tracking.enabled else None
        if launcher and type(launcher).__name__ == "BasicLauncher":
            launcher = None
        if launcher:
            config.hydra.sweep.dir = str(directory.absolute())
        unfinished = _compute(plan, directory, missing, launcher) if missing else 0
        try:
            summary = report(results)
        finally:
            tracked = mirror and mirror.finish(shared_files(directory))
    print(f"{summary}\nResults: {directory}" + ("   Compare runs: cfpt ui" if tracked else ""))
    if unfinished:
        raise RunError(
            f"{unfinished:,} of {len(plan.units):,} fits failed. The rest are saved, and the "
            "same command retries only these."
        )


def _check(plan: Plan) -> None:
    """Read each environment's data and ask each method whether it can run, before any fit."""
    check_figures(plan)
    setups: dict[Environment, dict[Setup, int]] = {}
    for point in plan.points.values():
        setups.setdefault(point.setup.env, {}).setdefault(point.setup, point.seeds[0])
    for env, first_seeds in setups.items():
        if description := env.describe():
            print(description, flush=True)
        for setup, seed in first_seeds.items():
            try:
                cohorts = cohorts_for(setup.method, task_for(env, seed))
            except InputError as error:
                if "baseline" in override_keys(plan.overrides):
                    raise InputError(f"baseline={setup.name}: {error}") from None
                plan.drop(setup, f"baseline={setup.name}: {error}")
                continue
            setup.evaluation.check(cohorts)
            for patient in plan.options.patients or ():
                cohorts.target.index_of(patient)
    if not plan.parts:
        raise InputError(f"Nothing can run. {next(iter(plan.skipped), 'The experiment is empty.')}")
    for reason in plan.skipped:
        say(f"Skipping {reason}")


def _directory(plan: Plan, config: DictConfig, is_sweep: bool) -> tuple[str, Path]:
    """The directory, and the key that chose it."""
    for key in ("sweep", "run") if is_sweep else ("run",):
        if OmegaConf.to_container(config.hydra[key])["dir"] != "${output_dir}":  # type: ignore[index,call-overload]
            return f"hydra.{key}.dir", Path(str(config.hydra[key].dir))
    return "output_dir", Path(plan.options.output_dir) / f"{slug(plan.name)}-{plan.key[:10]}"


@contextmanager
def _owning(directory: Path, key: str) -> Iterator[None]:
    """The system releases this lock when its holder dies, even by kill -9."""
    lock = FileLock(directory / ".lock")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        say(f"Another cfpt command is using {directory}. Waiting for it to finish.")
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot write to {directory} ({error.strerror}). Set {key} to a writable directory."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _compute(plan: Plan, directory: Path, missing: list[Unit], launcher: Launcher | None) -> int:
    """Returns how many fits are still missing."""
    job = (
        execution.chunks_of(plan, missing),
        directory,
        plan.options.workers,
        plan.options.output_dir,
    )
    with Progress(plan, directory, missing) as progress:
        try:
            if launcher:
                execution.run_with_launcher(*job, launcher)
            else:
                execution.run_here(*job)
        except Exception as error:
            say(f"The workers stopped: {type(error).__name__}: {str(error).strip()[:600]}")
    return len(progress.failed) + len(progress.waiting)
