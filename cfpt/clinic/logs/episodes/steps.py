"""From a log's rows to its episodes."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int, Shaped

from cfpt.clinic.logs.cells import values
from cfpt.clinic.logs.columns.names import matching
from cfpt.clinic.logs.columns.roles import Findings
from cfpt.clinic.logs.episodes.clusters import read_clusters
from cfpt.clinic.logs.episodes.propensities import read_propensities
from cfpt.clinic.logs.features.profiles import Profile, measurements
from cfpt.clinic.logs.features.schemes import Scheme
from cfpt.clinic.logs.features.states import discrete_states, raw_states
from cfpt.clinic.logs.features.unused import unused_levels
from cfpt.clinic.logs.outcomes.endings import with_endings
from cfpt.clinic.logs.outcomes.visits import Followed, spells_of
from cfpt.clinic.logs.rows.timeline import Episodic, Timeline
from cfpt.data import UNKNOWN, Dose, Episodes, limits
from cfpt.data.follow_up import End, FollowUp
from cfpt.errors import InputError

_FEWEST_DOSES = 10  # To say what is usual.


@dataclass(frozen=True)
class Steps:
    """A log's episodes, with states and actions numbered by their place in the lists here."""

    name: str
    episodes: Episodes
    spells: FollowUp
    states: list[tuple[str, ...]]
    actions: list[str]
    columns: dict[str, list[str]]
    unused: list[str]
    findings: Findings
    may_wait: bool
    usual_doses: tuple[float, ...]  # For each column, the median above 0; or 0 for labels.

    @property
    def ended(self) -> Episodic:
        return self.spells.end < End.LASTED


def read_steps(timeline: Timeline, followed: Followed, scheme: Scheme) -> Steps:
    """`timeline` holds the decisions among the followed visits."""
    cells = timeline.cells
    action, actions = _actions(timeline, scheme.doses)
    states = raw_states(timeline, scheme.readings) if scheme.readings else discrete_states(timeline)
    episodes = Episodes(
        states.state,
        action,
        followed.spells.reward,
        states.next_state,
        timeline.bounds,
        ids=timeline.ids,
        readings=states.readings,
        final_readings=states.final_readings,
        unused=unused_levels(timeline),
        cluster=read_clusters(timeline, action),
        site=_sites(timeline),
        garbled=None if cells.layout.randomised else states.garbled,
    )
    if not followed.spells.aim.is_timed:
        by_visit = episodes if followed.decides.all() else _without_states(followed)
        followed = followed._replace(spells=with_endings(followed, by_visit))
    spells, next_state = spells_of(followed, scheme.readings), states.next_state.copy()
    if not followed.decides.all():  # The one decision's outcome is known once all visits are over.
        spells = replace(spells, end=np.where(spells.end == End.LASTED, End.COMPLETED, spells.end))
    is_unseen = spells.lost & ((spells.end != End.CUT) | (not followed.decides.all()))
    next_state[timeline.last[is_unseen | spells.aim.is_timed]] = UNKNOWN
    episodes = replace(
        episodes,
        reward=np.bincount(spells.step, spells.reward),
        next_state=next_state,
        follow_up=spells,
    )
    roles = ((role, group) for role, group in cells.roles.items() if not role.startswith("("))
    columns = {role: [column.name for column in group] for role, group in roles}
    is_grouped = scheme.doses is not None or any(
        matching(columns["action"], name) and len(set(new.values())) < len(new)
        for name, new in (cells.layout.relabel or {}).items()
    )
    return Steps(
        cells.name,
        replace(episodes, propensity=read_propensities(timeline, episodes, actions, is_grouped)),
        spells,
        states.names,
        actions,
        columns,
        [column.name for column in cells.unused if not cells.layout.window],
        cells.findings,
        cells.may_wait,
        tuple(_usual_dose(timeline, *each) for each in enumerate(scheme.doses or ())),
    )


def _usual_dose(timeline: Timeline, place: int, dose: Dose) -> float:
    if not dose.cuts:
        return 0
    amounts = Profile([timeline], "action", place).numbers
    given = amounts[np.isfinite(amounts) & (amounts > 0)]
    return float(np.median(given)) if len(given) >= _FEWEST_DOSES else 0


def _sites(timeline: Timeline) -> Shaped[np.ndarray, " episodes"] | None:
    cells = timeline.cells
    if cells.site == "target" or "site" not in cells.roles:
        return None
    codes, names = values.labels(cells.roles["site"][0], cells.decimal)
    return np.array(names, object)[codes[timeline.steps[timeline.bounds[:-1]]]]


def _without_states(followed: Followed) -> Episodes:
    spells, none = followed.spells, np.zeros(len(followed.decides), int)
    return Episodes(none, none, spells.reward, none, spells.bounds, readings=none[:, None] * 0.0)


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
