"""A variable's conditional table: counts at each level, smoothed toward the level before."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from cfpt.latent.classes.events import Cases, Variable
from cfpt.latent.overfitting import ROOT_ALPHA, Codes, shrunk, shrunk_doubt

PerCase = Float[np.ndarray, " cases"]


def contexts(variable: Variable, cases: Cases) -> Iterator[tuple[Codes, float]]:
    """At each level from the root: a key for each case's context, and that level's alpha."""
    key = np.zeros(len(cases.state), np.int64)
    yield key, ROOT_ALPHA
    for parent, alpha in variable.chain:
        key = key * parent.levels + np.maximum(parent.of(cases), 0)
        yield key, alpha


class _Seen(NamedTuple):
    """The last row and cell are empty: they answer for whatever was never seen."""

    contexts: pd.Index
    totals: Float[np.ndarray, " contexts"]
    cells: pd.Index
    counts: Float[np.ndarray, " cells"]


class ConditionalTable:
    def __init__(self, variable: Variable, cases: Cases, weight: PerCase) -> None:
        self.variable = variable
        used = variable.applies(cases) & (weight > 0)
        cases, weight = cases.take(used), weight[used]
        value = variable.value.of(cases)
        self._levels = [
            _Seen(*_tally(key, weight), *_tally(key * variable.value.levels + value, weight))
            for key, _ in contexts(variable, cases)
        ]

    def probability(self, cases: Cases) -> PerCase:
        """Of each case's own value."""
        levels, value = self.variable.value.levels, self.variable.value.of(cases)
        probability = np.full(len(value), 1 / levels)
        for (key, alpha), seen in zip(contexts(self.variable, cases), self._levels, strict=True):
            count = seen.counts[seen.cells.get_indexer(key * levels + value)]
            total = seen.totals[seen.contexts.get_indexer(key)]
            probability = shrunk(count, total, probability, alpha)
        return probability

    def distributions(
        self, cases: Cases
    ) -> tuple[Codes, Float[np.ndarray, "contexts values"], Float[np.ndarray, " contexts"]]:
        """Each case's context; each context's distribution, and the posterior variance of a mean
        under it as a fraction of the variance of one draw."""
        *_, (finest, _) = contexts(self.variable, cases)
        context, distinct = pd.factorize(finest)
        example = np.empty(len(distinct), int)
        example[context] = np.arange(len(context))
        levels = self.variable.value.levels
        probability, doubt = np.full((len(distinct), levels), 1 / levels), np.zeros(len(distinct))
        examples = contexts(self.variable, cases.take(example))
        for (key, alpha), seen in zip(examples, self._levels, strict=True):
            row = seen.contexts.get_indexer(key)
            cell_context, cell_value = np.divmod(seen.cells.to_numpy(), levels)
            where = seen.contexts.get_indexer(cell_context), cell_value
            counts = csr_array((seen.counts[:-1], where), (len(seen.totals), levels))
            total = seen.totals[row]
            probability = shrunk(counts[row].toarray(), total[:, None], probability, alpha)
            doubt = shrunk_doubt(total, doubt, alpha)
        return context, probability, np.minimum(doubt, 1)


def _tally(keys: Int[np.ndarray, " cases"], weight: PerCase) -> tuple[pd.Index, np.ndarray]:
    code, distinct = pd.factorize(keys)
    return pd.Index(distinct), np.bincount(code, weight, len(distinct) + 1)
