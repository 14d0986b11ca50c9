"""An environment with no simulator: a target's log, and perhaps a source's log or summary."""

import hashlib
from dataclasses import replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int
from pydantic import BeforeValidator, Field

from cfpt.clinic.env.description import describe_log, describe_pair
from cfpt.clinic.logs.files.parsing import read_table
from cfpt.clinic.logs.files.parts import table_snapshot
from cfpt.clinic.logs.joining.mismatches import check_sources
from cfpt.clinic.logs.joining.several import together
from cfpt.clinic.logs.joining.summary import is_summary
from cfpt.clinic.logs.joining.twins import find_twins, summarises
from cfpt.clinic.logs.joining.vocabulary import Log, good_ends, join
from cfpt.clinic.logs.options import File, Frame, Layout, LogFile
from cfpt.clinic.logs.reading import Content, read_logs, site_sizes
from cfpt.clinic.policies.bans import described, with_bans
from cfpt.data import Cohorts, Counts, Episodes
from cfpt.data.claims import Caution
from cfpt.data.files import PathLike
from cfpt.data.limits import LIMITS
from cfpt.data.sites import FEWEST_PATIENTS
from cfpt.data.snapshots import Snapshot
from cfpt.data.splits import cut_down
from cfpt.envs.base import Environment
from cfpt.envs.task import Task
from cfpt.errors import InputError
from cfpt.machine import release_freed
from cfpt.settings import Count, build

_LONGEST = LIMITS["steps in one episode"]
Files = tuple[tuple[str, LogFile, Content], ...]


class _Read(NamedTuple):
    task: Task
    description: str


class Logs(Layout, Environment):
    """Your own logs, from files or DataFrames.

    What is left unset is detected, and :meth:`describe` says what was found. The seed changes the
    folds and the counterfactual noise, never the data.

    Args:
        target: A path or a DataFrame. Or a dict with the ``path`` and any of ``site``, ``sheet``,
            ``encoding``, ``decimal`` and ``dayfirst``.
        source: The same, or a summary's path, or a list of these. It may be left out.
        columns: A dict from each role to its column, as in ``{"state": ["hr", "bp"]}``. The main
            roles are ``episode``, ``state``, ``action`` and ``reward``.
        where: The rows to keep, as in ``{"PARAMCD": "OS"}``.
        goal: ``"low"`` or ``"high"``. Only names such as ``reward`` or ``died`` do without it.
        randomised: True for a trial. It is refused if the log contradicts it.
        forbid: The path of a table of actions that some patients must not be given.
        spread: How much an action's effect may differ between sites, in the outcome's units.
        keep: Learn from this many target patients, and score the advice on the others.
        cuts: Your own thresholds for a measurement or dose, as in ``{"hr": [60, 100]}``.
        relabel: New labels for a column's values, as in ``{"drug": {"Low": "low"}}``.
        rewards: A number for each outcome in words, as in ``{"dead": -1, "home": 1}``.
        reward_per: Whether a reward belongs to its ``"step"`` or to the whole ``"episode"``.
        follow_up: Until when an event counts, such as 1826 or ``"28d"``.
        survival: The outcome is the ``"share"`` free of the event by then, or the mean ``"time"``.
        window: For a table of events, the time between decisions, such as ``"4h"``.
        start: The time, or the code, at which those decisions start.
        combine: How an action's events in one window are combined, such as ``"sum"``.
        stages: In a wide table, what ``*`` stands for in column names, if not numbers.
        action_row: ``"next"`` if a row's readings go with the next row's action.
        propensity_of: The action whose probability the propensity column holds, if not the logged
            one.
        padding: The action that marks a row as padding, or False.
        ending: How to tell an episode that ended from one that was cut off.
        final_reward: Whether to ``"add"`` or ``"ignore"`` a reward on a last row with no action.
        horizon: The most steps in an episode. By default it is the longest logged.
        worst_reward: What planners pay for an action that has no data.
    """

    source: File = LogFile()
    target: File = LogFile()
    horizon: Count | None = None
    worst_reward: float | None = None
    spread: float | None = Field(None, gt=0, description="a number above 0, in the outcome's units")
    keep: Count | None = None
    forbid: Annotated[str | None, BeforeValidator(lambda given: given and str(given))] = None

    def task(self, seed: int) -> Task:
        task = self._read().task
        cohorts = replace(task.cohorts, seed=seed)
        if self.keep is None or self.keep >= len(cohorts.target):
            return replace(task, cohorts=cohorts)
        kept, unseen = cut_down(cohorts, self.keep)
        return replace(task, cohorts=kept, unseen=unseen)

    def describe(self) -> str:
        """How the logs were read, with every guess and warning."""
        return self._read().description

    def fingerprint(self) -> str:
        """From now on, this object's tasks come from the very bytes that were hashed."""
        self._hashed.clear()
        contents = self._contents()
        self._hashed.update(contents)
        return " ".join([*map(_digest, contents.values()), *self._forbidden_digest()])

    def sites(self) -> dict[str, int]:
        """The rows of each site in the target's table."""
        content = self._contents()[self.target.frame or self.target.path]
        return site_sizes(self.target, content, self)

    def export_source(self, path: PathLike, fewest: int = FEWEST_PATIENTS) -> str:
        """Save the source log's shareable summary, in which nothing rests on under `fewest`
        patients. Returns what was understood of the log, and what was left out."""
        from cfpt.clinic.env.export import export  # Slow to import.

        if not isinstance(fewest, int) or fewest < 1:
            raise InputError(f"fewest={fewest} is not allowed: use a whole number, 1 or more.")
        if Path(path).exists() and not is_summary(table_snapshot(str(path), "summary")):
            raise InputError(f"{path} exists and is not a summary. Choose another name.")
        file = self._files().get("source") if self.target.is_given else self.source
        if file is None or not file.is_given or file.more:
            raise InputError("env.source.path is not set to one file. Give one source's log.")
        files = {"source": (file, _content(file, "source"))}
        log = read_logs(files, self, self.target.site or ())["source"]
        _refuse_doubted([log], None)
        task = _task([], log, self)[0]
        cohorts = replace(task.cohorts, randomised=self.randomised)
        lines = describe_log(log, "source", task.cohorts.target, task)
        return "\n".join(lines + export(path, log, cohorts, fewest))

    @cached_property
    def _hashed(self) -> dict[str | Frame | None, Content]:
        return {}

    def _forbidden_digest(self) -> list[str]:
        return [table_snapshot(self.forbid, "env.forbid").digest] if self.forbid else []

    def _files(self) -> dict[str, LogFile]:
        source, target = self.source, self.target
        if not target.is_given:
            raise InputError("env.target.path is not set. Give the target hospital's log.")
        if target.more:
            raise InputError(
                "env.target.path is a list. Give one file; only the source has several."
            )
        if source.site is False or not (source.is_given or source.site or target.site):
            return {"target": target}
        if not source.is_given:  # The other sites of the target's table.
            source = target.model_copy(update={"site": source.site})
        more = {f"source {place}": each for place, each in enumerate(source.more, start=2)}
        return {"source": source, **more, "target": target}

    def _contents(self) -> dict[str | Frame | None, Content]:
        """By path or frame, so that a file that holds both logs is read once."""
        contents: dict[str | Frame | None, Content] = {}
        for site, file in reversed(self._files().items()):
            if (key := file.frame or file.path) not in contents:
                contents[key] = self._hashed.get(key) or _content(file, site)
        return contents

    def _read(self) -> _Read:
        contents = self._contents()
        files = ((site, f, contents[f.frame or f.path]) for site, f in self._files().items())
        whole = self.model_copy(update={"keep": None}) if self.keep else self
        return _read(whole, tuple(files), *self._forbidden_digest())


