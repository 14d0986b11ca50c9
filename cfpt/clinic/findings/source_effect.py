"""Did the source help? The target alone, the source alone and both, on the same patients."""

from typing import Any

from cfpt.clinic.doubly_robust.held_out import Basis, HeldOut, common_share, lead_of
from cfpt.clinic.findings.schema import SourceEffect
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.judgement import judge_of
from cfpt.clinic.learners.borrower import Borrower
from cfpt.data import Cohorts, Episodes
from cfpt.data.splits import own_source, source_as_target, without_source
from cfpt.errors import InputError
from cfpt.methods.base import Method, Weights
from cfpt.methods.fitting import MethodFits, as_seen
from cfpt.methods.planners import PolicyIteration


def source_effect(candidate: Candidate) -> SourceEffect | None:
    """None where there is no source, nothing was learned, or no estimate can be believed."""
    candidate = candidate.stand_in or candidate
    cohorts, judge, method = candidate.cohorts, candidate.judge, candidate.method
    if not ((cohorts.has_source or cohorts.summaries) and judge.is_trusted and method.learns):
        return None
    # The paper's methods are nothing without a source, and their own baselines stand in.
    if not _can_run(method, judge.blocks[0].earlier.derive(without_source)):
        method = PolicyIteration(data="target", **_planning(method))
    weights = Weights(**candidate.weights.used_by(method))
    alike = method, weights, candidate.is_certain
    alone = cohorts.derive(_target_alone, *alike)
    basis, share = _common_basis([alone, candidate.in_blocks])
    if basis is None:
        return SourceEffect(share=None)
    three = {"target": alone, "both": candidate.in_blocks}
    source_alone = cohorts.derive(_source_alone, *alike)
    if source_alone and _bears(source_alone, basis, share):
        three = {"target": alone, "source": source_alone} | three
    return SourceEffect(
        share=share,
        basis=basis,
        method="scratch and blind" if method is not candidate.method else None,
        gains={name: each.gain(basis, share).interval() for name, each in three.items()},
        leads={
            name: lead_of(candidate.in_blocks, each, basis, share).interval()
            for name, each in three.items()
            if name != "both"
        },
    )


def transfer_columns(found: SourceEffect | None) -> dict[str, float]:
    """What the source added to the target alone, if the advice is always followed."""
    if not found or found.share != 1:
        return {}
    names = ("transfer_gain", "transfer_low", "transfer_high")
    return dict(zip(names, found.leads["target"], strict=True))


def _bears(held_out: HeldOut, basis: Basis, share: float) -> bool:
    return held_out.model.passed if basis == "model" else held_out.overlap(share).is_sound


def _common_basis(compared: list[HeldOut]) -> tuple[Basis | None, float]:
    if all(each.basis == "weights" for each in compared):
        return "weights", 1
    if all(each.basis and each.model.passed for each in compared):
        return "model", 1
    share = common_share(compared)
    return "weights" if share else None, share or 0


def _planning(method: Method) -> dict[str, Any]:
    return {name: value for name, value in method if name == "planning"}


def _can_run(method: Method, cohorts: Cohorts) -> bool:
    try:
        method.check(as_seen(method, cohorts))
    except InputError:
        return False
    return True


def _target_alone(cohorts: Cohorts, method: Method, weights: Weights, is_certain: bool) -> HeldOut:
    judge, fits = cohorts.derive(judge_of), MethodFits(method, weights, cohorts, is_certain)
    return judge.online([fits.policy_on(b.earlier.derive(without_source)) for b in judge.blocks])


def _source_alone(
    cohorts: Cohorts, method: Method, weights: Weights, is_certain: bool
) -> HeldOut | None:
    judge = cohorts.derive(judge_of)
    if isinstance(method, Borrower) and (policy := method.in_advance(cohorts, weights)):
        return judge.online([policy] * len(judge.blocks))
    if not isinstance(cohorts.source, Episodes):
        method, part = PolicyIteration(data="source", **_planning(method)), cohorts
    elif len(cohorts.derive(own_source)):
        part = cohorts.derive(source_as_target)
    else:
        return None
    policy = MethodFits(method, weights, cohorts, is_certain).policy_on(part)
    return judge.online([policy] * len(judge.blocks))
