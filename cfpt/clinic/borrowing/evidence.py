"""One site's evidence on the effects, by Robinson's (1988) partially linear regression:

    outcome - its forecast = sum over actions of (taken - its chance) * effect(terms) + noise

Over several decisions, the outcome is the return with the cost of later choices added back
(Murphy 2003), so that sites with different later practice are compared alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.regressors.action_values import Outcome, PerAction
from cfpt.clinic.regressors.record import Record
from cfpt.clinic.regressors.ridge import held_out_mean
from cfpt.data.plain import plain_value
from cfpt.data.sites import Evidence
from cfpt.data.splits import units_of

Columns = Float[np.ndarray, "steps columns"]
_ROWS_PER_CONTROL = 5
_MOSTLY = 0.75  # Weights for loss average 1, unless some patients had no chance of being followed.


def informative(record: Record) -> Bool[np.ndarray, " steps"]:
    """Not the steps of an arm whose known outcomes cannot make up for its lost patients: the model
    of loss could only guess theirs. Nor those that a garbled reading leaves confounded."""
    log = record.log
    if (lost := record.follow_up.lost).all() or not lost.any():
        return ~lost[log.episode] & ~log.is_garbled
    first = log.action[log.bounds[:-1]]
    weight = np.multiply.reduceat(record.completed.observed, log.bounds[:-1])
    is_known = np.bincount(first, weight) > _MOSTLY * np.bincount(first)
    is_known[[each.who for each in record.unfollowed if isinstance(each.who, int)]] = False
    return is_known[first][log.episode] & ~log.is_garbled


def is_yes_or_no(record: Record) -> bool:
    spells = record.follow_up
    known = np.abs(spells.returns[~spells.lost])
    return bool(len(known)) and spells.aim.measure != "time" and bool(np.isin(known, (0, 1)).all())


def deviation_of(record: Record) -> float:
    """The outcome's standard deviation. That of a risk allows for the lost."""
    spells = record.follow_up
    known = spells.returns[~spells.lost]
    if spells.aim.measure == "share" and len(known):
        risk = np.clip(plain_value(spells), 0, 1)
        return float(np.sqrt(risk * (1 - risk)))
    return float(known.std()) if len(known) else 0


@dataclass(frozen=True, eq=False)
class Residuals:
    """What the record does not predict of a site's outcomes and actions."""

    record: Record
    outcome: Outcome
    rows: Bool[np.ndarray, " steps"]
    # Forecasts of the outcome or the action that other sites help with, or plain columns.
    controls: Columns

    @cached_property
    def unusual(self) -> Float[np.ndarray, "rows actions"]:
        taken = self.record.taken[self.rows].astype(float)
        usual = self.record.usual[self.rows] * taken.any(axis=0) + 1e-9 * taken
        return taken - usual / usual.sum(axis=1, keepdims=True)

    @cached_property
    def rest(self) -> Float[np.ndarray, " rows"]:
        return self._uncontrolled(self.outcome[self.rows])

    def design(
        self,
        terms: Columns,
        codes: Float[np.ndarray, "actions contrasts"],
        shape: PerAction | None = None,
    ) -> Float[np.ndarray, "rows effects"]:
        products = (self.unusual @ codes)[:, :, None] * terms[self.rows][:, None, :]
        products = products.reshape(len(products), codes.shape[1] * terms.shape[1])
        design = self._uncontrolled(products)
        return design if shape is None else np.hstack([design, self.lead(shape)])

    def lead(self, values: PerAction) -> Float[np.ndarray, "rows 1"]:
        """Another model's action values, as one more column of the design."""
        return self._uncontrolled((self.unusual * values[self.rows]).sum(axis=1, keepdims=True))

    def evidence(self, design: Float[np.ndarray, "rows effects"]) -> Evidence:
        """The noise is taken about the average effects, where the actions varied."""
        unusual, unit = self._uncontrolled(self.unusual), self.unit
        size, n_units = (unusual**2).sum(), len(np.unique(unit))
        fitted = np.linalg.matrix_rank(unusual, 1e-6) if size else 0
        freedom = min(n_units - 1, len(unit) - self._known.shape[1]) - fitted
        variance = noise = 0.0
        if fitted and freedom > 0:
            error = self.rest - unusual @ np.linalg.lstsq(unusual, self.rest, 1e-6)[0]
            scores = unusual * error[:, None]
            variance = (scores**2).sum() / size
            variance *= len(unit) / (len(unit) - self._known.shape[1] - fitted)
            together = sum((np.bincount(unit, each) ** 2).sum() for each in scores.T) / size
            noise = max(variance, together * n_units / (n_units - 1 - fitted))
        patients = len(np.unique(self.record.log.episode[self.rows]))
        sums = design.T @ design, design.T @ self.rest
        return Evidence(*sums, variance, noise, max(freedom, 0) * bool(fitted), patients)

    @cached_property
    def unit(self) -> Int[np.ndarray, " rows"]:
        return units_of(self.record.log)[self.record.log.episode[self.rows]]

    @cached_property
    def _known(self) -> Float[np.ndarray, "rows independent"]:
        """Orthonormal. Shrunk forecasts alone would leave the same confounding at every small site,
        so each enters with a free coefficient."""
        own = held_out_mean(self.record.ridge, self.outcome)
        # Differences between folds' means say nothing of a patient, and give away their outcome.
        predicts = np.mean((self.outcome - own) ** 2) < self.outcome.var()
        forecasts = own[:, None] if predicts else np.empty((len(own), 0), own.dtype)
        columns = np.hstack([forecasts, self.controls])[self.rows]
        columns = columns[:, : len(columns) // _ROWS_PER_CONTROL]
        if not len(columns):
            return columns
        columns = (columns - columns.mean(axis=0)) / (np.abs(columns).max(axis=0) + 1e-300)
        vectors, sizes, _ = np.linalg.svd(np.c_[np.ones(len(columns)), columns], False)
        return vectors[:, sizes > 1e-5 * sizes[0]]

    def _uncontrolled(self, values: np.ndarray) -> np.ndarray:
        return values - self._known @ (self._known.T @ values)