def _content(file: LogFile, site: str) -> Content:
    return file.frame or table_snapshot(file.path or "", f"env.{site.split()[0]}.path")


def _digest(content: Content) -> str:
    if isinstance(content, Snapshot):
        return content.digest
    rows = pd.util.hash_pandas_object(content.table.astype(str)).to_numpy()
    return hashlib.sha256(repr(list(content.table)).encode() + rows.tobytes()).hexdigest()


@lru_cache(maxsize=2)
def _read(env: Logs, files: Files, *digests: str) -> _Read:
    """The reader's own copies of the logs are several times their size, so they are not kept."""
    logs = read_logs({site: (f, content) for site, f, content in files}, env, env.target.site or ())
    *sources, target = logs.values()
    _refuse_doubted(sources, target)
    if env.randomised:  # In the same trial, a column that goes with the arm is one of its effects.
        is_same = (content is files[-1][2] for _, _, content in files)
        sources = [
            _without_unused(e) if same else e for e, same in zip(sources, is_same, strict=False)
        ]
    task, parts = _task(sources, target, env)
    cohorts, forbidden = task.cohorts, read_table(env.forbid, "env.forbid") if env.forbid else None
    _refuse_repeats(files)
    if sources:
        check_sources(sources, parts, target, cohorts.target, cohorts.space)
    _refuse_own_summaries(sources, cohorts)
    elsewhere = cohorts.source, cohorts.summaries
    space = with_bans(cohorts.space, cohorts.target, forbidden, str(env.forbid), *elsewhere)
    cohorts = replace(cohorts, cautions=cohorts.cautions + _counted_twice(sources, cohorts))
    twins = _twins(cohorts, parts, files, env)
    cohorts = replace(cohorts, space=space, randomised=env.randomised, twins=twins)
    task, lines = replace(task, cohorts=cohorts), [] if sources else ["Source: none"]
    for (site, log), own in zip(logs.items(), [*parts, cohorts.target], strict=True):
        lines += describe_log(log, site, own, task)
    lines += describe_pair(sources, target, task)
    del logs, sources, target, parts
    release_freed()
    return _Read(task, "\n".join(lines + described(space, cohorts.target)))


