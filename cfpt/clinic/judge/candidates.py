"""Bring a method before the judge."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cfpt.clinic.doubly_robust.held_out import HeldOut
from cfpt.clinic.doubly_robust.scores import RISK, risk_among
from cfpt.clinic.judge.judgement import Judge, blocks_to_judge, judge_of
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.borrower import Borrower
from cfpt.data import Cohorts
from cfpt.data.splits import blocks_as_folds, has_larger_source
from cfpt.methods.base import Method
from cfpt.methods.fitting import MethodFits, Split
from cfpt.policies.base import Policy

# In a conflict the sources' own advice is not scored, as it would hide what the target learned.
# The outcomes decided that, so it is a second look, and gets only this share of the risk.
_AFTER_A_CONFLICT = 0.25


def parts_to_judge(method: Method, cohorts: Cohorts) -> list[Cohorts]:
    """The parts of the logs that the method must be fitted on again."""
    blocks = [] if method.is_fixed else blocks_to_judge(cohorts)
    return [block.earlier for block in blocks]


@dataclass(frozen=True, eq=False)
class Candidate(MethodFits):
    """A method with the held-out scores that the judge asks for."""

    # A learner that it nearly equals, whose held-out scores it takes in place of its own.
    stand_in: "Candidate | None" = None

    @property
    def judge(self) -> Judge:
        return self.cohorts.derive(judge_of)

    def split(self, n_folds: int) -> Split:
        """The blocks that it was chosen on serve as folds, which saves fitting again."""
        if self.method.is_fixed or not n_folds == len(self.judge.blocks) > 0:
            return super().split(n_folds)
        steps = self.in_blocks.covered[self.cohorts.target.episode]
        return Split(*self.cohorts.derive(blocks_as_folds), steps, self.stand_in or self)

    @property
    def by_block(self) -> Sequence[Policy]:
        if self.stand_in:
            return self.stand_in.by_block
        return [self.policy_on(block.earlier) for block in self.judge.blocks]

    @cached_property
    def opening(self) -> Policy | None:
        """For the patients before the first block, whom only the sources can advise."""
        if not (self.judge.blocks and self._borrower) or self.has_conflict:
            return None
        return self._borrower.in_advance(self.cohorts, self.weights)

    @property
    def _borrower(self) -> Borrower | None:
        method = (self.stand_in or self).method
        return method if isinstance(method, Borrower) and has_larger_source(self.cohorts) else None

    @cached_property
    def has_conflict(self) -> bool:
        return bool(self._borrower and self._borrower.has_conflict(self.cohorts))

    @cached_property
    def in_blocks(self) -> HeldOut:
        return self.judge.online(self.by_block)

    @cached_property
    def online(self) -> HeldOut:
        return self.in_blocks.opened_by(self.opening) if self.opening else self.in_blocks

    @cached_property
    def saved(self) -> HeldOut:
        return self.judge.fixed(self.policy_on(self.cohorts))

    @property
    def held_out(self) -> HeldOut:
        return self.online if parts_to_judge(self.method, self.cohorts) else self.saved

    def risk(self, learners: int) -> float:
        """Of a false claim. A method's own policies share one, and so do the `learners`."""
        if self.method.is_fixed:
            return risk_among(self.fit_on(self.cohorts).extras.chosen_among)
        return RISK / learners * (_AFTER_A_CONFLICT if self.has_conflict else 1)

    def judgement(self, learners: int = 1) -> Judgement:
        extras = self.fit_on(self.cohorts).extras
        judge = self.judge.with_checks(extras.checks)
        return judge.judge(self.held_out, self.saved, self.risk(learners), extras.shrinkage)
