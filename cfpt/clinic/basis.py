"""Random hinge features (Rahimi and Recht 2007), which let a linear model bend."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.history import Design

_HINGES, _MOST_CELLS = 200, 20_000_000  # Budgets of time and memory.
_MOST_INPUTS = 3  # Per hinge. Few, so that idle columns do not drown the others.


@dataclass(frozen=True, eq=False)
class Basis:
    """Each hinge is max(0, w . x + b), and bends at a logged row."""

    slopes: Float[np.ndarray, "terms hinges"]
    offsets: Float[np.ndarray, " hinges"]
    means: Float[np.ndarray, " all_terms"]

    @staticmethod
    def of(
        design: Design,
        n_now: int,
        rng: np.random.Generator,
        order: Int[np.ndarray, " rows"] | None = None,
    ) -> tuple["Basis", Design]:
        """With the design expanded.

        The first `n_now` terms, the present, get three times the inputs that the past gets. Rows
        are drawn by their place in `order`.
        """
        n_rows, n_terms = design.shape
        size = min(_HINGES, _MOST_CELLS // n_rows, 20 * n_terms)
        order = np.arange(n_rows) if order is None else order
        spread = design[order[:: n_rows // 5000 + 1]].std(axis=0)
        chance = spread * np.where(np.arange(n_terms) < n_now, 3 / max(n_now, 1), 0)
        chance[n_now:] = spread[n_now:] / max(n_terms - n_now, 1)
        slopes = np.zeros((n_terms, size * bool(chance.any())), np.float32)
        for column in slopes.T:
            inputs = rng.choice(n_terms, rng.integers(1, _MOST_INPUTS + 1), p=chance / chance.sum())
            column[inputs] = rng.normal(size=len(inputs)) / np.maximum(spread[inputs], 0.5)
            column /= np.linalg.norm(column * np.maximum(spread, 0.5))
        knots = design[order[rng.integers(n_rows, size=slopes.shape[1])]]
        offsets = -np.einsum("ht,th->h", knots, slopes)
        uncentred = Basis(slopes, offsets, np.zeros(1 + n_terms + len(offsets), np.float32))
        terms = uncentred.expand(design)
        centre = terms.mean(axis=0, dtype=float).astype(np.float32)
        centre[0] = 0
        terms -= centre
        return Basis(slopes, offsets, centre), terms

    def expand(self, design: Design) -> Design:
        """A constant, then the terms themselves and the hinges, both centred."""
        terms = np.ones((len(design), len(self.means)), np.float32)
        own, hinges = np.split(terms[:, 1:], [design.shape[1]], axis=1)
        own[:] = design
        np.matmul(design, self.slopes, out=hinges)
        hinges += self.offsets
        np.maximum(hinges, 0, out=hinges)
        terms -= self.means
        return terms
