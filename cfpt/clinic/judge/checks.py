"""Checks that the record holds what drove treatment. Each failure is a fact about the log."""

import numpy as np

from cfpt.clinic.doubly_robust.diagnostics import FEWEST_CLUSTERS, is_clear, telling
from cfpt.clinic.doubly_robust.propensity import Propensity
from cfpt.clinic.doubly_robust.unused import predicting
from cfpt.clinic.reach import shortfalls
from cfpt.clinic.regressors.record import Record
from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Check
from cfpt.data.conditions import Condition
from cfpt.errors import InputError
from cfpt.evaluation.importance import effective_size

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
