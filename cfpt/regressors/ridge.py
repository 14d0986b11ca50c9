"""Ridge regression whose penalty is chosen by cross-validation over folds of patients."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.history import Design

FOLDS = 3
# Per unit of weight. The grid runs from hardly any shrinkage to all of it.
_PENALTIES = np.logspace(-5, 3, 17)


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
        self._terms, self._weight = terms, weight
        self._rows = [np.flatnonzero(fold == each) for each in range(FOLDS)]
        rooted = (terms[rows] * np.sqrt(weight[rows, None], dtype="f4") for rows in self._rows)
        grams = [(part.T @ part).astype(float) for part in rooted]
        whole = np.zeros((terms.shape[1],) * 2) + sum(grams)
        self._factors = [np.linalg.eigh(whole - gram) for gram in (*grams, 0)]
        self._penalties = _PENALTIES * max(weight.sum(), 1)

    def fit(self, outcome: Float[np.ndarray, "rows *outputs"]) -> Fitted:
        table = outcome[:, None] if outcome.ndim == 1 else outcome
        weighted = (table * self._weight[:, None]).astype("f4")
        parts = [self._terms[rows] for rows in self._rows]
        moments = [part.T @ weighted[rows] for part, rows in zip(parts, self._rows, strict=True)]
        whole = np.zeros((self._terms.shape[1], table.shape[1])) + sum(moments)
        paths = [self._path(k, whole - own) for k, own in enumerate((*moments, 0))]
        errors = np.zeros(len(self._penalties))
        for part, rows, path in zip(parts, self._rows, paths, strict=False):
            for place, coefficients in enumerate(path):
                missed = part @ coefficients - table[rows]
                errors[place] += self._weight[rows] @ np.einsum("ro,ro->r", missed, missed)
        best, held_out = errors.argmin(), np.empty(table.shape, table.dtype)
        for part, rows, path in zip(parts, self._rows, paths, strict=False):
            held_out[rows] = part @ path[best]
        chosen = np.array([path[best] for path in paths]).reshape(FOLDS + 1, -1, *outcome.shape[1:])
        held_out = held_out.reshape(outcome.shape)
        return Fitted(chosen[-1], held_out, self._penalties[best], chosen[:-1])

    def _path(
        self, place: int, moments: Float[np.ndarray, "terms outputs"]
    ) -> Float[np.ndarray, "penalties terms outputs"]:
        values, vectors = self._factors[place]
        shrunk = vectors.T @ moments / (values.clip(0) + self._penalties[:, None])[..., None]
        return (vectors @ shrunk).astype("f4")


def held_out_mean(
    ridge: Ridge, outcome: Float[np.ndarray, "rows *outputs"]
) -> Float[np.ndarray, "rows *outputs"]:
    """The outcome's conditional mean, from centred terms."""
    centre = outcome.mean(axis=0)
    return centre + ridge.fit(outcome - centre).held_out
