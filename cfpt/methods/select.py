"""Choose a method and its settings from the logs alone.

Both logs are halved. Candidates fitted on one half are judged on the other, and the halves swap.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from cfpt.core.planning import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.latent import Latent
from cfpt.methods.latent.judge import Trial, ranking
from cfpt.methods.registry import named
from cfpt.randomness import stream
from cfpt.settings import Count

CANDIDATES = (
    *("bc", "bc_greedy", "scratch", "pooled", "blind", "regpi", "cfpt", "cfpt lambda=0.7"),
    *("pessimistic", "pessimistic penalty=0.3", "spibb", "spibb min_count=5"),
    *("latent", "latent caution=2"),
)
_FEWEST_EPISODES = 40
_DOUBT = (
    "Warning: the logs show hidden classes, and a plain table is too thin to adjust for them "
    "fully. These gains and bounds may be much too high; feature columns would help."
)


class Select(Method):
    """A candidate is a method's name and any of its settings, such as "spibb min_count=5"."""

    candidates: tuple[str, ...] = Field(default=CANDIDATES, min_length=1)
    resamples: Count = Field(default=10, ge=3, description="a whole number, 3 or more")
    planning: Planning = Planning()

    @field_validator("candidates")
    @classmethod
    def _are_methods(cls, candidates: tuple[str, ...]) -> tuple[str, ...]:
        for text in candidates:
            _candidate(text, Planning())
        return tuple(dict.fromkeys(candidates))

    def check(self, cohorts: Cohorts) -> None:
        if len(cohorts.target) < _FEWEST_EPISODES:
            raise InputError(
                f"choosing from the logs needs {_FEWEST_EPISODES} target episodes or more, "
                f"and there are {len(cohorts.target)}. Choose a method yourself."
            )

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        has_rows = isinstance(cohorts.source, Episodes) and len(cohorts.source) > 1
        candidates = {text: _candidate(text, self.planning, has_rows) for text in self.candidates}
        halves = _halves(cohorts, has_rows)
        trials = [
            Trial(
                Latent(use_source=has_rows).model(held)[0],
                held,
                [method.fit(training, own).policy for method, own in candidates.values()],
            )
            for training, held in (halves, halves[::-1])
        ]
        table = ranking(list(candidates), trials, self.resamples)
        is_thin = any(t.judge.mixture.n_classes > 1 and not t.judge.chosen.factored for t in trials)
        best = table.iloc[0]
        method, own = candidates[best["candidate"]]
        fit = method.fit(cohorts, own)
        info = {"selected": best["candidate"], "gain": best["gain"], "gain_bound": best["bound"]}
        return replace(
            fit,
            info=fit.info | info | {"beats_practice": int(best["bound"] > 0)},
            rivals=lambda: [method.fit(cohorts, own).policy for method, own in candidates.values()],
            tables=fit.tables | {"selection": table.round(4)},
            message="\n".join(filter(None, (_verdict(table), _DOUBT * is_thin, fit.message))),
        )


def _candidate(text: str, planning: Planning, has_rows: bool = True) -> tuple[Method, Weights]:
    name, *pairs = text.split() or [""]
    method = named(name)
    given = {key: _value(value) for key, _, value in (pair.partition("=") for pair in pairs)}
    weights = Weights(**{key: given.pop(key) for key in method.weights_used if key in given})
    settings: dict[str, Any] = dict(method) | (
        {"planning": planning} if "planning" in dict(method) else {}
    )
    if isinstance(method, Latent) and not has_rows:
        settings["use_source"] = False
    if isinstance(method, Select):
        raise InputError("select cannot be its own candidate.")
    method = type(method)(**settings | given)
    if method.sees_groups:
        raise InputError(f"{text} is an oracle, which no choice from logs can use.")
    return method, weights


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _halves(cohorts: Cohorts, split_source: bool) -> tuple[Cohorts, ...]:
    """A summary cannot be halved: candidates then see all of it, and the judges none."""
    rng = stream(cohorts.seed, "halves")

    def split(log: Episodes) -> list[Episodes]:
        return [log.take(np.sort(part)) for part in np.array_split(rng.permutation(len(log)), 2)]

    sources = split(cohorts.source_episodes("select")) if split_source else [cohorts.source] * 2
    pairs = zip(sources, split(cohorts.target), strict=True)
    return tuple(replace(cohorts, source=source, target=target) for source, target in pairs)


def _verdict(table: pd.DataFrame) -> str:
    best = table.iloc[0]
    verdict = (
        f"selected {best['candidate']}, which is shown to beat current practice"
        if best["bound"] > 0
        else f"nothing is shown to beat current practice. The best guess is {best['candidate']}"
    )
    rows = (
        f"  {row.candidate:28} {row.gain:+.3f}" + f"  {row.bound:+.3f}" * pd.notna(row.bound)
        for row in table.itertuples()
    )
    heading = "  Estimated gain over current practice, and each finalist's cautious lower bound:"
    return "\n".join([f"{verdict}.", heading, *rows])
