"""The question in one sentence, the plain answer to it, and why ours differs if it does."""

import numpy as np

from cfpt.clinic.doubly_robust.diagnostics import telling
from cfpt.clinic.doubly_robust.held_out import HeldOut
from cfpt.clinic.doubly_robust.scores import estimate
from cfpt.clinic.regressors.record import target_record
from cfpt.data import Cohorts
from cfpt.data.claims import Interval
from cfpt.data.follow_up import End
from cfpt.data.plain import PlainAnswer, PlainArm, plain_value
from cfpt.data.splits import units_of

_MOST_NAMED = 6


def question(cohorts: Cohorts) -> str:
    log, aim = cohorts.target, cohorts.aim
    spells, longest = log.followed(cohorts.space), log.lengths.max()
    *others, last = cohorts.space.action_labels
    actions = " or ".join(filter(None, (", ".join(others), last)))
    actions = actions if len(others) < _MOST_NAMED else f"{len(others) + 1} actions"
    outcome, visits = aim.in_words, np.diff(spells.bounds).max()
    if not aim.is_timed:
        how = "summed over" if aim.measure == "sum" else "at the end of"
        outcome += f" {how} up to {visits} steps" if visits > 1 else " after that decision"
    return (
        f"The question: for {len(log) + len(spells.early.share):,} patients, which choice of "
        f"{actions}, made {'once' if longest == 1 else f'up to {longest} times'}, gives the "
        f"{'lowest' if aim.lower_is_better else 'highest'} {outcome}?"
    )


def plain_answer(cohorts: Cohorts) -> PlainAnswer:
    """Get it through `cohorts.derive`."""
    log, aim = cohorts.target, cohorts.aim
    spells, first = log.followed(cohorts.space), log.action[log.bounds[:-1]]
    method = "Aalen-Johansen" if (spells.end == End.FREE).any() else "Kaplan-Meier"
    if not aim.is_timed:
        method = "mean of the known outcomes" if spells.lost.any() else "mean"
    short = [each.who for each in cohorts.derive(target_record).unfollowed]
    arms = [
        PlainArm(
            action=cohorts.space.action_labels[action],
            patients=len(own := np.flatnonzero(first == action)),
            lost=int(spells.lost[own].sum()),
            value=np.nan if action in short else aim.shown(plain_value(spells.take(own))),
        )
        for action in np.unique(first).tolist()
    ]
    return PlainAnswer(method, aim.shown(plain_value(spells)), arms)


def beside_ours(cohorts: Cohorts, saved: HeldOut, value: Interval | None) -> list[str]:
    """`value` is the saved policy's before any shrinking, if it can be believed."""
    plain, is_single = cohorts.derive(plain_answer), cohorts.target.lengths.max() == 1
    if saved.follow_up.is_pending:
        return []
    largest = sorted(plain.arms, key=lambda arm: -arm.patients)[:_MOST_NAMED]
    arms = ", ".join(
        f"{arm.action} "
        + ("unknown" if np.isnan(arm.value) else f"{arm.value:+.3f}")
        + f" ({arm.lost / arm.patients:.0%} lost)" * bool(arm.lost)
        for arm in plain.arms
        if arm in largest
    )
    text = (
        f"The plain estimate ({plain.method}) is {plain.all:+.3f} for everyone, and by "
        f"{'action' if is_single else 'first action'}: {arms}."
    )
    return [" ".join([text, *_reasons(cohorts, saved, value)])]


def _reasons(cohorts: Cohorts, saved: HeldOut, value: Interval | None) -> list[str]:
    """A gap counts as large if it is above our standard error."""
    plain, aim, log = cohorts.derive(plain_answer), cohorts.aim, cohorts.target
    nuisances, early, reasons = saved.nuisances[0], saved.follow_up.early, []
    record, practice = nuisances.record, estimate(nuisances.practice, units_of(log))

    def differs(ours: float, theirs: float, error: float) -> bool:
        return abs(aim.shown(ours) - theirs) > error + 1e-9

    causes = ", ".join([*nuisances.completed.loss_by[:_MOST_NAMED], "the action and the time"])
    for_loss = f"it allows for who was lost, by {causes}"
    if differs(early.overall(practice.mean), plain.all, practice.error):
        reasons.append(f"Ours for current practice differs because {for_loss}.")
    advised = np.flatnonzero(saved.advice.any(axis=0))
    if value is None or len(advised) > 1 or log.lengths.max() > 1:
        return reasons
    label, given = cohorts.space.action_labels[advised[0]], log.action == advised[0]
    theirs = next((arm.value for arm in plain.arms if arm.action == label), np.nan)
    if differs(value.mean, theirs, (value.high - value.low) / 4):
        followed = early.overall(nuisances.practice[given].mean())
        why = for_loss
        if abs(value.mean - followed) > abs(aim.shown(followed) - theirs) and record.names:
            columns = telling(given[:, None] - given.mean(), record.design, record.names)
            why = f"it allows for how those patients differ from the rest in {', '.join(columns)}"
        reasons.append(f"Ours for {label} differs because {why}.")
    return reasons
