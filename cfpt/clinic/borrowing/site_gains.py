"""What a policy would gain in the target's patients, by each site's own outcomes."""

import numpy as np

from cfpt.clinic.borrowing.posterior import PerAction, Posterior
from cfpt.clinic.borrowing.prior import Likelihood, Vector
from cfpt.clinic.borrowing.terms import BEND
from cfpt.data.claims import Interval


class SiteGains:
    """A small site cannot estimate every effect, so its outcomes are regressed on the one
    combination of terms that the gain depends on."""

    def __init__(self, posterior: Posterior, change: PerAction) -> None:
        self._direction = posterior.record.follow_up.early.rest * posterior.direction(change)
        # Where one site lacks a column, its gap and bend would stand in for that site's effect.
        terms, codes = posterior.lent.sources.terms, posterior.lent.sources.codes
        is_used = np.ones(len(self._direction))
        whole = terms.origins[terms.is_gap & (posterior.terms <= 0).all(axis=0)]
        unused = np.isin(terms.origins, whole) & (terms.is_gap | (terms.kinds == BEND))
        is_used[np.flatnonzero(np.tile(unused, codes.shape[1]))] = 0
        information = posterior.lent.likelihoods.information.sum(axis=0) * np.outer(
            is_used, is_used
        )
        self._combination: Vector = np.linalg.lstsq(information, self._direction, 1e-6)[0]
        self._total = self._combination @ information @ self._combination

    def gain(self, site: Likelihood) -> Interval | None:
        precision = self._combination @ site.information @ self._combination
        if not precision > 1e-9 * self._total:
            return None
        size = self._direction @ self._combination
        mean, error = size * (self._combination @ site.score) / precision, size / np.sqrt(precision)
        return Interval(float(mean), float(mean - 1.96 * error), float(mean + 1.96 * error))
