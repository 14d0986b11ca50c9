"""Inverse probability of censoring weights (Robins and Rotnitzky 1992).

They assume that who is lost depends only on what was recorded before.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.data import UNKNOWN, Episodes, FollowUp, Space
from cfpt.data.history import Design
from cfpt.regressors.logistic import held_out_chances

_LEAST_CHANCE = 0.02  # Of staying, so that no patient stands for more than 50.
_PENALTIES = (1e9, 300, 30, 3)  # The first leaves Kaplan and Meier's estimate.
_NEWTON_STEPS = 8

Spells = Float[np.ndarray, " spells"]


def is_censored(space: Space, log: Episodes) -> Bool[np.ndarray, " episodes"]:
    """Lost before the outcome was known. Lasting as long as any episode did is no loss."""
    last = log.next_state[log.last_steps]
    is_open = (last == UNKNOWN) | ~space.terminal[last]
    return is_open if log.follow_up else is_open & (log.lengths < log.lengths.max())


def observation_weights(
    space: Space, log: Episodes, design: Design, fold: Int[np.ndarray, " steps"]
) -> Float[np.ndarray, " steps"]:
    lost = np.zeros(len(log.state), bool)
    lost[log.last_steps] = is_censored(space, log)
    if not lost.any():
        return np.ones(len(lost))
    taken = np.eye(space.n_actions, dtype="f4")[log.action]
    if log.follow_up:
        staying = np.exp(
            -np.bincount(log.follow_up.step, _hazards(log.follow_up, lost, taken, fold))
        )
    else:
        # A cut comes after a step, so one that ended the episode was never at risk.
        at_risk, staying = lost | np.append(log.time[1:] > 0, False), np.ones(len(lost))
        reward = log.reward[at_risk, None] / (log.reward[at_risk].std() or np.inf)
        terms = np.hstack([design[at_risk], taken[at_risk], reward], dtype="f4")
        terms -= terms.mean(axis=0)
        staying[at_risk] = held_out_chances(terms, 1 * lost[at_risk], fold[at_risk], 2)[:, 0]
    return ~lost / np.maximum(staying, _LEAST_CHANCE)


def _hazards(
    spells: FollowUp,
    lost: Bool[np.ndarray, " steps"],
    taken: Float[np.ndarray, "steps actions"],
    fold: Int[np.ndarray, " steps"],
) -> Spells:
    """Each spell's cumulative hazard of censoring, by Cox's (1972) model."""
    is_last = np.append(np.diff(spells.step) > 0, True)
    cox = _Cox(spells.start, spells.stop, lost[spells.step] & is_last)
    terms, fold = np.hstack([_standardised(spells.recorded), taken[spells.step]]), fold[spells.step]

    def held_out_likelihood(penalty: float) -> float:
        """Of Verweij and van Houwelingen (1993)."""
        total = 0.0
        for each in np.unique(fold):
            rest = _Cox(cox.start[fold != each], cox.stop[fold != each], cox.lost[fold != each])
            score = terms @ rest.fit(terms[fold != each], penalty)
            total += cox.likelihood(score) - rest.likelihood(score[fold != each])
        return total

    risk = np.exp(terms @ cox.fit(terms, max(_PENALTIES, key=held_out_likelihood)))
    # As a product limit. An event or the end of follow-up comes before a loss at the same time.
    rate = -np.log1p(-np.minimum(cox.losses / cox.at_risk(risk / risk.mean()), 1 - 1e-9))
    goes_on = np.append(spells.start[1:] > 0, False)
    end = np.where(goes_on, cox.end, cox.times.searchsorted(cox.stop))
    total = np.append(0, rate.cumsum())
    return risk / risk.mean() * (total[np.maximum(end, cox.first)] - total[cox.first])


def _standardised(recorded: Float[np.ndarray, "spells columns"]) -> np.ndarray:
    """With a column for each one's gaps, and outliers clipped at four standard deviations."""
    gaps = np.isnan(recorded)
    known = np.ma.masked_array(recorded, gaps)
    scores = ((known - known.mean(axis=0)) / known.std(axis=0)).filled(0).clip(-4, 4)
    return np.hstack([scores, gaps[:, gaps.any(axis=0)]])


class _Cox:
    """Breslow's partial likelihood, for spells that are at risk after `start` and up to `stop`."""

    def __init__(self, start: Spells, stop: Spells, lost: Bool[np.ndarray, " spells"]) -> None:
        self.start, self.stop, self.lost = start, stop, lost
        self.times, self.losses = np.unique(stop[lost], return_counts=True)
        self.first = np.where(start > 0, self.times.searchsorted(start, "right"), 0)
        self.end = self.times.searchsorted(stop, "right")

    def at_risk(self, values: np.ndarray) -> np.ndarray:
        change = np.zeros((len(self.times) + 1, *values.shape[1:]))
        np.add.at(change, self.first, values)
        np.subtract.at(change, self.end, values)
        return change.cumsum(axis=0)[:-1] + 1e-12

    def likelihood(self, score: Spells) -> float:
        return score[self.lost].sum() - self.losses @ np.log(self.at_risk(np.exp(score)))

    def fit(self, terms: Design, penalty: float) -> Float[np.ndarray, " terms"]:
        slopes = np.zeros(terms.shape[1])
        for _ in range(_NEWTON_STEPS):
            risk = np.exp(terms @ slopes)
            total = self.at_risk(risk)
            means = self.at_risk(terms * risk[:, None]) / total[:, None]
            hazard = np.append(0, np.cumsum(self.losses / total))
            expected = risk * (hazard[self.end] - hazard[self.first])
            curvature = (terms.T * expected) @ terms - (means.T * self.losses) @ means
            slope = (self.lost - expected) @ terms - penalty * slopes
            step = np.linalg.solve(curvature + penalty * np.eye(len(slopes)), slope)
            slopes += step / max(
                np.abs(terms @ step).max() / 3, 1
            )  # Damped, so as not to overshoot.
            if np.abs(step).max() < 1e-4:
                break
        return slopes
