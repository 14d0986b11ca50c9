"""A gain must survive each other way in which the log could reasonably be read."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy.special import chdtrc

from cfpt.clinic.doubly_robust.diagnostics import FALSE_ALARMS
from cfpt.clinic.doubly_robust.held_out import FEWEST_EFFECTIVE, Basis, HeldOut
from cfpt.clinic.doubly_robust.nuisances import Nuisances, nuisances_of
from cfpt.clinic.doubly_robust.propensity import SLIGHT, Propensity
from cfpt.clinic.doubly_robust.unrecorded import doubted
from cfpt.clinic.doubly_robust.unused import predicting
from cfpt.clinic.judge.checks import ignoring
from cfpt.clinic.regressors.hazards import PerSpell
from cfpt.clinic.regressors.loss import Completed, completed
from cfpt.clinic.regressors.record import Record
from cfpt.data.claims import Check
from cfpt.data.episodes import PerStep
from cfpt.data.follow_up import End

_MOST_COLUMNS = 5  # A budget of time.


class Look(NamedTuple):
    check: str
    condition: str  # Follows "if".
    advice: str
    losses: Completed | None = None
    chances: PerStep | None = None
    garbled: Bool[np.ndarray, " steps"] | None = None
    refitted: Nuisances | None = None


def looks_at(nuisances: Nuisances, randomised: bool) -> list[Look]:
    record = nuisances.record
    looks = [
        Look(
            "endings",
            doubt.reading,
            doubt.advice,
            completed(record.follow_up.read_as(doubt), record.predictors),
        )
        for doubt in record.follow_up.doubts
    ]
    # Outside a trial such a column fails a check outright. In one it is usually an effect.
    if randomised and record.log.propensity is None:
        looks += _by_strata(nuisances.propensity)
    if not randomised:
        looks += _without_doubted(nuisances)
    return looks + list(_by_causes_of_loss(record))


def second_looks(
    held_out: HeldOut, looks: Sequence[Look], basis: Basis, share: float, risk: float
) -> list[Check]:
    """One check of each name: the first that fails, or all that were passed."""
    checks: dict[str, Check] = {}
    for look in looks:
        other = [
            replace(
                each if each.has_hidden_states else look.refitted or each,
                other_losses=look.losses,
                other_chances=look.chances,
                other_garbled=look.garbled,
            )
            for each in held_out.nuisances
        ]
        gain = HeldOut(other, held_out.parts).gain(basis, share).interval(risk)
        earlier = checks.get(look.check, Check(look.check, True, ""))
        if earlier.passed and gain.low > 0:
            finding = f"{earlier.finding} The gain holds if {look.condition}."
            checks[look.check] = earlier._replace(finding=finding.strip())
        elif earlier.passed:
            finding = (
                f"No gain is shown if {look.condition}: it then lies between {gain.low:+.3g} and "
                f"{gain.high:+.3g}."
            )
            checks[look.check] = Check(look.check, False, finding, look.advice)
    return list(checks.values())


def _without_doubted(nuisances: Nuisances) -> Iterator[Look]:
    if not (found := nuisances.propensity.derive(doubted)):
        return
    named, refitted = " or ".join(found.names), None
    # Wrong values blur the models of the other patients too.
    if found.blanked > SLIGHT:
        refitted = replace(nuisances_of(found.cleared), prognosis=nuisances.prognosis)
    yield Look(
        "doubtful values",
        f"the {found.steps.sum():,} decisions whose {named} is missing, outlying or like a code "
        "are left out",
        f"The clinicians may have acted on what the log lost. Correct those values of {named}, or "
        "leave those patients out of the table.",
        garbled=found.cleared.log.garbled,
        refitted=refitted,
    )


def _by_strata(propensity: Propensity) -> Iterator[Look]:
    record = propensity.record
    for name in propensity.derive(predicting)[:_MOST_COLUMNS]:
        levels = record.log.unused[name]
        given, expected = (
            np.array([np.bincount(levels, column) for column in each.T])[record.log.action, levels]
            for each in (record.taken, propensity.chances)
        )
        yield Look(
            "randomisation",
            f"{name}, which predicts the arm, is adjusted for",
            f"If the odds of each arm depended on {name}, add it to env.columns.state and leave "
            f"out env.randomised. If it was recorded after randomisation, set {ignoring([name])}.",
            chances=propensity.of_taken * given / expected,
        )


def _by_causes_of_loss(record: Record) -> Iterator[Look]:
    """Columns outside the state that go with both being lost and the outcome. They are not simply
    used, since they may have been recorded later."""
    log, spells = record.log, record.follow_up
    if not (lost := spells.lost).any():
        return
    patient, leaves = spells.episode, spells.ending(End.LOST, End.CUT, End.UNRECORDED)
    finished, found = np.isin(spells.end, (End.COMPLETED, End.LASTED))[patient], []
    stratum = log.action[spells.step] * (spells.visit.max() + 1) + spells.visit
    columns = {name: levels[spells.step] for name, levels in log.unused.items()}
    # What stands beside an outcome was not known before it.
    is_beside = spells.ending(End.COMPLETED, End.LOST, End.UNRECORDED) & (spells.visit > 0)
    for name, levels in spells.unused.items():
        columns[name] = np.where(is_beside & (not spells.aim.is_timed), np.roll(levels, 1), levels)
    for name, levels in columns.items():
        # A level that nobody finishes in only restates how the record ended.
        is_closed = np.bincount(levels, finished) == 0
        if (np.bincount(levels)[is_closed] >= FEWEST_EFFECTIVE).any():
            continue
        chance = max(
            _chance_alone(leaves * 1.0, levels, stratum, leaves | ~leaves),
            _chance_alone(spells.returns[patient], levels, stratum, ~lost[patient]),
        )
        if chance < FALSE_ALARMS:
            found.append((chance, name))
    for _, name in sorted(found)[:_MOST_COLUMNS]:
        levels = columns[name]
        table = np.column_stack([levels, np.eye(levels.max() + 1, dtype="f4")[levels]])
        yield Look(
            "loss",
            f"{name}, which predicts both who is lost and the outcome, is adjusted for",
            f"If {name} was known before the patients were lost, add it to env.columns.state. If "
            f"not, set {ignoring([name])}.",
            completed(spells, record.predictors.with_columns(table, name)),
        )


def _chance_alone(
    values: PerSpell,
    levels: Int[np.ndarray, " spells"],
    arm: Int[np.ndarray, " spells"],
    among: Bool[np.ndarray, " spells"],
) -> float:
    """That the levels' means would differ so much within the arms, by an analysis of variance."""
    values, arm = values[among], np.unique_inverse(arm[among])[1]
    cell = np.unique_inverse(arm * (levels.max() + 1) + levels[among])[1]
    rest = values - (np.bincount(arm, values) / np.bincount(arm))[arm]
    freedom = cell.max(initial=0) - arm.max(initial=0)
    if not (freedom and rest.any()):
        return 1
    return chdtrc(freedom, (np.bincount(cell, rest) ** 2 / np.bincount(cell)).sum() / rest.var())
