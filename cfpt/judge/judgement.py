"""One estimate and one verdict for any policy. docs/trust.md explains the method."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cfpt.data import Cohorts
from cfpt.data.splits import halves_of
from cfpt.judge.appraiser import Appraiser, appraiser_of
from cfpt.judge.checks import Check, check_assumptions, check_overlap, check_size
from cfpt.judge.held_out import held_parts, trust_in_guesses
from cfpt.judge.luck import luck_of
from cfpt.judge.sensitivity import gamma_that_costs, strength, worst_value
from cfpt.judge.valuation import Valuation
from cfpt.judge.verdict import Interval, Judgement
from cfpt.judge.witnesses import state_columns
from cfpt.policies.base import Policy
from cfpt.randomness import stream
from cfpt.threads import side_by_side

_log = logging.getLogger("cfpt")
_Z = float(ndtri(0.975))
_RISK = 0.05  # Of claiming a gain for any of several candidates, when none has one.
_TARGET_SAY = 0.7  # Standard errors around the target's own estimate that an interval takes in.
ALLOWED_GAMMA = 10.0  # Once a check has shown a hidden factor, intervals allow for one this strong.


class HeldOut(NamedTuple):
    """A method's gain over practice, each half's policy being judged by the other half."""

    gain: float
    error: float
    downside: float  # What it loses if every unseen step ends in the worst way.
    unsupported: float


@dataclass(frozen=True, eq=False)
class Judge:
    """Get it through `cohorts.derive(judge_of)`, so that all methods share one."""

    cohorts: Cohorts
    whole: Appraiser
    halves: tuple[Appraiser, ...]
    checks: list[Check]

    def held_out(self, by_half: Sequence[Policy]) -> HeldOut:
        """`by_half` holds the method's policy from each of `halves_of`."""
        parts = []
        for policy, other in zip(by_half, self.halves[::-1], strict=True):
            valued = other.valued(policy)
            gain, variance = (
                valued.value - other.practice.value,
                other.variance(valued, other.practice),
            )
            parts.append((gain, variance, valued.limits[0], valued.unsupported))
        gain, variance, downside, unsupported = np.mean(parts, axis=0).tolist()
        return HeldOut(gain, (variance / 2) ** 0.5, downside, unsupported)

    def judge(self, policy: Policy, by_half: Sequence[Policy], candidates: int = 1) -> Judgement:
        whole, shares = self.whole, self.whole.shares(policy)
        pooled, alone = (Valuation.of(each, shares) for each in (whole.pooled, whole.target_only))
        held_out = self.held_out(by_half).gain if self.halves else np.inf
        luck = luck_of(self.halves, by_half, pooled.value - whole.practice.value, held_out)
        below, above = pooled.limits
        if not all(check.passed for check in self.checks):
            below += pooled.value - worst_value(pooled, ALLOWED_GAMMA)
            above += worst_value(pooled, ALLOWED_GAMMA, sign=-1) - pooled.value

        def interval(z: float, base: Valuation | None, target_base: Valuation | None) -> Interval:
            centre = pooled.value - (base.value if base else 0)
            margin = z * np.sqrt(whole.variance(pooled, base) + luck.variance)
            # Hospitals can differ by too little to detect, so the target alone keeps a say.
            own = alone.value - (target_base.value if target_base else 0)
            own_margin = _TARGET_SAY * np.sqrt(whole.variance(alone, target_base))
            low = min(centre - margin - below, own - own_margin)
            high = max(centre + margin + above, own + own_margin)
            # So do the halves' policies, in case the saved one only looks far better than they do.
            floor = held_out + (0 if base else whole.practice.value)
            low = min(low - (luck.for_claims if base else luck.most), floor)
            # What shifts the clinicians' value shifts any policy's, but not its gain.
            shift = 0 if base else whole.excess
            low, high = low - max(shift, 0), high - luck.least - min(shift, 0)
            return Interval(*map(float, (centre - luck.likely, low, high)))

        gain = interval(gain_quantile(candidates), whole.practice, whole.target_practice)
        checks = [*self.checks, check_overlap(pooled)]
        is_shown = gain.low > 0 and all(check.passed for check in checks)
        return Judgement(
            value=self._possible(interval(_Z, None, None)),
            practice=whole.practice.value,
            gain=gain,
            gamma=gamma_that_costs(pooled, gain.low) if is_shown else np.nan,
            checks=checks,
            strengths=self.cohorts.derive(_strengths),
            borrowed=whole.borrowed,
            has_hidden_states=whole.has_hidden_states,
        )

    def _possible(self, interval: Interval) -> Interval:
        """If only last steps pay, no policy can earn more or less than they do."""
        target, evidence = self.cohorts.target, self.whole.pooled
        if np.delete(target.reward, target.last_steps).any() or not self.checks[0].passed:
            return interval
        return Interval(*np.clip(interval, evidence.worst, evidence.best).tolist())


def gain_quantile(candidates: int) -> float:
    """The best of many is partly luck, so the risk is shared among them."""
    return max(_Z, float(-ndtri(_RISK / candidates)))


def judge_of(cohorts: Cohorts) -> Judge:
    size = check_size(cohorts)
    halves = cohorts.derive(halves_of) if len(cohorts.target) > 1 else ()
    _log.info("fitting the judge's models")
    whole, *parts = side_by_side(appraiser_of, (cohorts, *halves))
    if not size.passed:
        return Judge(cohorts, whole, tuple(parts), [size])
    _log.info("checking the assumptions")
    held = held_parts(halves, parts)
    checks = check_assumptions(held, cohorts.space, stream(cohorts.seed, "checks"))
    trust = trust_in_guesses(held)
    whole, *parts = (each.trusting(trust) for each in (whole, *parts))
    return Judge(cohorts, whole, tuple(parts), [size, *checks])


def _strengths(cohorts: Cohorts) -> dict[str, float]:
    """Strongest first."""
    columns = state_columns([cohorts.target], cohorts.space)
    found = {name: strength(levels, cohorts.target) for name, levels in columns.items()}
    return dict(sorted(found.items(), key=lambda pair: -pair[1]))
