"""Multinomial logistic regression, with a ridge penalty chosen on held-out patients.

scikit-learn's took 2.5 times as long on the sepsis log for a worse fit, and 5 times for an equal.
"""

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.history import Design

_PENALTIES = (3000, 300, 30, 3, 0.3)  # Tried in turn, until the held-out likelihood falls.
_MOST_ROWS, _MOST_ITERATIONS = 30_000, 40  # Budgets of time.


def held_out_chances(
    terms: Design, outcome: Int[np.ndarray, " rows"], fold: Int[np.ndarray, " rows"], size: int
) -> Float[np.ndarray, "rows size"]:
    """Each row's chance of each outcome, from the other folds. The terms are centred."""
    chances, chosen = np.empty((len(outcome), size), "f4"), None
    some = terms[:: len(terms) // _MOST_ROWS + 1]
    spread, axes = np.linalg.eigh((some.T @ some).astype(float) / len(some))
    axes = axes.astype("f4")
    for each in np.unique(fold):
        held = fold == each
        rows = np.flatnonzero(~held)[:: (~held).sum() // _MOST_ROWS + 1]
        fitted, scored, best = terms[rows] @ axes, terms[held] @ axes, -np.inf
        slopes = np.zeros((terms.shape[1] + 1, size))
        for penalty in _PENALTIES if chosen is None else (chosen,):
            slopes = _fit(fitted, outcome[rows], penalty, spread.clip(0), slopes)
            logs = _log_chances(scored, slopes)
            if (likelihood := logs[np.arange(len(logs)), outcome[held]].sum()) < best:
                break
            best, chosen, chances[held] = likelihood, penalty, np.exp(logs)
    return chances


def _log_chances(terms: Design, slopes: Float[np.ndarray, "terms size"]) -> np.ndarray:
    scores = (slopes[1:].T.astype("f4") @ terms.T).astype(float) + slopes[0, :, None]
    scores -= scores.max(axis=0)
    return (scores - np.log(np.exp(scores).sum(axis=0))).T


def _fit(
    terms: Design,
    outcome: Int[np.ndarray, " rows"],
    penalty: float,
    spread: Float[np.ndarray, " terms"],
    start: Float[np.ndarray, "terms size"],
) -> Float[np.ndarray, "terms size"]:
    """The terms are uncorrelated, so scaling by the curvature makes L-BFGS take few steps."""
    from scipy.optimize import minimize  # Slow to import, and a trial never needs it.

    size, rows = start.shape[1], np.arange(len(outcome))
    # A weak penalty on the intercepts keeps that of an unseen outcome finite.
    penalties = np.append(0.01, np.full(len(spread), penalty))[:, None]
    scale = 1 / np.sqrt(len(rows) * np.append(1, spread)[:, None] / (2 * size) + penalties)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = flat.reshape(start.shape) * scale
        logs = _log_chances(terms, slopes)
        error = np.exp(logs)
        error[rows, outcome] -= 1
        slope = np.vstack([error.sum(axis=0), terms.T @ error.astype("f4")]) + penalties * slopes
        return (penalties * slopes**2).sum() / 2 - logs[rows, outcome].sum(), (
            slope * scale
        ).ravel()

    options = {"maxiter": _MOST_ITERATIONS, "ftol": 1e-5}
    found = minimize(loss, (start / scale).ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(start.shape) * scale
