"""The benchmark's results as tables of numbers, from which its report is drawn."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from cfpt.data.claims import Interval
from cfpt.envs.benchmark import GARNETS, benchmark_tasks
from cfpt.runs.experiments.aggregates import Bootstrap, Scores, interquartile_mean, mean

CLINICIANS = "Clinicians"
HARM = 0.05  # A run harms if it scores more than this below the target's clinicians.
_MOST_PAIRED = 30  # The best methods. A sweep may have thousands of pairs.
_THRESHOLDS = [step / 40 for step in range(-20, 41)]


class Leaderboard:
    """`rows` are those of results.csv, each with the name of its `setting`.

    A task counts if each of its seeds has a score. A method is ranked if it has them all.
    """

    def __init__(self, rows: pd.DataFrame) -> None:
        rows = rows.dropna(subset="score")
        self.seeds = sorted(rows["seed"].unique())
        is_whole = rows.groupby("task")["seed"].transform("nunique") == len(self.seeds)
        rows = rows[is_whole]
        self.tasks = rows.drop_duplicates("task").set_index("task")[["world", "clinicians"]]
        self.version = " and ".join(rows["benchmark"].unique())
        self.baselines = dict(zip(rows["setting"], rows["baseline"], strict=True))
        self._scores = {
            str(name): self._grid(own, "score") for name, own in rows.groupby("setting", sort=False)
        }
        self._clinicians = {
            str(name): self._grid(own, "behavior_score") for name, own in rows.groupby("setting")
        }
        self.missing = {
            name: count for name, own in self._scores.items() if (count := int(np.isnan(own).sum()))
        }
        whole = (name for name in self._scores if name not in self.missing)
        self.ranked = sorted(whole, key=lambda name: -self._scores[name].mean())
        if self.ranked:
            self._scores[CLINICIANS] = self._clinicians[self.ranked[0]]

    def _grid(self, rows: pd.DataFrame, column: str) -> Scores:
        table = rows.pivot_table(column, "task", "seed")
        return table.reindex(index=self.tasks.index, columns=self.seeds).to_numpy(float)

    @cached_property
    def left_out(self) -> list[str]:
        """Worlds that have no task here, and the absent tasks of the others."""
        worlds = set(self.tasks["world"])
        absent = (
            name if task.world in worlds else task.world
            for name, task in benchmark_tasks().items()
            if name not in self.tasks.index
        )
        return list(dict.fromkeys(absent))

    @property
    def label(self) -> str:
        """Only a run of every task as published is called by the version alone."""
        share = f", {len(self.tasks)} of {len(benchmark_tasks())} tasks"
        return self.version + share * bool(self.left_out)

    def short_name(self, setting: str) -> str:
        """The name that `baseline=` takes, unless the method ran with several settings."""
        baseline = self.baselines.get(setting, "clinicians")
        others = (each for name, each in self.baselines.items() if name != setting)
        return setting if baseline in others else baseline

    @cached_property
    def _bootstrap(self) -> Bootstrap:
        return Bootstrap(list(map(stratum_of, self.tasks["world"])), len(self.seeds))

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """Best mean first. The clinicians stand in their place, with no rank."""
        lines = []
        for name in (*self.ranked, CLINICIANS):
            scores, line = self._scores[name], {"method": name}
            line |= _columns("mean", self._bootstrap.of(mean, scores))
            line |= _columns("iqm", self._bootstrap.of(interquartile_mean, scores))
            if name != CLINICIANS:
                harms = scores < self._clinicians[name] - HARM
                line |= _columns("harm", self._bootstrap.share(harms.astype(float)))
            lines.append(line)
        table = pd.DataFrame(lines).sort_values("mean", ascending=False, kind="stable")
        means = table["mean"].where(table["method"] != CLINICIANS)
        table.insert(1, "rank", means.rank(method="min", ascending=False).astype("Int64"))
        return self._labelled(table.reset_index(drop=True))

    def by(self, column: str) -> pd.DataFrame:
        """Mean scores for each world or each kind of clinician. NaN where a run is missing."""
        groups, names = self.tasks[column].to_numpy(), [*self.ranking["method"], *self.missing]
        means = {
            group: [self._scores[name][groups == group].mean() for name in names]
            for group in dict.fromkeys(groups)
        }
        return self._labelled(pd.DataFrame({"method": names} | means))

    def profiles(self) -> pd.DataFrame:
        lines = [
            {"method": name, "threshold": threshold} | _columns("share", share)
            for name in self.ranking["method"]
            for threshold, share in zip(
                _THRESHOLDS, self._bootstrap.profile(self._scores[name], _THRESHOLDS), strict=True
            )
        ]
        return self._labelled(pd.DataFrame(lines))

    def improvements(self) -> pd.DataFrame:
        lines = [
            {"method": name, "rival": rival} | _columns("probability", chance)
            for name, rival, chance in self._contests()
        ]
        return self._labelled(pd.DataFrame(lines))

    def _contests(self) -> Iterator[tuple[str, str, Interval]]:
        for first, second in combinations(self.ranking["method"][:_MOST_PAIRED], 2):
            won = self._bootstrap.improvement(self._scores[first], self._scores[second])
            yield first, second, won
            yield second, first, Interval(1 - won.mean, 1 - won.high, 1 - won.low)

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(benchmark=self.label, tasks=len(self.tasks), seeds=len(self.seeds))


def stratum_of(world: str) -> str:
    """The four worlds of garnets draw the same source from a seed."""
    return "garnet" if world in GARNETS else world


def _columns(name: str, interval: Interval) -> dict:
    return dict(zip((name, f"{name}_low", f"{name}_high"), interval, strict=True))
