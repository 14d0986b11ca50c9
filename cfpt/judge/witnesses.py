"""Does something else in the record predict what a model gets wrong on held-out episodes?

A witness is a column of levels. Its levels' mean errors in one half of the data correct the
other half's. A placebo, the same column shuffled among steps that the model treats alike, takes
the same test, so that refitting what the model already knows earns nothing.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from cfpt.data import Episodes, Space

_SHRINKAGE = 30
_BINS = 4
ABSENT = -1  # The level of a witness at a step that it cannot speak of.

Levels = Int[np.ndarray, " steps"]
PerStep = Float[np.ndarray, "steps parts"]


class Errors(NamedTuple):
    """What a model got wrong at steps that it never saw."""

    error: PerStep
    alike: Levels  # Equal for steps that the model treats alike.
    contexts: Sequence[Levels]  # Within which a witness may have an effect of its own.
    half: Bool[np.ndarray, " steps"]
    episode: Levels


class Testimony(NamedTuple):
    z: float
    share: float  # Of the squared error, explained.


def testimony(errors: Errors, witness: Levels, rng: np.random.Generator) -> list[Testimony]:
    """Of the witness alone, then within each context in turn."""
    kept = witness != ABSENT
    error, half, witness = errors.error[kept], errors.half[kept], witness[kept]
    if not len(error) or not error.any():
        return []
    contexts = [np.zeros_like(witness), *(context[kept] for context in errors.contexts)]
    alike = pd.factorize(errors.alike[kept] * 2 + half)[0]
    placebo = np.empty_like(witness)
    placebo[np.argsort(alike, kind="stable")] = witness[np.argsort(alike + rng.random(len(alike)))]

    heard = []
    trials = (_corrections(error, half, levels, contexts) for levels in (witness, placebo))
    for real, sham in zip(*trials, strict=True):
        agreement = np.bincount(errors.episode[kept], np.einsum("sp,sp->s", real - sham, error))
        # Each half corrects the other, so the two sums move together and the variance doubles.
        spread = np.sqrt(2 * ((agreement - agreement.mean()) ** 2).sum())
        explained = 2 * agreement.sum() - np.vdot(real, real) + np.vdot(sham, sham)
        z = agreement.sum() / spread if spread else 0
        heard.append(Testimony(float(z), float(explained / np.vdot(error, error))))
    return heard


def _corrections(
    error: PerStep, half: Bool[np.ndarray, " steps"], levels: Levels, contexts: Sequence[Levels]
) -> Iterator[PerStep]:
    """What the other half's errors predict of each step's, as each context is added."""
    unexplained, predicted = error.copy(), np.zeros_like(error)
    for context in contexts:
        cell = pd.factorize(context * (levels.max() + 1) + levels)[0] * 2 + half
        size, ones = (cell.max() | 1) + 1, np.ones(len(cell), error.dtype)
        members = csr_array((ones, cell, np.arange(len(cell) + 1)), (len(cell), size))
        mean = members.T @ unexplained / (members.T @ ones + _SHRINKAGE)[:, None]
        unexplained -= mean[cell]
        predicted += mean[cell ^ 1]
        yield predicted


def state_columns(logs: Sequence[Episodes], space: Space) -> dict[str, Levels]:
    """Each column of the state as a few levels, over these logs' steps in turn."""
    if space.readings and logs[0].readings is not None:
        table = np.concatenate([log.readings for log in logs if log.readings is not None])
        return {
            reading.name: _levels(column, is_measured=reading.levels is None)
            for reading, column in zip(space.readings, table.T, strict=True)
        }
    state = np.concatenate([log.state for log in logs])
    if space.features is None:
        return {"state": state}
    return dict(zip(space.features.names, space.features.values[state].T, strict=True))


def _levels(column: Float[np.ndarray, " steps"], is_measured: bool) -> Levels:
    present = ~np.isnan(column)
    if is_measured and present.any():
        column = np.searchsorted(np.quantile(column[present], np.arange(1, _BINS) / _BINS), column)
    return np.where(present, column + 1, 0).astype(int)
