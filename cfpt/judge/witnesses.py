"""Does something else in the record predict what a model gets wrong on held-out episodes?

A witness is a column of levels. Its levels' mean errors in one half of the data correct the
other half's. A placebo, the same column shuffled among steps that the model treats alike, takes
the same test, so that refitting what the model already knows earns nothing.
"""

from collections.abc import Sequence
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


class Errors(NamedTuple):
    """What a model got wrong at steps that it never saw."""

    error: Float[np.ndarray, "steps parts"]
    alike: Levels  # Equal for steps that the model treats alike.
    contexts: Sequence[Levels]  # Within which a witness may have an effect of its own.
    half: Bool[np.ndarray, " steps"]
    episode: Levels


class Testimony(NamedTuple):
    z: float
    share: float  # Of the squared error, explained.


def testimony(errors: Errors, witness: Levels, rng: np.random.Generator) -> Testimony:
    kept = witness != ABSENT
    error, half, witness = errors.error[kept], errors.half[kept], witness[kept]
    if not len(error) or not error.any():
        return Testimony(0, 0)
    contexts = [context[kept] for context in errors.contexts]
    alike = pd.factorize(errors.alike[kept] * 2 + half)[0]
    placebo = np.empty_like(witness)
    placebo[np.argsort(alike, kind="stable")] = witness[np.argsort(alike + rng.random(len(alike)))]

    def left_over(levels: Levels) -> Float[np.ndarray, " steps"]:
        # Each side's own corrections are kept apart, to serve the other side.
        fitted, corrected = error.copy(), error.copy()
        for key in (levels, *(context * (levels.max() + 1) + levels for context in contexts)):
            cell = pd.factorize(key)[0] * 2 + half
            size = (cell.max() | 1) + 1
            members = csr_array(
                (np.ones(len(cell), error.dtype), cell, np.arange(len(cell) + 1)), (len(cell), size)
            )
            mean = (
                members.T
                @ fitted
                / (np.bincount(cell, None, size)[:, None] + _SHRINKAGE).astype(error.dtype)
            )
            fitted -= mean[cell]
            corrected -= mean[cell ^ 1]
        return np.einsum("sp,sp->s", corrected, corrected)

    gain = np.bincount(errors.episode[kept], left_over(placebo) - left_over(witness))
    # Each half corrects the other, so the two sums move together and the variance doubles.
    spread = np.sqrt(2 * ((gain - gain.mean()) ** 2).sum())
    return Testimony(
        float(gain.sum() / spread) if spread else 0, float(gain.sum() / (error**2).sum())
    )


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
