"""Checks of what the judge assumes. Each half of the logs is explained by the other's model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from cfpt.data import Cohorts, Space
from cfpt.judge.held_out import Held
from cfpt.judge.valuation import Valuation
from cfpt.judge.witnesses import ABSENT, Errors, Levels, Testimony, state_columns, testimony
from cfpt.models.base import TARGET

FEWEST_EPISODES = 40
_MOST_UNSUPPORTED = 0.5
_FALSE_ALARMS = 0.002  # Per check, shared among its witnesses.
# With enough data every model is slightly wrong. Less than these shares of its error is let pass.
_SLIGHT = {"treatment": 0.002, "outcome": 0.02}
_MOST_DRIVEN = 0.1
_MOST_NAMED = 3


class Check(NamedTuple):
    name: str
    passed: bool
    finding: str
    advice: str = ""


def check_assumptions(parts: Sequence[Held], space: Space, rng: np.random.Generator) -> list[Check]:
    """The checks that hold or fail whatever the policy."""
    errors = {"treatment": _treatment_errors(parts), "outcome": _outcome_errors(parts)}
    columns = state_columns([part.log for part in parts], space)

    def strongest(what: str, witnesses: dict[str, Levels]) -> dict[str, Testimony]:
        heard = [
            (name, each)
            for name, levels in witnesses.items()
            for each in testimony(errors[what], levels, rng)
        ]
        limit = -ndtri(_FALSE_ALARMS / max(len(heard), 1))
        telling: dict[str, Testimony] = {}
        for name, each in sorted(heard, key=lambda pair: -pair[1].z):
            if each.z > limit and each.share > _SLIGHT[what]:
                telling.setdefault(name, each)
        return telling

    checks = [
        _history(strongest, _past(parts, columns)),
        _unused(strongest, _unused_columns(parts)),
    ]
    if space.readings:
        checks.append(_readings(strongest("treatment", columns)))
    if any(part.appraiser.model.process.shown is None for part in parts):
        checks.append(_habit(parts))
    return [*checks, _returns([part for part in parts if part.hospital == TARGET])]


def check_size(cohorts: Cohorts) -> Check:
    size = len(cohorts.target)
    if size >= FEWEST_EPISODES:
        return Check("size", True, f"The target has {size:,} episodes.")
    finding = f"The target has only {size}, too few episodes to check anything on."
    return Check("size", False, finding, f"Give {FEWEST_EPISODES} or more.")


def check_overlap(valuation: Valuation) -> Check:
    finding = (
        f"{valuation.unsupported:.0%} of patients under this policy would meet a state and action "
        "that the logs never show."
    )
    if valuation.unsupported <= _MOST_UNSUPPORTED:
        return Check("overlap", True, finding)
    advice = "Use coarser states or fewer actions, or a policy nearer to practice, such as spibb."
    return Check("overlap", False, finding, advice)


def _joined(parts: Sequence[Held], column: Callable[[Held], np.ndarray]) -> np.ndarray:
    return np.concatenate([column(part) for part in parts])


def _errors(parts: Sequence[Held], error: np.ndarray, alike: Levels, *contexts: Levels) -> Errors:
    hospital = _joined(parts, lambda part: np.full(len(part.log.state), part.hospital))
    half = _joined(parts, lambda part: np.full(len(part.log.state), bool(part.half)))
    episode = np.cumsum(_joined(parts, lambda part: part.log.time == 0)) - 1
    return Errors(error.astype(np.float32), alike * 2 + hospital, contexts, half, episode)


def _situation(parts: Sequence[Held]) -> Levels:
    """The logged state or, among readings, the action that they call for."""
    return _joined(
        parts, lambda p: p.log.state if p.log.readings is None else p.forecast.argmax(axis=1)
    )


def _treatment_errors(parts: Sequence[Held]) -> Errors:
    forecast, situation = _joined(parts, lambda part: part.forecast), _situation(parts)
    n_actions = forecast.shape[1]
    error = np.eye(n_actions)[_joined(parts, lambda part: part.log.action)] - forecast
    confidence = (forecast.max(axis=1) * 9.99).astype(int)
    alike = (situation * n_actions + forecast.argmax(axis=1)) * 10 + confidence
    return _errors(parts, error, alike, situation)


def _outcome_errors(parts: Sequence[Held]) -> Errors:
    surprise, row = _joined(parts, lambda p: p.surprise), _joined(parts, lambda p: p.rows)
    action = _joined(parts, lambda part: part.log.action)
    return _errors(parts, surprise[:, None], row, action, _situation(parts))


def _past(parts: Sequence[Held], columns: dict[str, Levels]) -> dict[str, Levels]:
    action, state = _joined(parts, lambda p: p.log.action), _joined(parts, lambda p: p.log.state)
    now = {
        "action": action,
        **{name: levels for name, levels in columns.items() if name != "action"},
    }
    if np.ptp(state):
        now["state and action"] = pd.factorize(state * (action.max() + 1) + action)[0]
    is_first = _joined(parts, lambda part: part.log.time == 0)
    if is_first.all():
        return {}
    return {
        f"the previous {name}": np.where(is_first, ABSENT, np.roll(levels, 1))
        for name, levels in now.items()
    }


def _unused_columns(parts: Sequence[Held]) -> dict[str, Levels]:
    """Each log numbers a column's levels in its own way."""

    def levels(part: Held, name: str) -> Levels:
        if name not in part.log.unused:
            return np.full(len(part.log.state), ABSENT)
        return part.log.unused[name].astype(int) * 2 + part.hospital

    names = dict.fromkeys(name for part in parts for name in part.log.unused)
    return {name: np.concatenate([levels(part, name) for part in parts]) for name in names}


