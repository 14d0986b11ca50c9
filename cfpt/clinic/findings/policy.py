"""Findings on the policy: its rule, its design, its arms, and what more patients would show."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from cfpt.clinic.doubly_robust.held_out import SHARES, HeldOut, lead_of
from cfpt.clinic.doubly_robust.nuisances import Advice
from cfpt.clinic.doubly_robust.scores import risk_among
from cfpt.clinic.findings.schema import (
    ActionShares,
    Adoption,
    Arm,
    Design,
    Horizon,
    MorePatients,
    RuleInWords,
    RuleRow,
)
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.constant import sound_arms
from cfpt.clinic.learners.rule import imitation
from cfpt.clinic.policies.bans import described
from cfpt.clinic.policies.guideline import in_words
from cfpt.clinic.policies.rules import RulePolicy
from cfpt.data import Cohorts
from cfpt.data.claims import NO_GAIN
from cfpt.data.episodes import PerStep
from cfpt.data.splits import units_of
from cfpt.policies.restricted import restricted

_POWER = 0.8  # As trials are usually planned.
_ROUNDS = 10


def rule_in_words(candidate: Candidate, judgement: Judgement) -> RuleInWords:
    cohorts = candidate.cohorts
    space, log, policy = cohorts.space, cohorts.target, candidate.policy_on(cohorts)
    bans = described(space, log)
    if (rule := candidate.fit_on(cohorts).extras.rule) is not None:
        return RuleInWords(bans=bans, rows=_rows(rule, cohorts))
    rule = imitation(policy, cohorts)
    agreement = _common_chance(restricted(rule, space).along(log), candidate.saved).mean()
    rows = _rows(rule, cohorts)
    if agreement > 1 - 1e-6:
        return RuleInWords(bans=bans, rows=rows)
    if not (judgement.basis and judgement.is_trusted):
        return RuleInWords(bans=bans, rows=rows, agreement=agreement)
    judge, held_out = candidate.judge, judgement.held_out
    if held_out is candidate.saved:
        simple = judge.fixed(restricted(rule, space))
    else:
        pairs = zip(candidate.by_block, judge.blocks, strict=True)
        simple = judge.online([restricted(imitation(p, b.earlier), space) for p, b in pairs])
    cost = lead_of(held_out, simple).interval() if simple.basis else None
    return RuleInWords(bans=bans, rows=rows, agreement=agreement, gives_up=cost)


def _common_chance(chances: Advice, saved: HeldOut) -> PerStep:
    """That these chances and the saved policy pick the same action."""
    return np.einsum("sa,sa->s", chances, saved.advice)


def _rows(rule: RulePolicy, cohorts: Cohorts) -> list[RuleRow]:
    space, rows = cohorts.space, []
    for row, steps in zip(rule.rows, rule.steps_in(cohorts.target), strict=True):
        chances = {space.action_labels[a]: p for a, p in enumerate(row.chances.tolist()) if p}
        given = (f"{label} ({p:.0%})" if p < 1 else label for label, p in chances.items())
        rows.append(
            RuleRow(
                condition=in_words(row.group, space),
                then=" or ".join(given),
                steps=steps.sum(),
                as_advised=steps @ row.chances / steps.sum() if steps.any() else None,
            )
        )
    return rows


def design(cohorts: Cohorts, judgement: Judgement) -> Design:
    held_out = judgement.held_out
    space, log, spells, aim = cohorts.space, cohorts.target, held_out.follow_up, cohorts.aim
    return Design(
        episodes=len(log),
        steps=len(log.state),
        longest=log.lengths.max(),
        scored=held_out.covered.sum(),
        clusters=None if log.cluster is None else units_of(log).max() + 1,
        censored=spells.lost.sum(),
        early=len(spells.early.share),
        outcome=aim.in_words,
        lower_is_better=aim.lower_is_better,
        randomised=cohorts.randomised,
        logged_propensity=log.propensity is not None,
        hidden_states=held_out.has_hidden_states,
        columns=[column.name for column in space.columns],
        follow_up=Horizon(until=aim.until, pays_time=aim.measure == "time")
        if aim.is_timed
        else None,
        has_source=cohorts.has_source or bool(cohorts.summaries),
        basis=judgement.basis,
    )


def action_shares(cohorts: Cohorts, saved: HeldOut) -> ActionShares:
    """How often each action is given and advised, and how usual the advice is."""
    chance = _common_chance(saved.nuisances[0].propensity.chances, saved)
    taken = saved.nuisances[0].record.taken
    return ActionShares(
        actions=list(cohorts.space.action_labels),
        clinicians=taken.mean(axis=0, dtype=float),
        policy=saved.advice.mean(axis=0, dtype=float),
        chances=np.histogram(chance.clip(0, 1), 20, (0, 1))[0] / len(chance),
    )


def arms_of(cohorts: Cohorts) -> list[Arm]:
    """The intervals hold together (Bonferroni)."""
    arms = cohorts.derive(sound_arms)
    return [
        Arm(
            action=cohorts.space.action_labels[action],
            followed=arm.overlap().followed,
            gain=arm.gain("weights").interval(risk_among(len(arms))),
        )
        for action, arm in arms.items()
    ]


def adoption(judgement: Judgement) -> list[Adoption]:
    """For one decision it is a straight line, which says nothing more."""
    held_out = judgement.held_out
    if held_out.log.lengths.max() == 1 and judgement.basis:
        return []
    shares = [share for share in sorted(SHARES) if held_out.overlap(share).is_sound]
    points = [(share, held_out.gain("weights", share).interval(), "weights") for share in shares]
    points += [(1.0, judgement.gain, judgement.basis)] if judgement.basis else []
    return [Adoption(share=share, gain=gain, basis=basis) for share, gain, basis in points]


def more_patients(judgement: Judgement, saved: HeldOut) -> MorePatients | None:
    """The size at which a gain as large as the estimate is shown four times in five, and the chance
    once the estimate's own error is allowed for (assurance; O'Hagan, Stevens and Campbell 2005)."""
    if judgement.verdict != NO_GAIN or judgement.basis is None:
        return None
    held_out = judgement.held_out
    both = [each.gain(judgement.basis) for each in (held_out, saved)]
    # The verdict needs both intervals above 0, so the less precise one sets the size.
    gain, (_, error, freedom) = both[0].mean, max(both, key=lambda each: each.margin())
    if gain <= 0 or not error:
        return MorePatients(patients=None)
    times = 1.0
    for _ in range(_ROUNDS):  # The t test's degrees of freedom grow with the size.
        quantiles = stdtrit(freedom * max(times, 1), [1 - judgement.risk, _POWER])
        times = (quantiles.sum() * error / gain) ** 2
    return MorePatients(
        patients=int(np.ceil(times * len(held_out.log))),
        gain=gain,
        power=_POWER,
        chance=ndtr(ndtri(_POWER) / np.sqrt(1 + times)),
    )
