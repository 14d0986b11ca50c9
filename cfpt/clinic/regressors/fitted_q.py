"""Fitted Q-iteration on the readings, the step and the history. It needs no states.

Each round regresses Peng and Williams's (1996) lambda-return on the record and the action:

    G[t] = R[t] + max Q[t + 1] + lambda (G[t + 1] - Q[t + 1](A[t + 1]))

The first round regresses the logged return, so it is one step of improvement on practice.
"""

import pkgutil
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cfpt.clinic.policies.regression import HospitalValues
from cfpt.clinic.regressors.action_values import (
    EstimatorValues,
    Outcome,
    PerAction,
    Regressor,
    RidgeValues,
)
from cfpt.clinic.regressors.record import Record
from cfpt.data.splits import units_of
from cfpt.errors import InputError

_ROUNDS = 3  # A budget of time. The lambda-return carries effects further than the rounds do.
_FEWEST_FOR_TREES = 30  # Steps, so that every fold has some.
# The rest are our choices, which benchmarks/constants.py halves and doubles.
_LAMBDA = 0.5  # Midway between trusting the fitted values and trusting the noisy logged return.
FEW_STEPS = 3  # Where a staged trial ends and a course of care begins.
_LEAF = 20  # Between the deep trees' 2 and a line. Held-out error chooses among the three.
# On pure noise, deep trees err about a quarter more than the best. Half of that is a close contest.
_CLOSE = 1.125


def estimator_from(given: Any) -> Any:
    """From a scikit-learn regressor, its dotted name, or its settings with a `_target_`."""
    settings = dict(given) if isinstance(given, Mapping) else {"_target_": given}
    found = settings.pop("_target_", None)
    try:
        found = pkgutil.resolve_name(found)(**settings) if isinstance(found, str) else found
    except Exception as error:  # Importing runs the user's module.
        raise InputError(
            f"{given} cannot be made ({error}). Use auto, ridge, trees, or a regressor's full "
            "name, such as sklearn.linear_model.Lasso."
        ) from None
    if not all(hasattr(found, name) for name in ("fit", "predict", "get_params")):
        raise InputError(f"{given} is not a scikit-learn regressor. Give one, or auto.")
    return found


class Learned(NamedTuple):
    name: str
    part: HospitalValues
    outcome: Outcome  # What the last round regressed.
    held_out: PerAction


def fitted_q(record: Record, regressor: Any) -> Learned:
    log, regressors = record.log, _regressors(record, regressor)
    values = np.full(record.taken.shape, record.to_go[log.bounds[:-1]].mean())
    outcome = returns_under(record, values, 1)
    fits = {name: each.fit(outcome) for name, each in regressors.items()}
    name = _best(record, outcome, {name: fit.held_out for name, fit in fits.items()})
    fit = fits[name]
    for _ in range(1, min(_ROUNDS, log.lengths.max())):
        outcome = returns_under(record, fit.held_out, _LAMBDA)
        fit = regressors[name].fit(outcome)
    return Learned(name, HospitalValues(record.history, fit.stored()), outcome, fit.held_out)


def _best(record: Record, outcome: Outcome, values: dict[str, PerAction]) -> str:
    """The regressor of least held-out error. Over many steps a policy moves patients to where the
    log is thin, which that error hardly counts. Deep trees keep what little was seen there and
    never extrapolate (Gordon 1995; Ernst et al. 2005), so they win a close contest."""
    errors = {
        name: ((outcome - each[record.taken > 0]) ** 2).sum() for name, each in values.items()
    }
    if "deep trees" in errors and record.log.lengths.mean() > FEW_STEPS:
        errors["deep trees"] /= _CLOSE
    return min(errors, key=errors.__getitem__)


def _regressors(record: Record, given: Any) -> dict[str, Regressor]:
    width, log = record.design.shape[1], record.log
    trees: dict[str, Regressor] = {"trees": EstimatorValues(record, width, leaf=_LEAF)}
    if log.lengths.max() > 1:
        trees["deep trees"] = EstimatorValues(record, record.n_now)
    n_units = units_of(log).max() + 1
    given = "ridge" if given == "auto" and record.has_only_ids else given
    if given == "ridge" or n_units < 3 or len(log.state) < _FEWEST_FOR_TREES:
        return {"ridge": RidgeValues(record)}
    if given in ("auto", "trees"):
        return trees if given == "trees" else {"ridge": RidgeValues(record), **trees}
    estimator = estimator_from(given)
    return {type(estimator).__name__: EstimatorValues(record, width, estimator)}


def returns_under(record: Record, values: PerAction, trust: float) -> Outcome:
    log, allowed = record.log, record.space.allowed(record.space.rows_of(record.log))
    best, taken = np.where(allowed, values, -np.inf).max(axis=1), values[record.taken > 0]
    best, returns = np.where(allowed.any(axis=1), best, taken), record.completed.reward.copy()
    for steps in log.steps_by_time[:0:-1]:
        after = best[steps] + trust * (returns[steps] - taken[steps])
        returns[steps - 1] += record.completed.observed[steps - 1] * after
    return returns
