"""Choose a method and its settings from the logs alone.

Both logs are halved. Candidates fitted on one half are judged on the other, and the halves swap.
"""

import json
import logging
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import pandas as pd
from pydantic import Field, field_validator

from cfpt.core.options import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.data.splits import halves_of
from cfpt.errors import InputError
from cfpt.judge.checks import FEWEST_EPISODES
from cfpt.judge.judgement import Judge, gain_quantile, judge_of
from cfpt.judge.verdict import Judgement
from cfpt.methods.base import Choice, Fit, Method, Weights
from cfpt.methods.fitting import acting_on, as_seen, fit_all
from cfpt.methods.latent import Latent
from cfpt.methods.registry import named
from cfpt.policies.base import Policy
from cfpt.settings import Count
from cfpt.threads import side_by_side

CANDIDATES = (
    *("bc", "bc_greedy", "scratch", "pooled", "blind", "regpi", "cfpt", "cfpt lambda=0.7"),
    *("pessimistic", "pessimistic penalty=0.3", "spibb", "spibb min_count=5"),
    *("latent", "latent caution=2"),
)
_IMITATION = "bc_greedy"

Candidate = tuple[Method, Weights]


class Select(Method):
    """A candidate is a method's name and any of its settings, such as "spibb min_count=5"."""

    takes_readings: ClassVar[bool] = True

    candidates: tuple[str, ...] = Field(default=CANDIDATES, min_length=1)
    # Released, so still accepted. The judge's errors are worked out, not resampled.
    resamples: Count = Field(default=10, ge=3, description="a whole number, 3 or more")
    planning: Planning = Planning()

    @field_validator("candidates")
    @classmethod
    def _are_methods(cls, candidates: tuple[str, ...]) -> tuple[str, ...]:
        for text in candidates:
            _candidate(text, Planning())
        return tuple(dict.fromkeys(candidates))

    def check(self, cohorts: Cohorts) -> None:
        if len(cohorts.target) < FEWEST_EPISODES:
            raise InputError(
                f"choosing from the logs needs {FEWEST_EPISODES} target episodes or more, "
                f"and there are {len(cohorts.target)}. Choose a method yourself."
            )
        self._applicable(cohorts)

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        candidates, judge = self._applicable(cohorts), cohorts.derive(judge_of)
        halves = cohorts.derive(halves_of)
        logging.getLogger("cfpt").info("fitting %d candidates", len(candidates))
        policies = side_by_side(partial(_policies, list(candidates.values())), halves)
        by_half = dict(zip(candidates, zip(*policies, strict=True), strict=True))
        table = _ranking(judge, by_half)

        def finished(name: str, candidate: Candidate) -> tuple[Fit, Judgement]:
            (fit,) = fit_all(candidate[0], [(cohorts, candidate[1])])
            policy = acting_on(cohorts, candidate[0], fit)
            halved = by_half.get(name) or [_policies([candidate], half)[0] for half in halves]
            return fit, judge.judge(policy, halved, len(candidates))

        name, failed = table["candidate"].iloc[0], [c for c in judge.checks if not c.passed]
        if not failed:
            chosen = candidates[name]
            fit, judgement = finished(name, chosen)
            failed = judgement.failed
            message = f"select chose {name}" + ", its best guess" * (judgement.gain.low <= 0) + "."
        if failed:
            name, chosen = _IMITATION, _candidate(_IMITATION, self.planning)
            fit, judgement = finished(name, chosen)
            judgement = judgement.with_checks(failed)
            table["bound"] = float("nan")
            message = (
                "select saved an imitation of current practice (bc_greedy, the clinicians' usual "
                "action in each state), because a check failed."
            )

        def rivals() -> list[Policy]:
            others = _policies([each for text, each in candidates.items() if text != name], cohorts)
            return [acting_on(cohorts, chosen[0], fit), *others]

        return replace(
            fit,
            info=fit.info
            | {"selected": name, "imitation": int(bool(failed))}
            | judgement.columns(),
            tables=fit.tables | {"selection": table.round(4)},
            message="\n".join(filter(None, (message, fit.message))),
            choice=Choice(*chosen, judgement, rivals),
        )

    def _applicable(self, cohorts: Cohorts) -> dict[str, Candidate]:
        """Without those that these logs cannot feed, such as transfer with no source."""
        found, reason = {}, ""
        for text in self.candidates:
            method, weights = _candidate(text, self.planning, isinstance(cohorts.source, Episodes))
            try:
                method.check(as_seen(method, cohorts))
                found[text] = method, weights
            except InputError as error:
                reason = f"{text}: {error}"
        if not found:
            raise InputError(f"none of its candidates can run. {reason}")
        return found


def _policies(candidates: list[Candidate], cohorts: Cohorts) -> list[Policy]:
    return [
        acting_on(cohorts, method, fit_all(method, [(cohorts, weights)])[0])
        for method, weights in candidates
    ]


def _ranking(judge: Judge, by_half: dict[str, tuple[Policy, ...]]) -> pd.DataFrame:
    """Best first: by the gain, less its error and half of what missing support could cost."""
    held_out = pd.DataFrame(side_by_side(judge.held_out, list(by_half.values())))
    gain, margin = held_out["gain"], gain_quantile(len(by_half)) * held_out["error"]
    table = pd.DataFrame(
        {
            "candidate": list(by_half),
            "gain": gain,
            "standard_error": held_out["error"],
            "hopeful_bound": gain - margin,
            "bound": gain - margin - held_out["downside"],
            "unsupported": held_out["unsupported"],
        }
    )
    merit = gain - held_out["error"] - held_out["downside"] / 2
    return table.loc[merit.sort_values(ascending=False, kind="stable").index]


def _candidate(text: str, planning: Planning, has_rows: bool = True) -> Candidate:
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
