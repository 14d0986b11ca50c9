"""What the judge found, as result columns and in words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cfpt.judge.checks import Check
from cfpt.judge.sensitivity import LARGEST_GAMMA

GAIN, NO_GAIN, CANNOT_TELL = "gain", "no gain shown", "cannot tell"
_MOST_STRENGTHS = 3


class Interval(NamedTuple):
    mean: float
    low: float
    high: float


@dataclass(frozen=True)
class Judgement:
    value: Interval
    practice: float
    gain: Interval
    gamma: float  # NaN unless a gain is shown.
    checks: list[Check]
    strengths: dict[str, float]  # Of the logged features, on gamma's scale; strongest first.
    borrowed: float
    has_hidden_states: bool

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def verdict(self) -> str:
        return CANNOT_TELL if self.failed else GAIN if self.gain.low > 0 else NO_GAIN

    def with_checks(self, more: Sequence[Check]) -> "Judgement":
        """These replace any of the same name."""
        checks = list({check.name: check for check in (*self.checks, *more)}.values())
        is_void = not all(check.passed for check in checks)
        return replace(self, checks=checks, gamma=float("nan") if is_void else self.gamma)

    def columns(self) -> dict[str, float | str]:
        return {
            **dict(zip(("value", "value_low", "value_high"), self.value, strict=True)),
            "practice_value": self.practice,
            "gain": self.gain.mean,
            "gain_bound": min(self.gain.low, 0) if self.failed else self.gain.low,
            "checks_passed": int(not self.failed),
            "beats_practice": int(self.verdict == GAIN),
            "gamma": self.gamma,
            "verdict": self.verdict,
        }

    def report(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "headline": self.headline,
            "explanation": self.explanation,
            "checks": [check._asdict() for check in self.checks],
            "strengths": self.strengths,
            "borrowed": self.borrowed,
        }

    @property
    def headline(self) -> str:
        return {
            GAIN: "This policy is shown to beat current practice, if the record holds what drove "
            "treatment.",
            NO_GAIN: "No gain over current practice is shown.",
            CANNOT_TELL: "This log cannot tell whether the policy beats current practice.",
        }[self.verdict]

    @property
    def explanation(self) -> list[str]:
        value, gain = self.value, self.gain
        estimate = (
            f"Its value is estimated at {value.mean:+.3f} (95% interval {value.low:+.3f} to "
            f"{value.high:+.3f}), against {self.practice:+.3f} for current practice."
        )
        if self.failed:
            return [
                *(f"Failed check, {c.name}: {c.finding} {c.advice}" for c in self.failed),
                f"{estimate} Do not rely on it: the truth can lie outside even this interval.",
            ]
        if self.verdict == NO_GAIN:
            reading = "it is worse" if gain.high < 0 else "more episodes would narrow that"
            return [
                estimate,
                f"The gain lies between {gain.low:+.3f} and {gain.high:+.3f}: {reading}.",
            ]
        return [f"{estimate} The gain is at least {gain.low:+.3f}.", self._condition()]

    def _condition(self) -> str:
        strongest = list(self.strengths.items())[:_MOST_STRENGTHS]
        listed = ", ".join(f"{name} {strength:.2f}" for name, strength in strongest)
        size = f"{self.gamma:.2f}" + " or more" * (self.gamma >= LARGEST_GAMMA)
        comparison = (
            "A factor weaker than a logged one would be enough."
            if self.gamma < strongest[0][1]
            else "It would have to be stronger than any of them."
        )
        return (
            f"An unrecorded factor that shifts the odds of treatment by gamma = {size} could erase "
            f"that. Logged features shift them by: {listed}. {comparison}"
        )
