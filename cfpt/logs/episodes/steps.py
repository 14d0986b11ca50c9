"""From a log's rows to its episodes."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from cfpt.data import Dose, Episodes
from cfpt.errors import InputError
from cfpt.logs import limits
from cfpt.logs.cells import values
from cfpt.logs.columns.names import matching
from cfpt.logs.columns.roles import Findings
from cfpt.logs.episodes.clusters import read_clusters
from cfpt.logs.episodes.propensities import read_propensities
from cfpt.logs.features.profiles import measurements
from cfpt.logs.features.schemes import Scheme
from cfpt.logs.features.states import discrete_states, raw_states
from cfpt.logs.features.unused import unused_levels
from cfpt.logs.outcomes import endings
from cfpt.logs.outcomes.rewards import LoggedRewards, read_rewards
from cfpt.logs.outcomes.spells import spells_of, survival_rewards
from cfpt.logs.outcomes.survival import follow
from cfpt.logs.rows.timeline import Episodic, Timeline
from cfpt.logs.spans import Span


@dataclass(frozen=True)
class Steps:
    """A log's episodes, with states and actions numbered by their place in the lists here."""

    name: str
    episodes: Episodes
    ended: Episodic
    states: list[tuple[str, ...]]
    actions: list[str]
    columns: dict[str, list[str]]
    unused: list[str]
    findings: Findings
    until: Span | None


def with_rewards(timeline: Timeline) -> tuple[Timeline, LoggedRewards]:
    """A single decision with no outcome teaches nothing, and is left out."""
    if "event" in timeline.cells.roles:
        timeline, followed = follow(timeline)
        ended = followed.event | followed.reached
        return timeline, LoggedRewards(survival_rewards(timeline, followed), ended, followed)
    censored, findings = endings.censored(timeline), timeline.cells.findings
    rewards = read_rewards(timeline, censored)
    if rewards.has_outcome is None or (kept := rewards.has_outcome | censored).all():
        return timeline, rewards
    if not rewards.has_outcome.any():
        raise InputError(f"{timeline.cells.name} has no outcome at all. Check env.columns.reward.")
    if timeline.lengths.max() > 1:
        findings.warnings.append(f"{(~kept).sum():,} episodes have no outcome: read as cut off.")
        return timeline, rewards
    findings.ignored["rows with no outcome"] = int((~kept).sum())
    return timeline.only(kept), LoggedRewards(rewards.by_step[kept], rewards.has_outcome[kept])


def read_steps(timeline: Timeline, rewards: LoggedRewards, scheme: Scheme) -> Steps:
    cells, followed = timeline.cells, rewards.followed
    action, actions = _actions(timeline, scheme.doses)
    states = raw_states(timeline, scheme.readings) if scheme.readings else discrete_states(timeline)
    episodes = Episodes(
        states.state,
        action,
        rewards.by_step,
        states.next_state,
        timeline.bounds,
        ids=timeline.ids,
        readings=states.readings,
        final_readings=states.final_readings,
        unused=unused_levels(timeline),
        cluster=read_clusters(timeline),
        follow_up=followed and spells_of(timeline, followed, scheme.readings),
    )
    columns = {role: [column.name for column in group] for role, group in cells.roles.items()}
    is_grouped = scheme.doses is not None or any(
        matching(columns["action"], name) and len(set(new.values())) < len(new)
        for name, new in (cells.layout.relabel or {}).items()
    )
    return Steps(
        cells.name,
        replace(episodes, propensity=read_propensities(timeline, episodes, actions, is_grouped)),
        endings.find_endings(timeline, episodes, rewards.has_outcome),
        states.names,
        actions,
        columns,
        [column.name for column in cells.unused],
        cells.findings,
        followed.until if followed else None,
    )


def _actions(
    timeline: Timeline, doses: tuple[Dose, ...] | None
) -> tuple[Int[np.ndarray, " steps"], list[str]]:
    cells, parts = timeline.cells, []
    if doses and len(doses) != len(cells.roles["action"]):
        names = ",".join(dose.name for dose in doses)
        raise InputError(
            f"The source's actions are [{names}]. Give the same in env.columns.action."
        )
    for place, column in enumerate(cells.roles["action"]):
        if doses and (cuts := doses[place].cuts):
            amounts = measurements(column, cells, timeline.acting)
            codes = np.where(np.isnan(amounts), -1, np.searchsorted(cuts, amounts))
            part = values.Labels(codes, list(doses[place].labels))
        else:
            part = values.labels(column, cells.decimal)
        column.refuse(
            (part.codes < 0) & timeline.acting,
            f"the action is missing. Fill it in, as 'env.relabel={{{column.name}:{{NA:0}}}}' does.",
        )
        parts.append(part._replace(codes=part.codes[timeline.steps]))
    action = values.combine([part.codes for part in parts])
    rows = values.examples(action)
    fix = "Group similar actions with env.relabel, or doses with env.cuts."
    limits.check(cells.name, "actions", len(rows), fix)
    limits.check(cells.name, "rows times actions", len(action) * len(rows), "Use fewer of either.")
    return action, ["|".join(part.names[part.codes[row]] for part in parts) for row in rows]
