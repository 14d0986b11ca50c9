"""Conditional tables from expected counts. Parents refine a table one by one, each shrunk toward
the table without it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import gammaln

_ROOT_ALPHA = 1.0
_ALPHAS = 3.0 ** np.arange(-1, 9)
_WORTHWHILE = 3.0  # Nats that an optional parent must gain.
_NEGLIGIBLE = 1e-3

Counts = Float[np.ndarray, "cases values"]
Codes = Int[np.ndarray, " cases"]


class Refinement(NamedTuple):
    parent: str
    alpha: float  # How many observations the table without this parent is worth.
    coarser: Int[np.ndarray, " contexts"]  # Each context's context without this parent.
    totals: csr_array  # Sums these contexts into the coarser ones.


@dataclass(frozen=True, eq=False)
class Rule:
    """The parents of one table."""

    refinements: list[Refinement]
    context: Codes
    totals: csr_array

    @property
    def parents(self) -> list[str]:
        return [refinement.parent for refinement in self.refinements]

    def estimate(self, counts: Counts) -> tuple[Counts, Float[np.ndarray, " cases"]]:
        """Each case's distribution, and the posterior variance of a mean under it as a fraction of
        the variance of one draw."""
        tallies = [self.totals @ counts]
        for refinement in reversed(self.refinements):
            tallies.append(refinement.totals @ tallies[-1])
        probability = _root(tallies[-1])
        doubt = 1 / (tallies.pop().sum(axis=1) + _ROOT_ALPHA + 1)
        for _, alpha, coarser, _ in self.refinements:
            total = tallies[-1].sum(axis=1) + alpha
            probability = (tallies.pop() + alpha * probability[coarser]) / total[:, None]
            doubt = 1 / (total + 1) + (alpha / total) ** 2 * doubt[coarser]
        return probability[self.context], np.minimum(doubt, 1)[self.context]


def choose_rule(
    counts: Counts,
    parents: Mapping[str, Codes],
    required: Collection[str],
    leading: Collection[str],
) -> Rule:
    """Add parents greedily, each with its best shrinkage, by Dirichlet marginal likelihood.

    `leading` parents come first, and `required` ones are added even if they gain nothing.
    """
    seen = np.flatnonzero(counts.sum(axis=1) > _NEGLIGIBLE)
    context, refinements = np.zeros(len(counts), int), []
    counts = counts[seen]
    probability = _root(counts.sum(axis=0, keepdims=True))
    remaining = {name: codes for name, codes in parents.items() if codes.any()}
    while remaining:
        first = [name for name in remaining if name in leading]
        trials = {
            name: _trial(counts, context[seen], remaining[name][seen], probability)
            for name in first or remaining
        }
        name = max(trials, key=trials.__getitem__)
        if trials[name][0] < _WORTHWHILE and not first:
            if not (due := [name for name in trials if name in required]):
                break
            name = max(due, key=trials.__getitem__)
        alpha = trials[name][1]
        coarser, context = _refined(context, remaining.pop(name))
        refinements.append(Refinement(name, alpha, coarser, _summing(coarser)))
        tally = _summing(context[seen], len(coarser)) @ counts + alpha * probability[coarser]
        probability = tally / tally.sum(axis=1, keepdims=True)
    return Rule(refinements, context, _summing(context))


def _trial(
    counts: Counts, context: Codes, codes: Codes, probability: Counts
) -> tuple[float, float]:
    """The gain from one more parent, and the shrinkage that gives it."""
    if not len(counts):
        return 0.0, _ALPHAS[0]
    coarser, finer = _refined(context, codes)
    n_values = counts.shape[1]
    cells = (finer[:, None] * n_values + np.arange(n_values)).ravel()
    tally = np.bincount(cells, counts.ravel()).reshape(-1, n_values)
    filled, alphas = tally > _NEGLIGIBLE, _ALPHAS[:, None]
    total, count, prior = (tally * filled).sum(axis=1), tally[filled], probability[coarser][filled]
    evidence = (gammaln(count + alphas * prior) - gammaln(alphas * prior)).sum(axis=1)
    evidence -= (gammaln(total + alphas) - gammaln(alphas)).sum(axis=1)
    return evidence.max() - count @ np.log(prior), _ALPHAS[evidence.argmax()]


def _refined(context: Codes, codes: Codes) -> tuple[Int[np.ndarray, " contexts"], Codes]:
    levels = codes.max() + 1
    key = context * levels + codes
    present = np.bincount(key) > 0
    return np.flatnonzero(present) // levels, (present.cumsum() - 1)[key]


def _root(tally: Counts) -> Counts:
    return (tally + _ROOT_ALPHA / tally.shape[1]) / (tally.sum() + _ROOT_ALPHA)


def _summing(codes: Codes, size: int = 0) -> csr_array:
    shape = max(size, codes.max(initial=0) + 1), len(codes)
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape)
