"""Bring one run directory up to date with its plan."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from filelock import FileLock, Timeout

from cfpt.errors import InputError, RunError
from cfpt.runs.compute.engines import compute, forget, missing_units
from cfpt.runs.compute.progress import say
from cfpt.runs.compute.worker import forget_tasks
from cfpt.runs.config.plan import Plan
from cfpt.runs.manifest import changed_inputs, write_manifest
from cfpt.runs.report_files import report
from cfpt.runs.results import Origin, Results
from cfpt.runs.start_up import collecting_seldom
from cfpt.runs.tracking.background import Tracker


def carry_out(plan: Plan, tracker: Tracker, origin: Origin | None = None) -> None:
    first_rows = None
    if origin:
        from cfpt.runs import since

        first_rows = since.rows_of(origin.results) if origin.is_repeat else None
        print(since.differences(origin.results, plan, origin.is_repeat), flush=True)
        if not origin.is_repeat:
            since.take_over_fits(origin.results, plan)
    directory, missing, total = plan.directory, missing_units(plan), len(plan.units)
    if missing and not origin and (change := changed_inputs(plan)):
        say(f"{'Starting' if len(missing) == total else 'Fitting some points'} afresh: {change}")
    if moved := write_manifest(plan):
        say(f"The tables and figures that {directory} held are now in {moved}.")
    if len(missing) < total:
        say(f"Resuming: {total - len(missing):,} of {total:,} fits are already in {directory}.")
    shutil.rmtree(directory / "failures", ignore_errors=True)
    forget(plan, missing)
    results = Results(directory)
    if plan.options.tracking.enabled:
        tracker.follow(results, plan.has_patients)
    progress = compute(plan, missing) if missing else None
    forget_tasks()
    tracker.wake()
    try:
        with collecting_seldom():
            summary = report(results)
    finally:
        tracked = tracker.finish()
    if first_rows is not None:
        summary += f"\n{since.agreement(first_rows, results)}"
    print(f"{summary}\nResults: {directory}" + ("   Compare runs: cfpt ui" if tracked else ""))
    if progress and (progress.failed or progress.waiting()):
        counts = {"failed": len(progress.failed), "were not reached": len(progress.waiting())}
        told = (f"{count:,} of {total:,} fits {what}" for what, count in counts.items() if count)
        rest = " The rest are saved." * (sum(counts.values()) < total)
        raise RunError(f"{', and '.join(told)}.{rest} The same command retries only these.")


@contextmanager
def owning(plan: Plan) -> Iterator[None]:
    """The system releases this lock when its holder dies, even by kill -9."""
    directory, key = plan.directory, (plan.named_directory or ["output_dir"])[0]
    lock = FileLock(directory / ".lock")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        say(f"Another cfpt command is using {directory}. Waiting for it to finish.")
        lock.acquire()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(
            f"Cannot write to {directory} ({error.strerror}). Set {key} to a writable directory."
        ) from None
    try:
        yield
    finally:
        lock.release()
