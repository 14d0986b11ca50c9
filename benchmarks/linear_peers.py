"""What a statistician might do instead, for a fair coin between two actions and a linear effect."""

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.linear_model import RidgeCV

PENALTIES = np.logspace(-1, 5, 13)


def peers(logs: pd.DataFrame, target: object, new: pd.DataFrame, state: list[str]) -> dict:
    """Whether each gives action 1 to the new patients: ridge on the target, ridge on all, and a
    robust prior."""
    table = pd.get_dummies(pd.concat([logs, new])[state], drop_first=True).astype(float)
    table = ((table - table.mean()) / table.std().replace(0, 1)).fillna(0)
    terms, later = np.split(np.c_[np.ones(len(table)), table], [len(logs)])
    site, rest = logs["site"].to_numpy(), logs["reward"].to_numpy(float).copy()
    unusual = (logs["action"] - logs.groupby("site")["action"].transform("mean")).to_numpy()
    for own in (site == name for name in np.unique(site)):
        rest[own] -= RidgeCV(PENALTIES).fit(terms[own], rest[own]).predict(terms[own])
    design, is_target = terms * unusual[:, None], site == target

    def ridge(rows: np.ndarray) -> np.ndarray:
        free = np.r_[10, np.ones(terms.shape[1] - 1)]  # The average effect is hardly shrunk.
        model = RidgeCV(PENALTIES, fit_intercept=False).fit(design[rows] * free, rest[rows])
        return model.coef_ * free

    slopes = {"alone": ridge(is_target), "pooled": ridge(site == site)}
    slopes["robust prior"] = robust_prior(design, rest / rest.std(), site, target)
    return {name: 1.0 * (later @ own > 0) for name, own in slopes.items()}


def robust_prior(
    design: np.ndarray, rest: np.ndarray, site: np.ndarray, target: object
) -> np.ndarray:
    """Each site gives its slopes and their covariance. The prior is the random-effects prediction
    (0.45), each source alone (0.45 in all), and a vague part (0.1)."""
    size = design.shape[1]

    def fit(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = np.linalg.inv(design[rows].T @ design[rows] + np.eye(size))
        return covariance @ design[rows].T @ rest[rows], covariance

    fits = [fit(site == name) for name in np.unique(site) if name != target]
    means, errors = np.array([m for m, _ in fits]), np.array([np.diag(c) for _, c in fits])
    weights = 1 / errors  # DerSimonian and Laird, for each slope.
    total = weights.sum(0)
    excess = (weights * (means - (weights * means).sum(0) / total) ** 2).sum(0) - (len(fits) - 1)
    between = np.diag((excess / (total - (weights**2).sum(0) / total)).clip(0))
    precisions = [np.linalg.inv(covariance + between) for _, covariance in fits]
    common = np.linalg.inv(sum(precisions))
    mean = common @ sum(map(np.dot, precisions, means))
    parts = [(mean, common + between), *fits, (np.zeros(size), 0.1 * np.eye(size))]
    chances = np.log([0.45, *[0.45 / len(fits)] * len(fits), 0.1])
    own, noise = fit(site == target)
    chances += [multivariate_normal.logpdf(own, m, c + noise) for m, c in parts]
    updated = [m + c @ np.linalg.solve(c + noise, own - m) for m, c in parts]
    return softmax(chances) @ np.array(updated)
