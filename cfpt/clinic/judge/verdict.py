"""What the judge found, as result columns and in words."""

from dataclasses import dataclass, replace
from math import isnan
from typing import NamedTuple

from cfpt.clinic.doubly_robust.held_out import Basis, HeldOut
from cfpt.clinic.judge.sensitivity import LARGEST_GAMMA
from cfpt.data.claims import CANNOT_TELL, GAIN, NO_GAIN, Aim, Check, Interval

_MOST_STRENGTHS = 3
_NAN = float("nan")


class Partial(NamedTuple):
    """The gain from following the advice at a random share of decisions."""

    share: float
    gain: Interval


@dataclass(frozen=True)
class Judgement:
    """Its figures are rewards, of which more is better. Its columns and words use the user's."""

    aim: Aim
    question: str
    plain: list[str]  # The textbook's answer, and why ours differs.
    cautions: list[str]
    value: Interval
    practice: float
    gain: Interval
    gamma: float  # NaN unless a gain is shown, and in a trial.
    checks: list[Check]
    strengths: dict[str, float]  # Of the logged features, on gamma's scale; strongest first.
    basis: Basis | None
    randomised: bool
    partial: Partial | None
    held_out: HeldOut
    risk: float  # That the gain is below its bound.
    optimism: float  # Taken off the estimate, for being the best of several.
    keeps_practice: bool = False  # The policy that was judged is then not the one saved.

    @property
    def shown_value(self) -> Interval:
        return Interval(*self.aim.shown_interval(*self.value))

    @property
    def has_hidden_states(self) -> bool:
        return self.held_out.has_hidden_states

    @property
    def is_trusted(self) -> bool:
        """Whether nothing failed but the overlap, which is about this policy alone."""
        return all(check.name == "overlap" for check in self.failed)

    @property
    def rests_on(self) -> str:
        if self.failed:
            return ""
        return "model" if self.basis == "model" or self.has_hidden_states else "weights"

    @property
    def failed(self) -> list[Check]:
        return [check for check in self.checks if not check.passed]

    @property
    def verdict(self) -> str:
        return CANNOT_TELL if self.failed else GAIN if self.gain.low > 0 else NO_GAIN

    def columns(self) -> dict[str, float | str]:
        """Of what was saved. The verdict and its checks are those of the policy that was judged."""
        if self.keeps_practice:
            own = self.held_out.practice_value
            value = self.value._replace(mean=self.practice) if self.failed else own
            kept = replace(self, value=value, gain=Interval(0.0, 0.0, 0.0), partial=None)
            return replace(kept, keeps_practice=False).columns()
        share, gain = self.partial or (_NAN, Interval(_NAN, _NAN, _NAN))
        return {
            **dict(zip(("value", "value_low", "value_high"), self.shown_value, strict=True)),
            "practice_value": self.aim.shown(self.practice),
            "gain": self.gain.mean,
            "gain_bound": min(self.gain.low, 0) if self.failed else self.gain.low,
            "checks_passed": int(not self.failed),
            "beats_practice": int(self.verdict == GAIN),
            "gamma": self.gamma,
            "verdict": self.verdict,
            "rests_on": self.rests_on,
            "partial_share": share,
            "partial_gain": gain.mean,
            "partial_bound": gain.low,
        }

    @property
    def headline(self) -> str:
        condition = "" if self.randomised else ", if the record holds what drove treatment"
        which = "any" if self.keeps_practice else "the"
        return {
            GAIN: f"This policy is shown to beat current practice{condition}.",
            NO_GAIN: "No gain over current practice is shown.",
            CANNOT_TELL: f"This log cannot tell whether {which} policy beats current practice.",
        }[self.verdict] + " Keep current practice." * self.keeps_practice

    @property
    def explanation(self) -> list[str]:
        warnings = [f"Warning: {caution}" for caution in self.cautions]
        warnings += [
            f"Warning: {c.finding} {c.advice}" for c in self.checks if c.passed and c.advice
        ]
        found = [*self._estimate(), *self.plain, *self._model(), *self._partial()]
        return [self.question, *warnings, *found]

    def _estimate(self) -> list[str]:
        value, gain, practice = self.shown_value, self.gain, self.aim.shown(self.practice)
        if self.failed and isnan(practice):
            return ["No patient has been followed to the end yet, so this log gives no estimate."]
        if self.failed:
            return [
                *(f"Failed check, {c.name}: {c.finding} {c.advice}" for c in self.failed),
                f"Current practice is worth {practice:+.3f}."
                + f" The policy's `value` of {value.mean:+.3f} is a guess: do not rely on it."
                * (not self.keeps_practice),
            ]
        whose = "The best candidate's" if self.keeps_practice else "Its"
        estimate = (
            f"{whose} value is estimated at {value.mean:+.3f} (95% interval {value.low:+.3f} to "
            f"{value.high:+.3f}), against {practice:+.3f} for current practice."
        )
        if round(self.optimism, 3):
            estimate += f" That allows {self.optimism:.3f} for the luck of picking the best action."
        if self.verdict == NO_GAIN:
            reading = "it is worse" if gain.high < 0 else "more episodes would narrow that"
            return [
                estimate,
                f"The gain lies between {gain.low:+.3f} and {gain.high:+.3f}: {reading}.",
            ]
        claim = f"{estimate} The gain is at least {gain.low:+.3g}."
        if value.low < practice < value.high:
            claim += " Being a paired difference, the gain is more precise than the value."
        return [claim] if self.randomised else [claim, self._condition()]

    def _model(self) -> list[str]:
        reasons = [
            "too few patients followed the policy throughout, so a tested model links the steps "
            "that did" * (self.basis == "model"),
            "the past predicts treatment, and hidden states that explain this are adjusted for"
            * self.has_hidden_states,
        ]
        reason = "; and ".join(filter(None, reasons))
        return [f"This estimate rests on a model: {reason}."] if self.rests_on == "model" else []

    def _partial(self) -> list[str]:
        if not self.partial:
            return []
        share, gain = self.partial
        finding = (
            f"is shown to gain at least {gain.low:+.3g} (estimate {gain.mean:+.3g})"
            if gain.low > 0
            else f"shows no gain: it lies between {gain.low:+.3g} and {gain.high:+.3g}"
        )
        return [
            f"Following the advice at a random {share:.0%} of decisions {finding}. That is a "
            "separate claim, and says nothing sure about following it always."
        ]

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
