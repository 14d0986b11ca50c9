"""A run's Slurm tasks outlive the command. This finds them again, to wait for or to cancel."""

import json
import os
import subprocess
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from cfpt.data.files import write_atomically
from cfpt.errors import RunError
from cfpt.runs.compute.chunks import Chunk
from cfpt.runs.compute.progress import say

_NOTE = "slurm.json"
_LONGEST_PAUSE = 30  # Seconds between questions to a controller that many people share.
_SILENCES = 10  # How often in a row squeue may fail.


def remember(directory: Path, jobs: list[Any], chunks: list[Chunk], folder: str) -> None:
    """Scripts are submitted from the part of submitit's `folder` that comes before any job id."""
    from submitit.core.utils import JobPaths

    note = {
        "tasks": {job.job_id: str(job.paths.result_pickle) for job in jobs},
        "folder": str(JobPaths.get_first_id_independent_folder(folder)),
        "fits": [order.key for chunk in chunks for order in chunk.orders],
    }
    write_atomically(directory / _NOTE, json.dumps(note))


def settle(directory: Path, wanted: Collection[str], all_done: Callable[[], bool]) -> None:
    """Adopt an earlier command's tasks if all their fits are wanted, or else cancel them."""
    if not (note := _read(directory)):
        return
    if (queued := _queued(note)) is None:
        raise _unanswered(directory)
    if queued and all(key in wanted for key in note["fits"]):
        say(f"Waiting for the Slurm tasks that this run already has: {_arrays(queued)}.")
    elif queued:
        say(f"Cancelling the Slurm tasks of another command in this directory: {_arrays(queued)}.")
        # submitit ignores SIGTERM, and a signal does nothing to a task that is still pending.
        for options in ([], ["--signal=KILL"]):
            subprocess.run(["scancel", *options, *queued], capture_output=True, check=False)
    wait(directory, all_done)


def wait(directory: Path, all_done: Callable[[], bool]) -> None:
    """Until no task is left in the queue, or no fit is left to do."""
    note, pause, silences = _read(directory), 1.0, 0
    queued = note and list(note["tasks"])
    try:
        while note and not all_done() and (queued := _queued(note)) != []:
            if (silences := silences + 1 if queued is None else 0) > _SILENCES:
                raise _unanswered(directory)
            deadline = time.monotonic() + (pause := min(1.3 * pause, _LONGEST_PAUSE))
            while time.monotonic() < deadline and not all_done():
                time.sleep(0.2)
    except KeyboardInterrupt:
        say(f"\nSlurm's tasks run on. To stop them: scancel {_arrays(queued or [])}")
        raise
    (directory / _NOTE).unlink(missing_ok=True)


def _read(directory: Path) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, ValueError):
        return json.loads((directory / _NOTE).read_text("utf-8"))
    return None


def _queued(note: dict[str, Any]) -> list[str] | None:
    """None if Slurm does not answer. Unlike sacct, squeue works without accounting."""
    unfinished = [task for task, result in note["tasks"].items() if not Path(result).exists()]
    if not unfinished:
        return []
    command = ["squeue", "--noheader", "--array", "--me", "--all", "--format=%i %o"]
    # A user's filters, such as SQUEUE_STATES, would make a pending task look gone.
    variables = {name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        listed = subprocess.run(
            command, env=variables, capture_output=True, text=True, check=True, timeout=120
        )
    except (OSError, subprocess.SubprocessError):
        return None
    # Ids are reused, so a task must also have been submitted from this run's folder.
    scripts = dict(line.partition(" ")[::2] for line in listed.stdout.splitlines())
    return [task for task in unfinished if scripts.get(task, "").startswith(note["folder"])]


def _arrays(tasks: list[str]) -> str:
    return " ".join(sorted({task.partition("_")[0] for task in tasks}))


def _unanswered(directory: Path) -> RunError:
    return RunError(
        "squeue does not answer, and this run's tasks may still be queued. Run the command again "
        f"when it does, or delete {directory / _NOTE} if they are gone."
    )