def _refuse_doubted(sources: list[Log], target: Log | None) -> None:
    """What fails a target's verdict would go unseen in a source, unless the target has it too."""

    def fatal(log: Log | None) -> list[Caution]:
        return [c for c in log.steps.findings.cautions if c.is_fatal] if log and log.steps else []

    shared = {each.name for each in fatal(target)}
    for source in sources:
        for caution in (each for each in fatal(source) if each.name not in shared):
            raise InputError(f"{source.name}: {caution}")


def _without_unused(log: Log) -> Log:
    return (
        replace(log, data=replace(log.data, unused={})) if isinstance(log.data, Episodes) else log
    )


def _refuse_own_summaries(sources: list[Log], cohorts: Cohorts) -> None:
    if not cohorts.summaries:
        return
    from cfpt.clinic.env.export import summary_among  # Slow to import.

    if name := summary_among(sources, cohorts.target, cohorts.space):
        raise InputError(
            f"{name} summarises the target's own patients, which would flatter every "
            "estimate. Leave it out, or have it exported without them."
        )
    if isinstance(rows := cohorts.source, Episodes) and len(rows):
        sites = np.zeros(len(rows)) if rows.site is None else rows.site
        for site in dict.fromkeys(sites):
            own = rows.take(np.flatnonzero(sites == site))
            if name := summary_among(sources, own, cohorts.space):
                raise InputError(
                    f"{name} summarises rows that are listed too. List each source once."
                )


def _counted_twice(sources: list[Log], cohorts: Cohorts) -> tuple[Caution, ...]:
    """Counts can only suggest it, so it withholds the verdict and not the fit."""
    counts, is_whole = cohorts.source, not any(each.left_out for each in sources)
    if not (isinstance(counts, Counts) and summarises(counts, cohorts.target.counts, is_whole)):
        return ()
    finding = "The summary seems to count the target's own episodes, which flatters every estimate."
    return (Caution("new episodes", finding, "Have it exported without them.", True),)


def _refuse_repeats(files: Files) -> None:
    seen: dict[tuple, str] = {}
    for site, file, content in files[:-1] if len(files) > 2 else ():
        name, identity = file.path or site, (_digest(content), file.sheet, file.site)
        if identity in seen:
            raise InputError(f"{name} holds the same as {seen[identity]}. List each source once.")
        seen[identity] = name


def _twins(
    cohorts: Cohorts, parts: list[Episodes | Counts], files: Files, env: Logs
) -> Int[np.ndarray, " source_episodes"] | None:
    if not isinstance(cohorts.source, Episodes) or not len(cohorts.source):
        return None
    _, second, other = files[-1]

    def twins_in(log: Episodes, first: LogFile, own: Content) -> Int[np.ndarray, " episodes"]:
        is_same = first.site == second.site is None and first.sheet == second.sheet
        if is_same and isinstance(own, Snapshot) and own.digest == getattr(other, "digest", None):
            return np.arange(len(log))
        # Tables of counts have the same rows in the same order, whoever they count.
        return find_twins(log, cohorts.target, by_place=not env.columns.count)

    pairs = zip(parts, files, strict=False)
    twins = np.concatenate([twins_in(e, *file[1:]) for e, file in pairs if isinstance(e, Episodes)])
    return twins if (twins >= 0).any() else None


def _task(sources: list[Log], target: Log, env: Logs) -> tuple[Task, list[Episodes | Counts]]:
    """With each source's own data."""
    space, parts, second = join(sources, target)
    if env.horizon is not None and not space.horizon <= env.horizon <= _LONGEST:
        raise InputError(
            f"env.horizon={env.horizon} is not allowed: use {space.horizon} (the longest target "
            f"episode) to {_LONGEST:,}."
        )
    aim = second.followed(space).aim
    worst = space.worst_reward if env.worst_reward is None else aim.shown(env.worst_reward)
    horizon, name = env.horizon or space.horizon, target.features[0]
    space = replace(space, horizon=horizon, worst_reward=worst, state_name=name)
    cautions = tuple(target.steps.findings.cautions) if target.steps else ()
    summaries = tuple(site for each in sources for site in each.sites)
    first = together(sources, parts)
    cohorts = Cohorts(
        space, first, second, cautions=cautions, summaries=summaries, spread=env.spread
    )
    return Task(cohorts, good_ends(cohorts.source_counts + second.counts, space, aim)), parts


def check_logs(settings: dict[str, Any]) -> str:
    """`settings` are the keys under `env.`."""
    description = build("env", Logs, settings).describe()
    warnings = sum(line.lstrip().startswith("Warning:") for line in description.splitlines())
    verdict = (
        f"{warnings} warning{'s' * (warnings > 1)} above" if warnings else "Nothing looks wrong"
    )
    return f"{description}\n{verdict}. Nothing was fitted."
