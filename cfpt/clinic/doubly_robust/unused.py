"""Whether a column outside the state predicts treatment, as a confounder would."""

import numpy as np
from jaxtyping import Int

from cfpt.clinic.doubly_robust.diagnostics import is_clear
from cfpt.clinic.doubly_robust.propensity import Chances, Propensity
from cfpt.clinic.doubly_robust.scores import estimate
from cfpt.data.claims import Check
from cfpt.data.splits import units_of


def check_unused(propensity: Propensity) -> Check:
    name, tested = "unused columns", len(propensity.record.log.unused)
    if not tested:
        return Check(name, True, "The log has no other columns to test.")
    if not (names := propensity.derive(predicting)):
        return Check(name, True, f"None of the {tested} other columns predicts treatment.")
    return confounded_by(names)


def confounded_by(names: list[str]) -> Check:
    return Check(
        "unused columns",
        False,
        f"Columns outside the state predict the action: {', '.join(names)}.",
        "Add those known before the decision to env.columns.state, since they may be confounders. "
        "If one names groups that were treated alike, such as clinics, make it "
        "env.columns.cluster. Only if one was recorded after the decision, list it in "
        "env.columns.ignore.",
    )


def predicting(
    propensity: Propensity, site: Int[np.ndarray, " episodes"] | None = None, looks: int = 1
) -> list[str]:
    """The columns outside the state that correct the forecast of treatment on held-out patients,
    strongest first. Each `site` may have habits of its own, and one of -1 is left out."""
    record, log, found = propensity.record, propensity.record.log, {}
    steps = slice(None) if site is None else site[log.episode] >= 0
    error, unit = (record.taken - propensity.chances)[steps], units_of(log)[log.episode[steps]]
    if site is not None:
        own = site[log.episode[steps]]
        totals = np.column_stack([np.bincount(own, column) for column in error.T])
        error = error - totals[own] / np.bincount(own)[own, None]
    for column, levels in log.unused.items():
        correction = _correction(levels[steps], error, record.fold[steps])
        gain = (correction * (2 * error - correction)).sum(axis=1) / max((error**2).mean(), 1e-12)
        skill = estimate(gain / error.shape[1], unit)
        if is_clear(skill, tests=looks * len(log.unused)):
            found[column] = skill.mean
    return sorted(found, key=found.__getitem__, reverse=True)


def _correction(
    levels: Int[np.ndarray, " steps"], error: Chances, fold: Int[np.ndarray, " steps"]
) -> Chances:
    """The mean error of the other folds' steps at the same level, shrunk by its own noise."""
    cells = np.zeros((fold.max() + 1, levels.max() + 1, 1 + error.shape[1]))
    np.add.at(cells, (fold, levels), np.column_stack([np.ones(len(fold)), error]))
    others = cells.sum(axis=0) - cells
    count, total = others[..., :1], others[..., 1:]
    spread = (total**2 / np.maximum(count, 1)).sum(axis=(1, 2), keepdims=True)
    noise = (count > 0).sum(axis=1, keepdims=True) * (error**2).sum(axis=1).mean()
    kept = np.maximum(1 - noise / np.maximum(spread, 1e-12), 0)
    return (kept * total / np.maximum(count, 1))[fold, levels]
