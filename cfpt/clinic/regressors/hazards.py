"""The chance of leaving at each moment, from a free baseline and a few chosen predictors.

The odds of leaving are baseline(moment) * exp(terms . slopes), fitted by the weighted
Mantel-Haenszel equations of Tan (2022): at each moment, those who stay are weighted to look like
those who leave. With no ties that is Cox's (1972) model, with one moment a logistic regression,
and with no predictors Kaplan and Meier's estimate. Cox's model in lifelines took 200 times as long
on 20,000 patients, and one is fitted again for each term that joins.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.history import Design

PerSpell = Float[np.ndarray, " spells"]
Places = Int[np.ndarray, " spells"]

_PENALTY = 1.0  # A standard normal prior on each slope, which matters only with few leavers.
_STEEPEST = 4  # Of a slope, and twice that of a score. A perfect predictor's would be infinite.
_LEAVERS_PER_TERM = 10  # The usual rule (Peduzzi et al. 1995).
_MOST_CHOSEN, _NEWTON_STEPS = 16, 12  # Budgets of time.


@dataclass(frozen=True, eq=False)
class RiskSets:
    """A spell stays through the moments from `enter` up to `leave`, where it `leaves` or just
    ends. Spells whose moments do not overlap, as in different strata, share no baseline."""

    enter: Places
    leave: Places
    leaves: Bool[np.ndarray, " spells"]

    def take(self, spells: np.ndarray) -> "RiskSets":
        return RiskSets(self.enter[spells], self.leave[spells], self.leaves[spells])

    @cached_property
    def _tally(self) -> tuple[Int[np.ndarray, " moments"], Int[np.ndarray, " moments"]]:
        """A moment that nobody stays through has nobody to compare or to weight."""
        moments, leavers = np.unique(self.leave[self.leaves], return_counts=True)
        entered, left = (
            np.sort(x).searchsorted(moments, "right") for x in (self.enter, self.leave)
        )
        return moments[entered > left], leavers[entered > left]

    @property
    def leavers(self) -> Int[np.ndarray, " moments"]:
        return self._tally[1]

    def place_of(self, moment: np.ndarray) -> np.ndarray:
        """How many of the moments at which somebody left come before it."""
        return self._tally[0].searchsorted(moment)

    @cached_property
    def span(self) -> tuple[Places, Places]:
        return self.place_of(self.enter), self.place_of(self.leave)

    @cached_property
    def counted(self) -> Bool[np.ndarray, " spells"]:
        return self.leaves & np.isin(self.leave, self._tally[0])

    def staying(self, values: PerSpell) -> Float[np.ndarray, " moments"]:
        """Their sum over those who stay."""
        first, end = (np.bincount(each, values, len(self.leavers) + 1) for each in self.span)
        return (first - end).cumsum()[:-1]

    def expected(self, risk: PerSpell) -> tuple[PerSpell, Float[np.ndarray, " moments"]]:
        """How many leavers each spell stands for, and the summed risk at each moment."""
        total = np.maximum(self.staying(risk), risk.min())
        baseline = np.append(0, np.cumsum(self.leavers / total))
        return risk * (baseline[self.span[1]] - baseline[self.span[0]]), total


@dataclass(frozen=True, eq=False)
class Hazard:
    sets: RiskSets
    score: PerSpell

    @cached_property
    def _risk(self) -> PerSpell:
        return _risk(self.score)

    @cached_property
    def _sums(self) -> Float[np.ndarray, "2 places"]:
        logs = np.log1p(self.sets.leavers / self.sets.expected(self._risk)[1])
        return np.pad(np.cumsum([logs, logs**2], axis=1), ((0, 0), (1, 0)))

    def between(self, first: Places | int, end: Places | int) -> PerSpell:
        """Minus the log chance of staying through the moments in these places.

        They count as some number of equal moments, which is exact for one moment, for many slight
        ones, and with no predictors.
        """
        total, squares = (each[end] - each[first] for each in self._sums)
        each = np.minimum(np.maximum(squares, 0) / np.maximum(total, 1e-12) + 1e-9, total + 1e-9)
        return total / each * np.log1p(self._risk * np.expm1(each))


def _risk(score: PerSpell) -> PerSpell:
    return np.exp((score - score.mean()).clip(-2 * _STEEPEST, 2 * _STEEPEST))


def forward_selection(
    sets: RiskSets,
    terms: Design,
    parent: Int[np.ndarray, " terms"],
    stratum: Places,
    chosen: list[int],
    offset: PerSpell | float = 0,
) -> tuple[list[int], Float[np.ndarray, " chosen"]]:
    """Terms join the `chosen` ones, each with its `parent`, while their score test passes the
    universal threshold (Donoho and Johnstone 1994). Gives them and their slopes."""
    chosen, slopes = list(chosen), np.zeros(len(chosen))
    if not sets.counted.any():
        return chosen, slopes
    most = len(chosen) + min(_MOST_CHOSEN, sets.counted.sum() // _LEAVERS_PER_TERM)
    while True:
        slopes = np.pad(slopes, (0, len(chosen) - len(slopes)))
        slopes = newton(sets, terms[:, chosen].astype(float), offset, slopes)
        if len(chosen) >= min(most, terms.shape[1]):
            return chosen, slopes
        expected = sets.expected(_risk(offset + terms[:, chosen] @ slopes))[0]
        z = _score_tests(terms, chosen, stratum, expected, sets.counted - expected)
        if z.max() ** 2 < 2 * np.log(2 * len(z)):
            return chosen, slopes
        best = int(z.argmax())
        chosen += [each for each in dict.fromkeys([int(parent[best]), best]) if each not in chosen]


def _score_tests(
    terms: Design, chosen: list[int], stratum: Places, weight: PerSpell, error: PerSpell
) -> Float[np.ndarray, " terms"]:
    """For what the strata and the chosen terms leave of each term."""
    from scipy.sparse import csr_array

    stratum, weight = np.unique_inverse(stratum)[1], weight.astype("f4")
    share = weight / np.maximum(np.bincount(stratum, weight), 1e-9)[stratum].astype("f4")
    left = terms - (csr_array((share, (stratum, np.arange(len(share))))) @ terms)[stratum]
    known = left[:, chosen]
    products = ((known.T * weight) @ left).astype(float)
    slopes = np.linalg.solve(products[:, chosen] + _PENALTY * np.eye(len(chosen)), products)
    left -= known @ slopes.astype("f4")
    error = error.astype("f4")
    z = np.abs(error @ left) / np.sqrt(error**2 @ left**2 + _PENALTY)
    z[chosen] = 0
    return z


def newton(
    sets: RiskSets,
    terms: Float[np.ndarray, "spells terms"],
    offset: PerSpell | float,
    slopes: Float[np.ndarray, " terms"],
) -> Float[np.ndarray, " terms"]:
    for _ in range(_NEWTON_STEPS * bool(len(slopes))):
        risk = _risk(offset + terms @ slopes)
        expected, total = sets.expected(risk)
        means = np.array([sets.staying(risk * term) for term in terms.T]) / total
        curvature = (terms.T * expected) @ terms - (means * sets.leavers) @ means.T
        slope = (sets.counted - expected) @ terms - _PENALTY * slopes
        step = np.linalg.solve(curvature + _PENALTY * np.eye(len(slopes)), slope)
        damping = max((terms @ step).std(), 1)  # So as not to overshoot.
        before, slopes = slopes, (slopes + step / damping).clip(-_STEEPEST, _STEEPEST)
        if np.abs(slopes - before).max() < 1e-4:
            break
    return slopes