def _named(found: dict[str, Testimony]) -> str:
    shown = [f"{name} (z = {heard.z:.0f})" for name, heard in found.items()][:_MOST_NAMED]
    more = len(found) - len(shown)
    return ", ".join(shown) + f" and {more} more" * (more > 0)


Examine = Callable[[str, dict[str, Levels]], dict[str, Testimony]]


def _history(strongest: Examine, past: dict[str, Levels]) -> Check:
    if not past:
        finding = "Each episode is one decision, so history cannot reveal a hidden factor."
        return Check("history", True, finding)
    if found := strongest("treatment", past):
        return Check(
            "history",
            False,
            f"The clinicians' next action is predicted, beyond the model, by {_named(found)}. "
            "They acted on something that the state does not hold.",
            "Add what they saw to the state, and give measurements as they were read, not in bins. "
            f"Add {next(iter(found))} only if you know that a protocol explains it: otherwise that "
            "hides the problem from this check.",
        )
    if found := strongest("outcome", past):
        return Check(
            "history",
            False,
            f"What follows an action is predicted, beyond the model, by {_named(found)}. The "
            "state does not hold the patient's whole condition.",
            f"Add {next(iter(found))} to the state, or finer measurements.",
        )
    return Check(
        "history", True, "The previous step predicts neither treatment nor outcome further."
    )


def _unused(strongest: Examine, unused: dict[str, Levels]) -> Check:
    """A column that predicts only the outcome is no confounder, so it is named but passes."""
    name = "unused columns"
    if not unused:
        return Check(name, True, "The logs have no other columns to test.")
    if found := strongest("treatment", unused):
        return Check(
            name,
            False,
            f"Columns outside the state predict the clinicians' action: {_named(found)}.",
            "Add those known before the decision to env.columns.state. List those recorded after "
            "it in env.columns.ignore.",
        )
    finding = f"None of the {len(unused)} other columns predicts treatment."
    if found := strongest("outcome", unused):
        finding += f" These predict the outcome alone: {_named(found)}."
    return Check(name, True, finding)


def _readings(found: dict[str, Testimony]) -> Check:
    if not found:
        return Check("readings", True, "The hidden states hold what the readings say of treatment.")
    return Check(
        "readings",
        False,
        f"The clinicians acted on readings in a way that the hidden states miss: {_named(found)}.",
        "Give their thresholds in env.cuts, or leave out readings that they did not use.",
    )


def _habit(parts: Sequence[Held]) -> Check:
    """A hidden state that copies the last action predicts the next, and removes no confounding."""

    def squared_error(part: Held, forecast: np.ndarray) -> float:
        return float(((np.eye(forecast.shape[1])[part.log.action] - forecast) ** 2).sum())

    driven = sum(squared_error(part, part.forecast) for part in parts)
    adrift = sum(
        squared_error(part, part.appraiser.model.forecast(part.log, part.hospital, driven=False))
        for part in parts
    )
    share = max(1 - driven / adrift, 0) if adrift else 0
    finding = (
        f"{share:.0%} of the model's skill at predicting treatment comes from letting past "
        "actions move its hidden state."
    )
    if share <= _MOST_DRIVEN:
        return Check("hidden states", True, finding)
    return Check(
        "hidden states",
        False,
        f"{finding} The state may only echo clinicians who knew more than the log holds.",
        "Add what they saw to the state.",
    )


def _returns(parts: Sequence[Held]) -> Check:
    actual = _joined(parts, lambda part: part.appraiser.practice.completed_returns(part.paths))
    expected = _joined(parts, lambda p: p.appraiser.practice.on_admission[p.paths.first_states])
    gap = actual - expected
    finding = (
        f"The model expects a mean return of {expected.mean():.3g} from current practice, and "
        f"held-out episodes give {actual.mean():.3g}."
    )
    if abs(gap.mean()) <= gap.std() * max(3 / np.sqrt(len(gap)), 0.05) + 1e-9:
        return Check("logged return", True, finding)
    advice = "If outcomes depend on the time since admission, add the step to the state."
    return Check("logged return", False, finding, advice)
