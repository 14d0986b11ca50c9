"""An environment with no simulator: two logs, or a source summary and a log."""

import hashlib
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from cfpt.data import Cohorts
from cfpt.envs.base import Environment
from cfpt.envs.logs.description import describe_log, describe_pair
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.logs.files import existing_path
from cfpt.logs.limits import LIMITS
from cfpt.logs.options import File, Layout, LogFile
from cfpt.logs.steps import read_steps
from cfpt.logs.summary import is_summary, load_summary, save_summary
from cfpt.logs.vocabulary import Log, good_ends, join, log_of
from cfpt.settings import Count
from cfpt.storage.files import PathLike

_SITES = ("source", "target")
_LONGEST = LIMITS["steps in one episode"]


class Logs(Layout, Environment):
    """`source` and `target` are each a path, a DataFrame, or a `LogFile`'s settings.

    The seed changes the folds and the counterfactual noise, never the data.
    """

    source: File = LogFile()
    target: File = LogFile()
    horizon: Count | None = None
    worst_reward: float | None = None

    def task(self, seed: int) -> Task:
        task = self._read()[2]
        return replace(task, cohorts=replace(task.cohorts, seed=seed))

    def describe(self) -> str:
        source, target, task = self._read()
        lines = describe_log(source, "source", task.cohorts.source, task)
        lines += describe_log(target, "target", task.cohorts.target, task)
        return "\n".join(lines + describe_pair(source, target, task))

    def fingerprint(self) -> str:
        digests = []
        for site in _SITES:
            with existing_path(getattr(self, site), site).open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        return " ".join(digests)

    def export_source(self, path: PathLike) -> str:
        """Save the source log's shareable summary. Returns what was understood of the log."""
        log = _read_log(self.source, self, "source")
        if log.steps is None:
            raise InputError(f"{log.name} is a summary already. Give the source's log.")
        if Path(path).exists() and not is_summary(Path(path)):
            raise InputError(f"{path} exists and is not a summary. Choose another name.")
        save_summary(path, log)
        task = _task(log, log, self)
        return "\n".join(describe_log(log, "source", task.cohorts.source, task))

    def _read(self) -> tuple[Log, Log, Task]:
        paths = (existing_path(file, s) for s in _SITES if not (file := getattr(self, s)).frame)
        return _read_both(self, tuple((p.stat().st_mtime_ns, p.stat().st_size) for p in paths))


@lru_cache(maxsize=2)
def _read_both(env: Logs, file_versions: tuple) -> tuple[Log, Log, Task]:
    source, target = (_read_log(getattr(env, site), env, site) for site in _SITES)
    return source, target, _task(source, target, env)


def _read_log(file: LogFile, layout: Layout, site: str) -> Log:
    if file.frame or not is_summary(path := existing_path(file, site)):
        return log_of(read_steps(file, layout, site))
    if site == "target":
        raise InputError(f"env.target.path={path} is a summary, and the target needs its episodes.")
    return load_summary(path)


def _task(source: Log, target: Log, env: Logs) -> Task:
    space, first, second = join(source, target)
    if env.horizon is not None and not space.horizon <= env.horizon <= _LONGEST:
        raise InputError(
            f"env.horizon={env.horizon} is not allowed: use {space.horizon} (the longest target "
            f"episode) to {_LONGEST:,}."
        )
    worst = space.worst_reward if env.worst_reward is None else env.worst_reward
    cohorts = Cohorts(
        replace(space, horizon=env.horizon or space.horizon, worst_reward=worst), first, second
    )
    return Task(cohorts, good_ends(cohorts.source_counts + second.counts, space))
