"""Ridge regression whose penalty is chosen by cross-validation over folds of patients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.history import Design

FOLDS = 3  # A budget of time. Cross-fitting is valid for any number (Chernozhukov et al. 2018).
# Per unit of weight. The grid runs from hardly any shrinkage to all of it.
_PENALTIES = np.logspace(-5, 3, 17)
_BLOCK_ROWS = 8_192

PenaltyPath = Float[np.ndarray, "penalties terms outputs"]


class Fitted(NamedTuple):
    coefficients: Float[np.ndarray, "terms *outputs"]
    held_out: Float[np.ndarray, "rows *outputs"]  # Each row's prediction from the other folds.
    penalty: float
    by_fold: Float[np.ndarray, "folds terms *outputs"]  # The coefficients without each fold.


class Ridge:
    """Shrinks toward 0, so give it centred outcomes. The terms are factored once for many fits."""

    def __init__(
        self,
        terms: Design,
        fold: Int[np.ndarray, " rows"],
        weight: Float[np.ndarray, " rows"] | None = None,
    ) -> None:
        weight = np.ones(len(fold)) if weight is None else weight
        self._terms, self._fold, self._weight = terms, fold, weight
        grams = np.zeros((FOLDS + 1, terms.shape[1], terms.shape[1]))  # The last fold is empty.
        for each, rows in self._blocks():
            rooted = terms[rows] * np.sqrt(weight[rows, None], dtype="f4")
            grams[each] += rooted.T @ rooted
        self._factors = [np.linalg.eigh(grams.sum(axis=0) - gram) for gram in grams]
        self._penalties = _PENALTIES * max(weight.sum(), 1)

    def fit(self, outcome: Float[np.ndarray, "rows *outputs"]) -> Fitted:
        table = outcome[:, None] if outcome.ndim == 1 else outcome
        moments = np.zeros((FOLDS + 1, self._terms.shape[1], table.shape[1]))
        for each, rows in self._blocks():
            weighted = (table[rows] * self._weight[rows, None]).astype("f4")
            moments[each] += self._terms[rows].T @ weighted
        paths = [self._path(k, moments.sum(axis=0) - own) for k, own in enumerate(moments)]
        # Up to a constant, a fold's squared error is b'X'Xb - 2 b'X'y, which needs no rows.
        errors = sum(
            self._square(FOLDS, path) - self._square(k, path) - 2 * (path * moments[k]).sum((1, 2))
            for k, path in enumerate(paths[:FOLDS])
        )
        best, held_out = np.argmin(errors), np.empty(table.shape, table.dtype)
        chosen = np.array([path[best] for path in paths], "f4")
        for each, rows in self._blocks():
            held_out[rows] = self._terms[rows] @ chosen[each]
        chosen = chosen.reshape(FOLDS + 1, -1, *outcome.shape[1:])
        held_out = held_out.reshape(outcome.shape)
        return Fitted(chosen[-1], held_out, self._penalties[best], chosen[:-1])

    def _blocks(self) -> Iterator[tuple[int, Int[np.ndarray, " block"]]]:
        for each in range(FOLDS):
            for rows in in_blocks(self._fold == each):
                yield each, rows

    def _path(self, place: int, moments: Float[np.ndarray, "terms outputs"]) -> PenaltyPath:
        values, vectors = self._factors[place]
        shrunk = vectors.T @ moments / (values.clip(0) + self._penalties[:, None])[..., None]
        return vectors @ shrunk

    def _square(self, place: int, path: PenaltyPath) -> Float[np.ndarray, " penalties"]:
        """b'X'Xb over the rows outside this fold."""
        values, vectors = self._factors[place]
        return ((vectors.T @ path) ** 2).sum(axis=2) @ values


def in_blocks(chosen: Bool[np.ndarray, " rows"]) -> list[Int[np.ndarray, " block"]]:
    """The rows flagged, so few at a time that copying their terms takes little memory."""
    rows = np.flatnonzero(chosen)
    return np.array_split(rows, len(rows) // _BLOCK_ROWS + 1)


def held_out_mean(
    ridge: Ridge, outcome: Float[np.ndarray, "rows *outputs"]
) -> Float[np.ndarray, "rows *outputs"]:
    """The outcome's conditional mean, from centred terms."""
    centre = outcome.mean(axis=0)
    return centre + ridge.fit(outcome - centre).held_out
