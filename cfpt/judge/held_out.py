"""Each half of the logs as the other half's model sees it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import UNKNOWN, Cohorts, Episodes
from cfpt.data.splits import own_source
from cfpt.judge.appraiser import Appraiser
from cfpt.models.base import SOURCE, TARGET
from cfpt.randomness import stream

_MOST_STEPS = 60_000  # Of each log's half.
_MOST_TRUST = 30.0


@dataclass(frozen=True, eq=False)
class Held:
    """One hospital's episodes in one half, and the appraiser that never saw them."""

    log: Episodes
    hospital: int
    half: int
    appraiser: Appraiser
    paths: Episodes  # The log over that appraiser's hidden states.

    @cached_property
    def forecast(self) -> Float[np.ndarray, "steps actions"]:
        return self.appraiser.model.forecast(self.log, self.hospital)

    @property
    def rows(self) -> Int[np.ndarray, " steps"]:
        return self.paths.state * self.appraiser.pooled.practice.shape[1] + self.paths.action

    @cached_property
    def surprise(self) -> Float[np.ndarray, " steps"]:
        """How much better than expected each step went; 0 if there was no telling."""
        evidence, values = self.appraiser.pooled, self.appraiser.practice.after_a_step
        expected = (evidence.reward + evidence.kernel @ values)[self.rows]
        usable = evidence.known[self.rows] & (self.paths.next_state != UNKNOWN)
        return np.where(usable, self.paths.reward + values[self.paths.next_state] - expected, 0)


def held_parts(halves: Sequence[Cohorts], appraisers: Sequence[Appraiser]) -> list[Held]:
    """A source that the judge borrows nothing from still shaped its model, so it is here too."""
    rng, parts = stream(halves[0].seed, "held out"), []
    for half, (cohorts, other) in enumerate(zip(halves, appraisers[::-1], strict=True)):
        for hospital, log in ((TARGET, cohorts.target), (SOURCE, own_source(cohorts))):
            if len(log):
                order = rng.permutation(len(log))
                fitting = np.searchsorted(log.lengths[order].cumsum(), _MOST_STEPS) + 1
                log = log.take(np.sort(order[:fitting]))
                parts.append(
                    Held(log, hospital, half, other, other.model.infer(log, hospital, rng))
                )
    return parts


def trust_in_guesses(parts: Sequence[Held]) -> float:
    """How many logged steps the model's guess is worth, in a row that it had no data for.

    If guesses err, held-out steps of one such row are surprising in the same direction. Their
    correlation rho, taken one standard error high, makes a guess worth 1 / rho steps.
    """
    products, scales, pairs = [], 0.0, 0.0
    for part in parts:
        chosen = (part.appraiser.pooled.guessed[part.rows] > 0.5) & (part.surprise != 0)
        rows, surprise = part.rows[chosen], part.surprise[chosen]
        count, total, squares = (np.bincount(rows, surprise**power) for power in range(3))
        products.append(total**2 - squares)
        scales += float((count - 1) @ squares)
        pairs += (count * (count - 1)).sum() / 2
    if not scales:
        return 1.0
    product = np.concatenate(products)
    error = max(np.sqrt(product @ product) / scales, 1 / np.sqrt(pairs))
    return float(np.clip(1 / (max(product.sum() / scales, 0) + error), 1, _MOST_TRUST))
