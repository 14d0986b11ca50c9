"""One estimate and one verdict for any policy. docs/clinic/trust.md explains the method."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cfpt.clinic.doubly_robust.adjustment import on_history
from cfpt.clinic.doubly_robust.diagnostics import FEWEST_CLUSTERS, check_size
from cfpt.clinic.doubly_robust.held_out import Basis, HeldOut, fixed
from cfpt.clinic.doubly_robust.nuisances import Advised, Nuisances, target_nuisances
from cfpt.clinic.doubly_robust.scores import RISK, Estimate
from cfpt.clinic.doubly_robust.unused import check_unused
from cfpt.clinic.judge.checks import (
    check_clusters,
    check_follow_up,
    check_randomisation,
    refuse_unless_random,
)
from cfpt.clinic.judge.second_looks import Look, looks_at, second_looks
from cfpt.clinic.judge.sensitivity import gamma_that_costs, strengths
from cfpt.clinic.judge.textbook import beside_ours, question
from cfpt.clinic.judge.verdict import Judgement, Partial
from cfpt.data import Cohorts
from cfpt.data.claims import Check, Interval
from cfpt.data.splits import Block, blocks_of
from cfpt.policies.base import Policy

_log = logging.getLogger("cfpt")


@dataclass(frozen=True, eq=False)
class Judge:
    """Get it through `cohorts.derive(judge_of)`, so that all methods share one."""

    cohorts: Cohorts
    nuisances: Sequence[Nuisances]
    checks: list[Check]  # Those that hold or fail whatever the policy.

    @property
    def has_hidden_states(self) -> bool:
        return self.nuisances[0].has_hidden_states

    @property
    def is_trusted(self) -> bool:
        return all(check.passed for check in self.checks)

    def with_checks(self, more: Sequence[Check]) -> "Judge":
        """A method's own, which the verdict then depends on like the others."""
        return replace(self, checks=[*self.checks, *more])

    @property
    def blocks(self) -> list[Block]:
        return blocks_to_judge(self.cohorts)

    def fixed(self, policy: Policy) -> HeldOut:
        return fixed(self.nuisances, policy)

    def online(self, by_block: Sequence[Policy]) -> HeldOut:
        """`by_block` holds the policy learned before each of `blocks`."""
        scored: dict[Policy, np.ndarray] = {}
        for policy, block in zip(by_block, self.blocks, strict=True):
            scored[policy] = block.episodes | scored.get(policy, False)
        parts = [Advised(policy, self.cohorts.target, own) for policy, own in scored.items()]
        return HeldOut(self.nuisances, parts)

    def judge(
        self, held_out: HeldOut, saved: HeldOut, risk: float = RISK, shrinkage: float = 0
    ) -> Judgement:
        """`saved` is the policy itself on everyone, and `held_out` is too if it saw nobody.

        The held-out policies learned from less, and the saved one is flattered by patients that it
        saw, so its value lies between. The interval spans both, and the estimate is the held-out
        one. The best of several policies is partly luck, so its lower end takes a smaller `risk`.
        """
        basis = _basis_of(held_out, saved)
        checks = [*self.checks, *_overlap_checks(held_out, saved, basis)]
        early = held_out.follow_up.early
        practice = early.overall(np.mean([each.practice for each in self.nuisances]))
        used, both = basis or held_out.best_guess, list(dict.fromkeys([held_out, saved]))
        gain = _spanning([each.gain(used) for each in both], risk)
        values = [each.value(used, risk) for each in both]
        value = Interval(values[0].mean, min(v.low for v in values), max(v.high for v in values))
        # The winner's curse, though never so much that an estimate leaves its own interval.
        optimism = min(shrinkage * max(gain.mean, 0), gain.mean - gain.low, value.mean - value.low)
        value, gain = (each._replace(mean=each.mean - optimism) for each in (value, gain))
        partial = None
        if self.is_trusted and basis != "weights" and (share := held_out.partial_share):
            partial = Partial(share, _spanning([e.gain("weights", share) for e in both], risk))
        if self.is_trusted and basis and gain.low > 0:
            checks = _merged(
                checks, second_looks(held_out, self.cohorts.derive(_looks), basis, 1, risk)
            )
        elif partial and partial.gain.low > 0:
            found = second_looks(
                held_out, self.cohorts.derive(_looks), "weights", partial.share, risk
            )
            checks = _merged(checks, found)
        if any(not check.passed and check.name != "overlap" for check in checks):
            partial = None
        is_believed = all(check.passed for check in checks)
        if held_out.follow_up.is_pending:
            value = gain = Interval(np.nan, np.nan, np.nan)
            practice = np.nan
        elif not is_believed:
            # Nothing narrows it down, so the interval is the range of the logged returns.
            value = Interval(value.mean, -np.inf, np.inf)
            value = _possible(value, practice, held_out, is_bounded=True)
            gain = Interval(*(end - practice for end in value))
        gamma = np.nan
        if gain.low > 0 and not self.cohorts.randomised:
            chance, patients = self.nuisances[0].propensity.of_taken, held_out.covered.sum()
            loss = gain.low / early.rest
            gamma = gamma_that_costs(held_out.scored(used)[0], chance, patients, loss)
        return Judgement(
            aim=self.cohorts.aim,
            question=question(self.cohorts),
            plain=beside_ours(self.cohorts, saved, saved.value(used) if is_believed else None),
            cautions=[str(each) for each in self.cohorts.cautions if not each.is_fatal],
            value=_possible(value, practice, held_out),
            practice=practice,
            gain=gain,
            gamma=gamma,
            checks=checks,
            strengths={} if self.cohorts.randomised else self.cohorts.derive(strengths),
            basis=basis,
            randomised=self.cohorts.randomised,
            partial=partial,
            held_out=held_out,
            risk=risk,
            optimism=optimism,
        )


