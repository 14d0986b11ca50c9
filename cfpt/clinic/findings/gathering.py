"""Everything that is found of one judged policy."""

from cfpt.clinic.findings import policy
from cfpt.clinic.findings.hospitals import hospital_differences, response_differences
from cfpt.clinic.findings.schema import Borrowing, Findings, SourceEffect
from cfpt.clinic.findings.subgroups import subgroups
from cfpt.clinic.findings.survival import survival_curves
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.textbook import plain_answer
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.selection.expected import may_mislead
from cfpt.methods.registry import name_of


def findings(
    candidate: Candidate,
    judgement: Judgement,
    doubts: dict[str, str],
    transfer: SourceEffect | None,
    borrowing: Borrowing | None,
    is_chosen: bool,
    in_full: bool,
) -> Findings:
    """Gains are left out where the checks say that none can be believed. What takes further fits
    is left out unless `in_full`, since a sweep draws none of it."""
    cohorts, held_out = candidate.cohorts, judgement.held_out
    borrowed = candidate.fit_on(cohorts).info.get("borrowed")
    found = Findings(
        verdict=judgement.verdict,
        is_advised=_is_advised(judgement, borrowing, is_chosen),
        question=judgement.question,
        headline=judgement.headline,
        explanation=judgement.explanation,
        checks=judgement.checks,
        strengths=judgement.strengths,
        method=name_of(candidate.method),
        design=policy.design(cohorts, judgement),
        overlap=policy.action_shares(cohorts, candidate.saved),
        plain=cohorts.derive(plain_answer),
        hospitals=cohorts.derive(hospital_differences),
        doubts=doubts,
        borrowed=None if isinstance(borrowed, str) else borrowed,
        borrowing=borrowing,
        transfer=transfer,
    )
    if not in_full:
        return found
    further: dict[str, object] = {"advice": None}
    if not judgement.keeps_practice:
        further["advice"] = policy.rule_in_words(candidate, judgement)
    if judgement.is_trusted:
        further |= {
            "arms": [] if judgement.has_hidden_states else policy.arms_of(cohorts),
            "subgroups": None if judgement.keeps_practice else subgroups(held_out, judgement.basis),
            "adoption": policy.adoption(judgement),
            "more_patients": policy.more_patients(judgement, candidate.saved),
            "survival": survival_curves(held_out, judgement.basis),
            "responses": cohorts.derive(response_differences),
        }
    return found.model_copy(update=further)


def _is_advised(judgement: Judgement, borrowing: Borrowing | None, is_chosen: bool) -> bool:
    """`select` has weighed the evidence already. A policy that the user named is saved whatever it
    is worth, and is advice only if some estimate puts it above current practice."""
    if is_chosen:
        return not judgement.keeps_practice
    if may_mislead(judgement.checks):
        return False
    if borrowing and borrowing.expected:
        return borrowing.expected.mean > 0
    own = judgement.partial.gain if judgement.failed and judgement.partial else judgement.gain
    return own.mean > 0 and bool(judgement.partial or not judgement.failed)
