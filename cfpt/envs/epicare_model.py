"""The diseases and treatments of EpiCare (Hargrave, Spaeth and Grosenick, NeurIPS 2024)."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import permutations

import numpy as np
from jaxtyping import Float
from scipy.special import gammaincc, logit

from cfpt.data import Reading, Space

DISEASES, TREATMENTS, SYMPTOMS, VISITS = 16, 16, 8, 8
ENDING_REWARD, SYMPTOM_COST, ADVERSE_ABOVE = 64, 0.5, 0.999
SCORE = 100 / ENDING_REWARD  # Published scores are returns times this.
ENDS = ("adverse event", "remission")
SPACE = Space(
    state_labels=("in care", *ENDS),
    action_labels=tuple(map(str, range(TREATMENTS))),
    terminal=np.array([False, True, True]),
    horizon=VISITS,
    worst_reward=-SCORE * (ENDING_REWARD + 4 + SYMPTOM_COST * SYMPTOMS),
    readings=tuple(Reading(f"symptom {i + 1}") for i in range(SYMPTOMS)),
)
_DIRECTIONS = 2048


@dataclass(frozen=True, eq=False)
class Instance:
    """Symptoms are `expit(mean[d] + spread[d] @ z + effect[a])`, with `z` standard normal."""

    mean: Float[np.ndarray, "diseases symptoms"]
    spread: Float[np.ndarray, "diseases symptoms symptoms"]
    cure: Float[np.ndarray, "diseases treatments"]
    cost: Float[np.ndarray, " treatments"]
    effect: Float[np.ndarray, "treatments symptoms"]
    modifier: Float[np.ndarray, "treatments diseases"]
    moves: Float[np.ndarray, "diseases diseases"]

    group_names, groups_persist = ("all",), False  # Diseases change.
    full_space = replace(
        SPACE,
        state_labels=(*(f"disease {d}" for d in range(DISEASES)), *ENDS),
        terminal=np.arange(DISEASES + len(ENDS)) >= DISEASES,
        readings=None,
    )

    @cached_property
    def first_diseases(self) -> Float[np.ndarray, " diseases"]:
        limit = np.linalg.matrix_power(self.moves, 2**20).mean(axis=0)
        return limit / limit.sum()

    @cached_property
    def adverse(self) -> Float[np.ndarray, "diseases treatments"]:
        """The chance that some symptom passes the limit. Along each of a fixed set of directions
        of `z` it is a chi-squared tail, which is far more exact than counting so rare an event."""
        directions = np.random.default_rng(0).standard_normal((SYMPTOMS, _DIRECTIONS))
        directions = np.hstack([directions, -directions]) / np.tile(np.hypot.reduce(directions), 2)
        room = logit(ADVERSE_ABOVE) - self.mean[:, None] - self.effect
        pace = ((self.spread @ directions)[:, None] / room[..., None]).max(axis=2)
        return gammaincc(SYMPTOMS / 2, 0.5 / np.maximum(pace, 1e-3) ** 2).mean(axis=2)

    @cached_property
    def merit(self) -> Float[np.ndarray, "diseases treatments"]:
        """The authors' stand-in for a step's expected reward, which their oracle maximises."""
        burden = SYMPTOM_COST * self.mean.sum(axis=1, keepdims=True)
        return ENDING_REWARD * (self.cure - self.adverse) - self.cost - burden

    @cached_property
    def logging_policy(self) -> Float[np.ndarray, " treatments"]:
        """It ignores the patient, and gives the best treatment 8 times as often as the worst."""
        merit = self.first_diseases @ self.merit
        weights = 8 ** ((merit - merit.max()) / np.ptp(merit))
        return weights / weights.sum()


@cache
def instance(number: int) -> Instance:
    """The order of the draws, unused ones included, is what makes 1 to 8 the published ones."""
    rng = np.random.RandomState(number)
    mean, spread = np.empty((DISEASES, SYMPTOMS)), np.empty((DISEASES, SYMPTOMS, SYMPTOMS))
    for disease in range(DISEASES):
        mean[disease] = rng.uniform(0, 2, SYMPTOMS)
        sd = np.sort(rng.uniform(1, 2, SYMPTOMS))[::-1]
        spread[disease] = np.linalg.qr(rng.standard_normal((SYMPTOMS, SYMPTOMS)))[0] * sd

    cure = np.zeros((DISEASES, TREATMENTS))
    for treatment in range(TREATMENTS):
        rng.permutation(DISEASES)
        disease = rng.randint(DISEASES)
        cure[disease, treatment] = rng.uniform(0.8, 1)
    for uncured in np.flatnonzero(~cure.any(axis=1)):
        treatment = rng.randint(TREATMENTS)
        cure[uncured, treatment] = rng.uniform(0.8, 1)

    cost, effect = np.empty(TREATMENTS), np.zeros((TREATMENTS, SYMPTOMS))
    modifier = np.empty((TREATMENTS, DISEASES))
    for treatment in range(TREATMENTS):
        cost[treatment] = rng.uniform(1, 4)
        count = rng.randint(1, SYMPTOMS)
        affected = rng.permutation(SYMPTOMS)[:count]
        effect[treatment, affected] = rng.uniform(-2, 1, count)
        modifier[treatment] = rng.uniform(0.5, 1.5, DISEASES)

    moves = np.zeros((DISEASES, DISEASES))
    for one, other in permutations(range(DISEASES), 2):
        if rng.rand() < 1 / DISEASES:
            moves[one, other], moves[other, one] = rng.uniform(0.01, 0.2, 2)
    moves += np.diag(np.maximum(1 - moves.sum(axis=1), 0))
    return Instance(mean, spread, cure, cost, effect, modifier, moves / moves.sum(axis=1)[:, None])
