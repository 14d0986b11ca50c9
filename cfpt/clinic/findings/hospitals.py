"""How two hospitals differ: in their patients, their practice, and their patients' response."""

import numpy as np
from jaxtyping import Int

from cfpt.clinic.doubly_robust.diagnostics import FEWEST_EPISODES
from cfpt.clinic.doubly_robust.scores import RISK, Estimate, estimate
from cfpt.clinic.findings.schema import Response
from cfpt.clinic.regressors.record import Record, record_of, target_record
from cfpt.data import Cohorts, Episodes
from cfpt.data.plain import plain_value
from cfpt.data.splits import own_source, units_of

_MOST_ROWS, _MOST_STEPS = 12, 50_000  # Budgets of space in the report, and of time.
_FEWEST_STEPS = 20  # Of an action, for a normal approximation.


def hospital_differences(cohorts: Cohorts) -> list[dict[str, str]]:
    """Sizes and returns, then the actions and admissions that differ most."""
    source, target, space = cohorts.source, cohorts.target, cohorts.space
    if not isinstance(source, Episodes) or not cohorts.has_source:
        return []
    logs = source, target
    followed = [log.followed(space) for log in logs]
    rows = [
        ("Episodes", *(f"{len(log):,}" for log in logs)),
        ("Steps per episode", *(f"{log.lengths.mean():.1f}" for log in logs)),
        (
            f"Plain {cohorts.aim.in_words}",
            *(f"{cohorts.aim.shown(plain_value(f)):+.3f}" for f in followed),
        ),
    ]
    if any(each.lost.any() for each in followed):
        rows.append(("Lost to follow-up", *(f"{each.lost.mean():.0%}" for each in followed)))
    shares = [np.bincount(log.action, minlength=space.n_actions) / len(log.action) for log in logs]
    widest = np.argsort(-np.abs(shares[0] - shares[1]), kind="stable")[
        : min(space.n_actions - 1, 3)
    ]
    rows += [
        (f"Steps with action {space.action_labels[action]}", *(f"{s[action]:.0%}" for s in shares))
        for action in widest
    ]
    gaps = []
    if space.readings and source.readings is not None and target.readings is not None:
        first = source.readings[source.bounds[:-1]], target.readings[target.bounds[:-1]]
        for column, reading in enumerate(space.readings):
            theirs, ours = (table[~np.isnan(table[:, column]), column] for table in first)
            if len(theirs) and len(ours) and reading.levels:
                name = f"Admitted with {reading.name}"
                gaps.append(_widest_gap(name, reading.levels, theirs.astype(int), ours.astype(int)))
            elif len(theirs) and len(ours):
                gaps.append(_measured_gap(f"Median {reading.name} on admission", theirs, ours))
    elif features := space.features:
        for name, levels, values in zip(
            features.names, features.levels, features.values.T, strict=True
        ):
            admitted = (values[log.first_states] for log in logs)
            gaps.append(_widest_gap(f"Admitted with {name}", levels, *admitted))
    else:
        admitted = (log.first_states for log in logs)
        gaps.append(_widest_gap("Admitted in state", space.state_labels, *admitted))
    rows += [row for gap, row in sorted(gaps, reverse=True)[: _MOST_ROWS - len(rows)] if gap > 0]
    return [dict(zip(("", "Source", "Target"), row, strict=True)) for row in rows]


Gap = tuple[float, tuple[str, str, str]]


def _widest_gap(name: str, levels: tuple[str, ...], *sides: Int[np.ndarray, " _"]) -> Gap:
    theirs, ours = (np.bincount(side, minlength=len(levels)) / len(side) for side in sides)
    level = np.abs(ours - theirs).argmax()
    row = f"{name} {levels[level]}", f"{theirs[level]:.0%}", f"{ours[level]:.0%}"
    return abs(ours[level] - theirs[level]), row


def _measured_gap(name: str, theirs: np.ndarray, ours: np.ndarray) -> Gap:
    middle = np.median(np.append(theirs, ours))
    gap = abs(np.mean(theirs <= middle) - np.mean(ours <= middle))
    return float(gap), (name, f"{np.median(theirs):.4g}", f"{np.median(ours):.4g}")


def response_differences(cohorts: Cohorts) -> list[Response]:
    """What one step of each action adds to the rest of the return, against the other actions and
    for like patients (Robinson 1988). The differences' intervals hold together."""
    source = cohorts.derive(own_source)
    if len(source) < FEWEST_EPISODES:
        return []
    if stride := len(source.state) // _MOST_STEPS:
        source = source.take(np.arange(0, len(source), stride + 1))
    records = record_of(cohorts.space, source, cohorts.seed), cohorts.derive(target_record)
    theirs, ours = map(_effects, records)
    shared = [action for action in ours if action in theirs]
    shared = shared[-1:] if cohorts.space.n_actions == 2 else shared[:_MOST_ROWS]
    rows = []
    for action in shared:
        lent, own = theirs[action], ours[action]
        gap = Estimate(own.mean - lent.mean, np.hypot(own.error, lent.error), min(own[2], lent[2]))
        rows.append(
            Response(
                action=cohorts.space.action_labels[action],
                source=lent.interval(),
                target=own.interval(),
                difference=gap.interval(RISK / len(shared)),
            )
        )
    return rows


def _effects(record: Record) -> dict[int, Estimate]:
    log, found = record.log, {}
    rest = record.to_go - record.to_go.mean() - record.prognosis.held_out
    for action in np.flatnonzero(
        (record.completed.observed > 0) @ record.taken >= _FEWEST_STEPS
    ).tolist():
        unusual = record.taken[:, action] - record.usual[:, action]
        if size := np.mean(unusual**2):
            slope = np.mean(unusual * rest) / size
            scores = slope + unusual * (rest - slope * unusual) / size
            found[action] = estimate(scores, units_of(log)[log.episode])
    return found