def _looks(cohorts: Cohorts) -> list[Look]:
    return looks_at(cohorts.derive(target_nuisances), cohorts.randomised)


def _merged(checks: list[Check], later: list[Check]) -> list[Check]:
    """A later check replaces one of its name."""
    return list({check.name: check for check in (*checks, *later)}.values())


def _possible(
    interval: Interval, practice: float, held_out: HeldOut, is_bounded: bool = False
) -> Interval:
    """If only last steps pay, no policy can earn more or less than they do."""
    if not is_bounded and np.delete(held_out.log.reward, held_out.log.last_steps).any():
        return interval
    ends = np.append(held_out.known_returns, practice)
    return Interval(*np.clip(interval, ends.min(), ends.max()).tolist())


def _basis_of(held_out: HeldOut, saved: HeldOut) -> Basis | None:
    """The saved policy must stay near the data too."""
    if held_out.basis == "weights" and not saved.overlap().is_sound:
        return "model" if saved.basis == "model" and held_out.model.passed else None
    return held_out.basis


def _spanning(estimates: Sequence[Estimate], risk: float) -> Interval:
    low = min(each.mean - each.margin(risk) for each in estimates)
    return Interval(estimates[0].mean, low, max(each.mean + each.margin() for each in estimates))


def _overlap_checks(held_out: HeldOut, saved: HeldOut, basis: Basis | None) -> list[Check]:
    overlap = held_out.overlap()
    overlap = saved.overlap() if overlap.is_sound and basis != "weights" else overlap
    finding = (
        f"{overlap.followed:,} of {overlap.patients:,} patients scored were treated as the policy "
        "advises throughout."
    )
    if overlap.is_usable:
        finding += (
            f" They count as {overlap.effective:,.0f}, and their weights average "
            f"{overlap.mean:.2f} where 1 is expected."
        )
    if np.isfinite(overlap.clusters):
        finding += f" Their clusters count as {overlap.clusters:.1f}."
    if basis:
        return [Check("overlap", True, finding), *([held_out.model] if basis == "model" else [])]
    if held_out.nuisances[0].record.goes_on.any() and not held_out.model.passed:
        finding += f" {held_out.model.finding}"
    advice = "Judging it in full needs more patients, fewer decisions or fewer distinct actions."
    if overlap.followed and overlap.clusters <= FEWEST_CLUSTERS:
        advice = "One cluster is one observation, so more clusters must have had the advice."
    return [Check("overlap", False, finding, advice)]


def blocks_to_judge(cohorts: Cohorts) -> list[Block]:
    """A log too small to judge on is not split."""
    return cohorts.derive(blocks_of) if check_size(cohorts.target).passed else []


def check_design(cohorts: Cohorts) -> None:
    """Raises `InputError` if the log contradicts `randomised`. Call it through `derive`."""
    if cohorts.randomised and check_size(cohorts.target).passed:
        refuse_unless_random(cohorts, cohorts.derive(target_nuisances).propensity)


def judge_of(cohorts: Cohorts) -> Judge:
    nuisances, size = cohorts.derive(target_nuisances), check_size(cohorts.target)
    if not size.passed:
        return Judge(cohorts, [nuisances], [size])
    checks = [
        size,
        *check_clusters(cohorts.target),
        *check_follow_up(nuisances.record, cohorts.randomised),
    ]
    checks += [Check(c.name, False, c.finding, c.advice) for c in cohorts.cautions if c.is_fatal]
    if cohorts.randomised:
        cohorts.derive(check_design)
        return Judge(cohorts, [nuisances], [*checks, check_randomisation(nuisances.propensity)])
    _log.info("checking the assumptions")
    history, imputed = cohorts.derive(on_history)
    checks += [history, check_unused(nuisances.propensity)]
    return Judge(cohorts, imputed or [nuisances], checks)
