"""What the clinicians know of who benefits, beyond what the model of the effects can express.

Valued by that model alone, skilled practice looks like chance, and worse advice seems to beat it.
So their habit is one more proxy for the effects, calibrated on the target's patients as in
Chernozhukov et al. (2018).
"""

import numpy as np
from jaxtyping import Float

from cfpt.clinic.borrowing.evidence import Columns, Residuals
from cfpt.clinic.borrowing.lent import Correction, Lent
from cfpt.clinic.borrowing.prior import MEDIUM
from cfpt.clinic.borrowing.sources import Sources
from cfpt.clinic.policies.rules import known_along
from cfpt.clinic.regressors.action_values import PerAction
from cfpt.clinic.regressors.record import Record


def knack_of(
    lent: Lent, residuals: Residuals, terms: Columns, values: PerAction, noise: float
) -> Correction | None:
    """`values` are the fitted ones. None if no habit foretells the target's actions."""
    record, sources = residuals.record, lent.sources
    overall = record.taken.mean(axis=0)
    habits = [(record.usual, _by_terms(record, terms))]
    if theirs := sources.record:  # A small target cannot show its own, and may share theirs.
        expanded = theirs.basis.expand(theirs.history.along(record.space, record.log))
        usual = theirs.taken.mean(axis=0) + expanded @ theirs.habit.coefficients
        habits.append((usual.clip(0, 1), sources.derive(_by_their_terms)))
    errors = [((record.taken - usual) ** 2).sum() for usual, _ in habits]
    if min(errors) >= ((record.taken - overall) ** 2).sum():
        return None
    usual, explained = habits[int(np.argmin(errors))]
    beyond = usual - terms @ explained
    lead, rest = residuals.lead(beyond)[:, 0], residuals.rest - residuals.lead(values)[:, 0]
    variance = 1 / (lead @ lead / noise + (MEDIUM * lent.deviation) ** -2)
    return Correction(float(variance * lead @ rest / noise), float(variance), beyond)


def _by_terms(record: Record, terms: Columns) -> Float[np.ndarray, "terms actions"]:
    return np.linalg.lstsq(terms.T @ terms, terms.T @ record.usual, 1e-9)[0]


def _by_their_terms(sources: Sources) -> Float[np.ndarray, "terms actions"]:
    assert sources.record
    return _by_terms(sources.record, sources.terms.at(known_along(sources.space, sources.log)))
