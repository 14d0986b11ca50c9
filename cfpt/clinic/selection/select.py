"""Choose a method and its settings from the logs alone, on held-out target patients."""

import json
import logging
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field, field_validator

from cfpt.clinic.borrowing.sources import sources_of
from cfpt.clinic.doubly_robust.diagnostics import FEWEST_EPISODES
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.judgement import judge_of
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.borrower import for_one_answer
from cfpt.clinic.learners.rule import MOST_ROWS
from cfpt.clinic.regressors.fitted_q import FEW_STEPS
from cfpt.clinic.regressors.record import Record, target_record
from cfpt.clinic.regressors.ridge import Ridge, held_out_mean
from cfpt.clinic.selection.comparison import Comparison, compared
from cfpt.clinic.selection.expected import may_expect
from cfpt.clinic.selection.repeats import median_split
from cfpt.core.options import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.errors import InputError
from cfpt.latent.method.fitting import Latent
from cfpt.methods.adaptive.method import Adaptive
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.fitting import as_seen
from cfpt.methods.registry import named
from cfpt.policies.base import Policy
from cfpt.policies.practice import CurrentPractice

CANDIDATES = ("constant", "rule", "regression", "latent", "adaptive")
_BORROWERS = CANDIDATES[:3]
PRACTICE = "practice"
_ALONE = "constant use_source=false"
_MOSTLY = 0.75  # Our choice. It only decides whether a slow candidate is tried.


class Choice(NamedTuple):
    candidate: Candidate
    judgement: Judgement


class Select(Method):
    """Fit several methods, and keep the simplest that is not clearly worse than the best.

    Candidates are compared by their gain on target patients that they were not fitted on::

        gain = value of the policy - value of current practice

    With sources and few decisions, they are compared by the gain that all sites together lead one
    to expect. Unless the evidence favours one, it keeps current practice. Sources: Luedtke and
    van der Laan (2016); Schmidli et al. (2014).

    Args:
        candidates: Each is a method's name and any of its settings, such as ``"spibb
            min_count=5"``. Of the default ones, only those that suit the logs are fitted.
        planning: ``discount`` (0.99) and ``max_iterations`` (1000) of policy iteration.
    """

    takes_readings: ClassVar[bool] = True
    chooses: ClassVar[bool] = True

    candidates: tuple[str, ...] = Field(default=CANDIDATES, min_length=1)
    planning: Planning = Planning()

    @field_validator("candidates")
    @classmethod
    def _are_methods(cls, candidates: tuple[str, ...]) -> tuple[str, ...]:
        for text in candidates:
            parsed(text, Planning())
        return tuple(dict.fromkeys(candidates))

    def usable(self, cohorts: Cohorts) -> Cohorts:
        return cohorts.derive(for_one_answer)

    def check(self, cohorts: Cohorts) -> None:
        if len(cohorts.target) < FEWEST_EPISODES and not sources_of(cohorts):
            raise InputError(
                f"choosing from the logs needs {FEWEST_EPISODES} target episodes or more, "
                f"and there are {len(cohorts.target)}. "
                + (
                    cohorts.why_dropped
                    or "Give another hospital's log or a new summary as the source, or choose a "
                    "method yourself."
                )
            )
        if self.candidates != CANDIDATES:
            self._applicable(cohorts)

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        found = median_split(self._compared, cohorts)
        candidates, table, cohorts = found.candidates, found.table, found.cohorts
        # Where the best guess lacks the evidence, the method that starts from practice may have it.
        careful = [name for name, each in candidates.items() if isinstance(each.method, Adaptive)]
        favoured = (name for name in (found.best, *careful) if found.favours(name))
        advised = next(favoured, None) if found.may_advise else None
        name = advised or found.best
        chosen, judgement = candidates[name], found.judgement(name)
        fit = chosen.fit_on(cohorts)
        if advised:
            reason = ", its best guess" * (judgement.gain.low <= 0)
            message = (
                f"select chose {name}{', by its expected gain' if found.expected else reason}."
            )
        else:
            judgement = replace(judgement, keeps_practice=True)
            fit = Fit(CurrentPractice(cohorts.space.n_actions))
            message = "select keeps current practice, " + (
                f"as the evidence does not favour its best candidate, {name}."
                if found.may_advise
                else "because a check failed."
            )

        def rivals() -> list[Policy]:
            return [each.policy_on(cohorts) for each in candidates.values()]

        table = table.sort_values("candidate", key=lambda names: names != name, kind="stable")
        return replace(
            fit,
            info=fit.info | {"selected": advised or PRACTICE} | judgement.columns(),
            tables=fit.tables | {"selection": table.round(4)},
            message="\n".join(filter(None, (message, fit.message))),
            extras=replace(fit.extras, choice=Choice(chosen, judgement), rivals=rivals),
        )

    def _compared(self, cohorts: Cohorts) -> Comparison:
        is_trusted = cohorts.derive(judge_of).is_trusted
        may_advise = is_trusted or bool(sources_of(cohorts) and may_expect(cohorts))
        # The verdict needs some policy to be about, and this one costs least.
        offered = (
            self._applicable(cohorts) if may_advise else {_ALONE: parsed(_ALONE, self.planning)}
        )
        candidates = {
            name: Candidate(method.settled(cohorts), weights, cohorts, is_certain=True)
            for name, (method, weights) in offered.items()
        }
        logging.getLogger("cfpt").info("fitting %d candidates", len(candidates))
        return compared(candidates, may_advise)

    def _applicable(self, cohorts: Cohorts) -> dict[str, tuple[Method, Weights]]:
        """Without those that these logs cannot feed, such as transfer with no source."""
        found, reason = {}, ""
        for text in _suited(cohorts) if self.candidates == CANDIDATES else self.candidates:
            method, weights = parsed(text, self.planning, isinstance(cohorts.source, Episodes))
            try:
                method.check(as_seen(method, cohorts))
                found[text] = method, weights
            except InputError as error:
                reason = f"{text}: {error}"
        if not found:
            raise InputError(f"none of its candidates can run. {reason}")
        return found


