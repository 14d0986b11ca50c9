"""Conditional tables from expected counts. Parents refine a table one by one, each shrunk toward
the table without it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array
from scipy.special import expit, gammaln, logit

from cfpt.latent.overfitting import ROOT_ALPHA, Codes, shrunk, shrunk_doubt

# Two grids, within which the marginal likelihood chooses.
_ALPHAS = 3.0 ** np.arange(-1, 9)
_SHARES = np.array([1, 0.2, 0.03])
# Nats that an optional parent must gain: a Bayes factor of 20, "strong" in Kass and Raftery (1995).
_WORTHWHILE = 3.0
_NEGLIGIBLE = 1e-3  # Smaller expected counts are left out of the choice, to save time.

ByValue = Float[np.ndarray, "cases values"]


class Refinement(NamedTuple):
    parent: str
    alpha: float  # How many observations the table without this parent is worth.
    share: float  # The prior chance that a context differs from that table at all.
    coarser: Int[np.ndarray, " contexts"]  # Each context's context without this parent.
    totals: csr_array  # Sums these contexts into the coarser ones.


@dataclass(frozen=True, eq=False)
class Parents:
    """The parents of one table."""

    refinements: list[Refinement]
    context: Codes
    totals: csr_array

    @property
    def parents(self) -> list[str]:
        return [refinement.parent for refinement in self.refinements]

    def estimate(self, counts: ByValue) -> tuple[ByValue, Float[np.ndarray, " cases"]]:
        """Each case's distribution, and the posterior variance of a mean under it as a fraction of
        the variance of one draw."""
        tallies = [self.totals @ counts]
        for refinement in reversed(self.refinements):
            tallies.append(refinement.totals @ tallies[-1])
        probability = _root(tallies[-1])
        doubt = shrunk_doubt(tallies.pop().sum(axis=1), 0, ROOT_ALPHA)
        for _, alpha, share, coarser, _ in self.refinements:
            tally = tallies.pop()
            probability = _smoothed(tally, probability[coarser], alpha, share)
            doubt = shrunk_doubt(tally.sum(axis=1), doubt[coarser], alpha)
        return probability[self.context], np.minimum(doubt, 1)[self.context]


def parents_by_evidence(
    counts: ByValue,
    parents: Mapping[str, Codes],
    required: Collection[str],
    leading: Collection[str],
    patchy: bool,
) -> Parents:
    """Add parents greedily, each with its best shrinkage, by Dirichlet marginal likelihood, as in
    the K2 search of Cooper and Herskovits (1992).

    `leading` parents come first, and `required` ones are added even if they gain nothing.
    In a `patchy` table a parent may matter in a few contexts only, as in clinicians' rules.
    """
    seen = np.flatnonzero(counts.sum(axis=1) > _NEGLIGIBLE)
    context, refinements = np.zeros(len(counts), int), []
    counts = counts[seen]
    probability = _root(counts.sum(axis=0, keepdims=True))
    remaining = {name: codes for name, codes in parents.items() if codes.any()}
    while remaining:
        first = [name for name in remaining if name in leading]
        trials = {
            name: _trial(
                counts,
                context[seen],
                remaining[name][seen],
                probability,
                _SHARES if patchy else _SHARES[:1],
            )
            for name in first or remaining
        }
        name = max(trials, key=trials.__getitem__)
        if trials[name][0] < _WORTHWHILE and not first:
            if not (due := [name for name in trials if name in required]):
                break
            name = max(due, key=trials.__getitem__)
        _, alpha, share = trials[name]
        coarser, context = _refined(context, remaining.pop(name))
        refinements.append(Refinement(name, alpha, share, coarser, _summing(coarser)))
        tally = _summing(context[seen], len(coarser)) @ counts
        probability = _smoothed(tally, probability[coarser], alpha, share)
    return Parents(refinements, context, _summing(context))


def _trial(
    counts: ByValue, context: Codes, codes: Codes, probability: ByValue, shares: np.ndarray
) -> tuple[float, float, float]:
    """The gain from one more parent, and the shrinkage and share that give it."""
    if not len(counts):
        return 0.0, _ALPHAS[0], 1.0
    coarser, finer = _refined(context, codes)
    n_values = counts.shape[1]
    cells = (finer[:, None] * n_values + np.arange(n_values)).ravel()
    tally = np.bincount(cells, counts.ravel()).reshape(-1, n_values)
    odds = _log_odds(tally, probability[coarser], _ALPHAS)
    gains = np.array(
        [
            odds if share == 1 else np.logaddexp(odds + np.log(share), np.log1p(-share))
            for share in shares
        ]
    ).sum(axis=2)
    share, alpha = np.unravel_index(gains.argmax(), gains.shape)
    return gains.max(), float(_ALPHAS[alpha]), shares[share]


def _log_odds(
    tally: ByValue, prior: ByValue, alphas: np.ndarray
) -> Float[np.ndarray, "alphas cases"]:
    """Of each context's counts under a Dirichlet around the prior, against the prior itself."""
    filled, alphas = tally > _NEGLIGIBLE, alphas[:, None]
    context, count, prior = np.nonzero(filled)[0], tally[filled], prior[filled]
    cells = gammaln(count + alphas * prior) - gammaln(alphas * prior) - count * np.log(prior)
    total = np.bincount(context, count, len(tally))
    sums = np.array([np.bincount(context, row, len(tally)) for row in cells])
    return sums - gammaln(total + alphas) + gammaln(alphas)


def _smoothed(tally: ByValue, prior: ByValue, alpha: float, share: float) -> ByValue:
    own = shrunk(tally, tally.sum(axis=1, keepdims=True), prior, alpha)
    if share == 1:
        return own
    differs = expit(_log_odds(tally, prior, np.array([alpha])).T + logit(share))
    return prior + differs * (own - prior)


def _refined(context: Codes, codes: Codes) -> tuple[Int[np.ndarray, " contexts"], Codes]:
    levels = codes.max() + 1
    key = context * levels + codes
    present = np.bincount(key) > 0
    return np.flatnonzero(present) // levels, (present.cumsum() - 1)[key]


def _root(tally: ByValue) -> ByValue:
    return shrunk(tally, tally.sum(), 1 / tally.shape[1], ROOT_ALPHA)


def _summing(codes: Codes, size: int = 0) -> csr_array:
    shape = max(size, codes.max(initial=0) + 1), len(codes)
    return csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))), shape)
