"""Checks that the record holds what drove treatment. Each failure is a fact about the log."""

import numpy as np
from jaxtyping import Int

from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Check
from cfpt.data.conditions import Condition
from cfpt.data.splits import units_of
from cfpt.doubly_robust.diagnostics import FEWEST_CLUSTERS, is_clear, telling
from cfpt.doubly_robust.propensity import Chances, Propensity
from cfpt.doubly_robust.scores import effective_size, estimate
from cfpt.errors import InputError
from cfpt.policies.shortfalls import shortfalls
from cfpt.regressors.record import Record

_MOST_NAMED = 3


def check_clusters(log: Episodes) -> list[Check]:
    """Two actions must each have been given in several clusters, or nothing can be compared."""
    if log.cluster is None or not np.ptp(log.action):
        return []
    cluster = log.cluster[log.episode]
    spread = [effective_size(np.bincount(cluster[log.action == a])) for a in np.unique(log.action)]
    if sorted(spread)[-2] > FEWEST_CLUSTERS:
        return []
    finding = f"All actions but one were given in about {FEWEST_CLUSTERS} clusters or fewer."
    advice = "One cluster is one observation, so more clusters must have had them."
    return [Check("clusters", False, finding, advice)]


def refuse_unless_random(cohorts: Cohorts, propensity: Propensity) -> None:
    """A logged propensity may depend on anything, and the reader has tested it."""
    if cohorts.target.propensity is None and is_clear(propensity.linear_skill):
        record = propensity.record
        names = telling(record.taken - propensity.shares, record.design, record.names)
        raise InputError(
            f"env.randomised=true, but the action is predicted by {', '.join(names)}. If the "
            "trial's odds differed between patients, give them in env.columns.propensity; if whole "
            "groups were randomised, name them in env.columns.cluster; if patients crossed over, "
            "give the assigned arm as the action. Otherwise leave it out."
        )


def check_randomisation(propensity: Propensity) -> Check:
    """For a trial that was not refused."""
    finding = "The state does not predict the action beyond what the design allows."
    if propensity.record.log.propensity is None and (names := propensity.derive(predicting)):
        finding += f" Outside it, these columns do: {', '.join(names)}."
    return Check("randomisation", True, finding)


def check_unused(propensity: Propensity) -> Check:
    name, tested = "unused columns", len(propensity.record.log.unused)
    if not tested:
        return Check(name, True, "The log has no other columns to test.")
    if not (names := propensity.derive(predicting)):
        return Check(name, True, f"None of the {tested} other columns predicts treatment.")
    return Check(
        name,
        False,
        f"Columns outside the state predict the action: {', '.join(names)}.",
        "Add those known before the decision to env.columns.state, since they may be confounders. "
        "If one names groups that were treated alike, such as clinics, make it "
        "env.columns.cluster. Only if one was recorded after the decision, list it in "
        "env.columns.ignore.",
    )


def predicting(propensity: Propensity) -> list[str]:
    """The columns outside the state that correct the forecast of treatment on held-out patients,
    strongest first."""
    record, found = propensity.record, {}
    unused, unit = record.log.unused, units_of(record.log)[record.log.episode]
    for column, levels in unused.items():
        error = record.taken - propensity.chances
        correction = _correction(levels, error, record.fold)
        gain = (correction * (2 * error - correction)).sum(axis=1) / max((error**2).mean(), 1e-12)
        skill = estimate(gain / error.shape[1], unit)
        if is_clear(skill, tests=len(unused)):
            found[column] = skill.mean
    return sorted(found, key=found.__getitem__, reverse=True)


def ignoring(names: list[str]) -> str:
    return f"'env.columns.ignore=[{','.join(names)}]'"


def check_follow_up(record: Record, randomised: bool) -> list[Check]:
    """Nothing can stand in for a short arm. A group that is short in every arm does no harm if the
    arms were randomised, or if it fares like the rest while it is followed."""
    spells, name = record.follow_up, "follow-up"
    if not spells.lost.any():
        return []
    if spells.is_pending:
        finding = "No patient has been followed to the end yet."
        return [Check(name, False, finding, "Run it again later, or ask about an earlier time.")]
    finding = f"{spells.lost.sum():,} of {len(spells.end):,} patients were lost."
    if causes := record.completed.loss_by:
        finding += f" That is predicted by {', '.join(causes[:_MOST_NAMED])}, and allowed for."
    if not record.unfollowed:
        return [Check(name, True, finding)]
    columns, who = record.space.columns, [each.who for each in record.unfollowed]
    is_harmless = all(
        isinstance(group, Condition)
        and (randomised or columns[group.column].name not in record.completed.outcome_by)
        for group in who
    )
    shortfall, advice = shortfalls(record.unfollowed, record.space, spells.aim)
    shortfall += " The others' later course stands in for theirs." * is_harmless
    return [Check(name, is_harmless, shortfall, advice)]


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