def _suited(cohorts: Cohorts) -> list[str]:
    """Tables need states of the user's own, and the other learners more of them than an id. Hidden
    states need some steps to show in, and describe badly measurements that move smoothly."""
    longest, unsuited = cohorts.target.lengths.max(), set[str]()
    judge, record = cohorts.derive(judge_of), cohorts.derive(target_record)
    is_table = not cohorts.space.readings and len(cohorts.space.columns) == 1
    if (sources := sources_of(cohorts)) and may_expect(cohorts):
        is_larger = len(sources.log) >= len(cohorts.target)
        record = sources.record if sources.record and is_larger else record
        longest = max(longest, sources.log.lengths.max(initial=0))
        if longest == 1 or (longest <= FEW_STEPS and not record.has_only_ids):
            return list(_BORROWERS)
        if is_larger and cohorts.space.readings and _is_smooth(record):
            return ["regression"]  # A small target could not show what the sources know.
        if not judge.is_trusted:  # Nothing can be compared, so take what suits such logs best.
            with_columns = "latent" if sources.record else "regression"
            return [with_columns] * (not is_table) + ["adaptive"] * (not cohorts.space.readings)
    # More ids than a rule has rows.
    if longest > 1 and is_table and len(np.unique(record.log.state)) > MOST_ROWS:
        return [_ALONE, "adaptive"]  # A constant borrows through a regression.
    if isinstance(cohorts.source, Episodes) and (cohorts.space.readings or longest == 1):
        may_hide = longest >= FEW_STEPS and not _is_smooth(record)
        needs_latent = may_hide or judge.has_hidden_states
        unsuited = {"adaptive"} | (set() if needs_latent else {"latent"})
    elif is_table and not judge.has_hidden_states:
        unsuited = {"latent"}
    return [name for name in CANDIDATES if name not in unsuited]


def _is_smooth(record: Record) -> bool:
    """Whether the record so far predicts most of the variance of each next measurement."""
    steps, now = np.flatnonzero(record.goes_on), record.design[:, record.history.measured]
    changes = now[:, (now[steps] != now[steps + 1]).any(axis=0)][steps + 1]
    if not changes.size:
        return False
    terms = np.hstack([record.terms[steps], record.taken[steps]])
    error = changes - held_out_mean(Ridge(terms, record.fold[steps]), changes)
    return bool(((error**2).mean(axis=0) < (1 - _MOSTLY) * changes.var(axis=0)).all())


def parsed(text: str, planning: Planning, has_rows: bool = True) -> tuple[Method, Weights]:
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
