"""The candidates' gains on one split of the target, and the best of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfpt.clinic.doubly_robust.held_out import lead_of
from cfpt.clinic.judge.candidates import Candidate
from cfpt.clinic.judge.verdict import Judgement
from cfpt.clinic.learners.borrower import Borrower
from cfpt.clinic.learners.regression import Regression
from cfpt.clinic.selection.advising import is_favoured
from cfpt.clinic.selection.choice import TO_PERSONALISE, choice
from cfpt.clinic.selection.expected import expected_gains, simplest, with_one_test
from cfpt.data import Cohorts
from cfpt.data.claims import Interval
from cfpt.machine import side_by_side


@dataclass(frozen=True, eq=False)
class Comparison:
    candidates: dict[str, Candidate]
    table: pd.DataFrame
    best: str
    learners: int  # Those that share one risk of a false claim.
    may_advise: bool
    expected: Interval | None = None  # The best one's gain, if that is what it was chosen by.
    _judged: dict[str, Judgement] = field(default_factory=dict, init=False)

    @property
    def cohorts(self) -> Cohorts:
        return self.candidates[self.best].cohorts

    def judgement(self, name: str) -> Judgement:
        if name not in self._judged:
            self._judged[name] = self.candidates[name].judgement(self.learners)
        return self._judged[name]

    def favours(self, name: str) -> bool:
        candidate = self.candidates[name]
        expected = None if self.expected and _conflicts(candidate) else self.expected
        return is_favoured(candidate, self.judgement(name), expected)

    @cached_property
    def lead(self) -> float:
        """In standard errors, how far the best learner is past showing a gain. Once a fixed policy
        shows one, it is how far the learner is past beating that."""
        table = self.table.dropna(subset="bound").set_index("candidate")
        fixed = [name for name in table.index if self.candidates[name].method.is_fixed]
        learned = table.drop(fixed)
        leads = (learned["bound"] / learned["standard_error"]).tolist()
        if shown := [name for name in fixed if table["bound"][name] > 0]:
            rival = self.candidates[shown[0]].held_out
            over = (lead_of(self.candidates[name].held_out, rival) for name in learned.index)
            leads = [each.mean / (each.error or np.inf) - TO_PERSONALISE for each in over]
        return max(leads, default=-np.inf)


def compared(candidates: dict[str, Candidate], may_advise: bool) -> Comparison:
    is_trusted, expected = next(iter(candidates.values())).judge.is_trusted, None
    if gains := expected_gains(candidates):
        best = simplest(candidates, gains)
        candidates[best], expected = with_one_test(candidates, best), gains[best]
        learners = max(sum(isinstance(e.method, Regression) for e in candidates.values()), 1)
        means = pd.DataFrame(
            {"candidate": list(gains), "expected_gain": [each.mean for each in gains.values()]}
        )
        table = means.merge(_table({best: candidates[best]}, learners), how="left")
    else:
        _fit_side_by_side(candidates)
        learners = max(sum(not each.method.is_fixed for each in candidates.values()), 1)
        table = _table(candidates, learners)
        best = choice(candidates, table.set_index("candidate")) if is_trusted else table.iat[0, 0]
    if not is_trusted:
        table["bound"] = np.nan
    return Comparison(candidates, table, str(best), learners, may_advise, expected)


def _conflicts(candidate: Candidate) -> bool:
    method = candidate.method
    return isinstance(method, Borrower) and method.has_conflict(candidate.cohorts)


def _fit_side_by_side(candidates: dict[str, Candidate]) -> None:
    """A thread per block, since candidates share what they derive from one."""
    learners = [each for each in candidates.values() if not each.method.is_fixed]
    blocks = learners[0].judge.blocks if learners else []
    side_by_side(lambda block: [each.fit_on(block.earlier) for each in learners], blocks)


def _table(candidates: dict[str, Candidate], learners: int) -> pd.DataFrame:
    def row(name: str) -> dict[str, Any]:
        held_out, risk = candidates[name].held_out, candidates[name].risk(learners)
        gain = held_out.gain(held_out.best_guess)
        return {
            "candidate": name,
            "gain": gain.mean,
            "standard_error": gain.error,
            "bound": gain.interval(risk).low if held_out.basis else np.nan,
            "unsupported": max(1 - held_out.overlap().mean, 0),
            "rests_on": held_out.basis or "",
        }

    return pd.DataFrame(map(row, candidates))
