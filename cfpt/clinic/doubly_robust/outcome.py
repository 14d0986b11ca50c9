"""A policy's value at each step, as a linear function of the record.

It solves the weighted Bellman equation of V-learning (Luckett et al. 2020), with ridge:

    sum over steps of  weight * x * (R + c x' . b - x . b)  =  penalty * b

where x and x' are the terms before and after a step, the weight is pi(A) / g(A), and c makes up
for patients who were lost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from cfpt.clinic.history import Design
from cfpt.clinic.regressors.loss import Completed
from cfpt.clinic.regressors.record import Record
from cfpt.clinic.regressors.ridge import in_blocks
from cfpt.data.episodes import PerStep
from cfpt.data.splits import SIXTHS

Square = Float[np.ndarray, "terms terms"]


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    record: Record
    completed: Completed
    blocks: Sequence[Design]  # The terms, side by side. The first is the constant.
    weight: PerStep
    base_penalty: float

    @cached_property
    def _penalty(self) -> Square:
        """Uneven weights are as noisy as fewer steps. The intercept is free."""
        noise = self.weight @ self.weight / max(self.weight.sum(), 1e-9)
        size = sum(block.shape[1] for block in self.blocks)
        diagonal = np.full(size, self.base_penalty * max(noise, 1), float)
        diagonal[0] = 1e-9
        return np.diag(diagonal)

    @cached_property
    def _rows(self) -> list[list[np.ndarray]]:
        """Each fold's steps that have any weight, in blocks."""
        return [in_blocks((self.record.sixth == k) & (self.weight > 0)) for k in range(SIXTHS)]

    def _terms(self, rows: np.ndarray) -> Design:
        return np.hstack([block[rows] for block in self.blocks])

    def _weighted(self, rows: np.ndarray) -> Design:
        return self._terms(rows) * self.weight[rows, None].astype("f4")

    @cached_property
    def _onward(self) -> PerStep:
        return self.completed.observed * self.record.goes_on

    def _squares(self, onward: PerStep) -> list[Square]:
        def square(rows: np.ndarray) -> Square:
            change, going = self._terms(rows), onward[rows] > 0
            change[going] -= self._terms(rows[going] + 1) * onward[rows[going], None].astype("f4")
            return (self._weighted(rows).T @ change).astype(float)

        return [sum(map(square, own), 0 * self._penalty) for own in self._rows]

    @cached_property
    def _bellman(self) -> list[Square]:
        return self._squares(self._onward)

    def _held_out(self, squares: list[Square], outcome: PerStep) -> PerStep:
        moments = [sum(outcome[rows] @ self._weighted(rows) for rows in own) for own in self._rows]
        square, moment = sum(squares) + self._penalty, sum(moments)
        values = np.zeros(len(outcome))
        for fold, (own_square, own_moment) in enumerate(zip(squares, moments, strict=True)):
            if (held := self.record.sixth == fold).any():
                slopes = np.linalg.solve(square - own_square, moment - own_moment)
                for rows in in_blocks(held):
                    values[rows] = slopes[0] + self._terms(rows)[:, 1:] @ slopes[1:].astype("f4")
        return values

    @cached_property
    def _centre(self) -> float:
        """Taken off last rewards and put back, so that rounding does not depend on the coding."""
        log = self.record.log
        return float(self.completed.to_go(log)[log.bounds[:-1]].mean())

    @cached_property
    def values(self) -> PerStep:
        """Each step's, from the other folds' patients."""
        reward = self.completed.reward - self._centre * (1 - self._onward)
        return self._centre + self._held_out(self._bellman, reward)

    def backup(self, values: PerStep) -> PerStep:
        return self.completed.reward + np.roll(values, -1) * self._onward

    def one_step(self, values: PerStep) -> PerStep:
        """The value of following the policy at this step, with these values after it."""
        squares = self._squares(np.zeros(len(values)))
        return values + self._held_out(squares, self.backup(values) - values)

    def leverage(self, slope: PerStep) -> Float[np.ndarray, "sixths steps"]:
        """How far each step's residual moves each fold's sum of `slope` times `values`."""
        square, directions = sum(self._bellman) + self._penalty, []
        for fold, own in enumerate(self._bellman):
            held = in_blocks((self.record.sixth == fold) & (slope != 0))
            total = sum((slope[rows].astype("f4") @ self._terms(rows) for rows in held), 0 * own[0])
            directions.append(np.linalg.solve((square - own).T, total))
        found = np.zeros((SIXTHS, len(slope)), "f4")
        for rows in in_blocks(self.weight > 0):
            found[:, rows] = np.array(directions, "f4") @ self._weighted(rows).T
        return found * (self.record.sixth != np.arange(SIXTHS)[:, None])

    def occupancy(self, episodes: Bool[np.ndarray, " episodes"]) -> tuple[PerStep, float]:
        """Weights under which the terms flow as they would under the policy (Uehara, Huang and
        Jiang 2020), scaled so that these episodes' steps stand for as many patients.

        Also the factor by which the ridge's own prior says that an error should grow.
        """
        log = self.record.log
        admitted = self._terms(log.bounds[:-1]).sum(axis=0, dtype=float)
        slopes = np.linalg.solve((sum(self._bellman) + self._penalty).T, admitted)
        weight = np.zeros(len(self.weight))
        for rows in in_blocks(self.weight > 0):
            weight[rows] = self._weighted(rows) @ slopes.astype("f4")
        slack = np.sqrt(
            1 + slopes[1:] @ self._penalty[1:, 1:] @ slopes[1:] / (weight @ weight or 1)
        )
        weight *= episodes[log.episode]
        return weight * episodes.sum() / max(weight @ (1 - self._onward), 1), float(slack)
