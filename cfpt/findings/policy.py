"""What the report says of a judged policy, as plain data."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from cfpt.data import Cohorts
from cfpt.data.splits import units_of
from cfpt.doubly_robust.held_out import SHARES, HeldOut, lead_of
from cfpt.doubly_robust.nuisances import Advice
from cfpt.doubly_robust.scores import PerStep, risk_among
from cfpt.findings.hospitals import hospital_differences, response_differences
from cfpt.findings.subgroups import subgroups
from cfpt.findings.survival import survival_curves
from cfpt.judge.candidates import MethodFits
from cfpt.judge.textbook import plain_answer
from cfpt.judge.verdict import NO_GAIN, Judgement
from cfpt.methods.constant import sound_arms
from cfpt.methods.rule import imitation
from cfpt.policies.bans import described
from cfpt.policies.guideline import in_words
from cfpt.policies.restricted import restricted
from cfpt.policies.rules import RulePolicy

_POWER = 0.8  # As trials are usually planned.


def findings(candidate: MethodFits, judgement: Judgement, in_full: bool) -> dict[str, Any]:
    """Gains are left out where the checks say that none can be believed. What takes further fits
    is left out unless `in_full`, since a sweep draws none of it."""
    cohorts, held_out = candidate.cohorts, judgement.held_out
    found: dict[str, Any] = {
        "design": _design(cohorts, held_out) | {"basis": judgement.basis},
        "overlap": _overlap(cohorts, candidate.saved),
        "plain": cohorts.derive(plain_answer),
        "hospitals": cohorts.derive(hospital_differences),
    }
    if in_full:
        found["advice"] = _advice(candidate, judgement)
    if not (in_full and judgement.is_trusted):
        return found
    return found | {
        "arms": [] if judgement.has_hidden_states else _arms(cohorts),
        "subgroups": subgroups(held_out, judgement.basis),
        "adoption": _adoption(judgement),
        "more_patients": more_patients(judgement),
        "survival": survival_curves(held_out, judgement.basis),
        "responses": cohorts.derive(response_differences),
    }


def _advice(candidate: MethodFits, judgement: Judgement) -> dict[str, Any]:
    cohorts = candidate.cohorts
    space, log, policy = cohorts.space, cohorts.target, candidate.policy_on(cohorts)
    found: dict[str, Any] = {"bans": described(space, log)}
    if (rule := candidate.fit_on(cohorts).extras.rule) is not None:
        return found | {"rows": _rows(rule, cohorts)}
    rule = imitation(policy, cohorts)
    agreement = _common_chance(restricted(rule, space).along(log), candidate.saved).mean()
    found["rows"] = _rows(rule, cohorts)
    if agreement > 1 - 1e-6:
        return found
    found["agreement"] = agreement
    if judgement.basis and judgement.is_trusted:
        judge, held_out = candidate.judge, judgement.held_out
        if held_out is candidate.saved:
            simple = judge.fixed(restricted(rule, space))
        else:
            pairs = zip(candidate.by_block, judge.blocks, strict=True)
            simple = judge.online([restricted(imitation(p, b.earlier), space) for p, b in pairs])
        found["gives_up"] = lead_of(held_out, simple).interval() if simple.basis else None
    return found


def _common_chance(chances: Advice, saved: HeldOut) -> PerStep:
    """That these chances and the saved policy pick the same action."""
    return np.einsum("sa,sa->s", chances, saved.advice)


def _rows(rule: RulePolicy, cohorts: Cohorts) -> list[dict[str, Any]]:
    space, rows = cohorts.space, []
    for row, steps in zip(rule.rows, rule.steps_in(cohorts.target), strict=True):
        chances = {space.action_labels[a]: p for a, p in enumerate(row.chances.tolist()) if p}
        given = (f"{label} ({p:.0%})" if p < 1 else label for label, p in chances.items())
        rows.append(
            {
                "if": in_words(row.group, space),
                "then": " or ".join(given),
                "steps": steps.sum(),
                "as_advised": steps @ row.chances / steps.sum() if steps.any() else None,
            }
        )
    return rows


def _design(cohorts: Cohorts, held_out: HeldOut) -> dict[str, Any]:
    space, log, spells, aim = cohorts.space, cohorts.target, held_out.follow_up, cohorts.aim
    return {
        "episodes": len(log),
        "steps": len(log.state),
        "longest": log.lengths.max(),
        "scored": held_out.covered.sum(),
        "clusters": None if log.cluster is None else units_of(log).max() + 1,
        "censored": spells.lost.sum(),
        "early": len(spells.early.share),
        "outcome": aim.in_words,
        "lower_is_better": aim.lower_is_better,
        "randomised": cohorts.randomised,
        "logged_propensity": log.propensity is not None,
        "hidden_states": held_out.has_hidden_states,
        "columns": [column.name for column in space.columns],
        "follow_up": {"until": aim.until, "pays_time": aim.measure == "time"}
        if aim.is_timed
        else None,
        "has_source": cohorts.has_source or bool(cohorts.summaries),
    }


def _overlap(cohorts: Cohorts, saved: HeldOut) -> dict[str, Any]:
    """How often each action is given and advised, and how usual the advice is."""
    chance = _common_chance(saved.nuisances[0].propensity.chances, saved)
    taken = saved.nuisances[0].record.taken
    return {
        "actions": list(cohorts.space.action_labels),
        "clinicians": taken.mean(axis=0, dtype=float),
        "policy": saved.advice.mean(axis=0, dtype=float),
        "chances": np.histogram(chance.clip(0, 1), 20, (0, 1))[0] / len(chance),
    }


def _arms(cohorts: Cohorts) -> list[dict[str, Any]]:
    """The intervals hold together (Bonferroni)."""
    arms = cohorts.derive(sound_arms)
    return [
        {
            "action": cohorts.space.action_labels[action],
            "followed": arm.overlap().followed,
            "gain": arm.gain("weights").interval(risk_among(len(arms))),
        }
        for action, arm in arms.items()
    ]


def _adoption(judgement: Judgement) -> list[dict[str, Any]]:
    """For one decision it is a straight line, which says nothing more."""
    held_out = judgement.held_out
    if held_out.log.lengths.max() == 1 and judgement.basis:
        return []
    shares = [share for share in sorted(SHARES) if held_out.overlap(share).is_sound]
    points = [(share, held_out.gain("weights", share).interval(), "weights") for share in shares]
    points += [(1.0, judgement.gain, judgement.basis)] if judgement.basis else []
    return [dict(zip(("share", "gain", "basis"), point, strict=True)) for point in points]


def more_patients(judgement: Judgement) -> dict[str, Any] | None:
    """The size at which a gain as large as the estimate is shown four times in five, and the chance
    once the estimate's own error is allowed for (assurance; O'Hagan, Stevens and Campbell 2005)."""
    if judgement.verdict != NO_GAIN or judgement.basis is None:
        return None
    held_out = judgement.held_out
    gain, error, _ = held_out.gain(judgement.basis)
    if gain <= 0 or not error:
        return {"patients": None}
    z = -ndtri(judgement.risk)
    times = ((z + ndtri(_POWER)) * error / gain) ** 2
    return {
        "patients": int(np.ceil(times * len(held_out.log))),
        "gain": gain,
        "power": _POWER,
        "chance": ndtr(ndtri(_POWER) / np.sqrt(1 + times)),
    }
