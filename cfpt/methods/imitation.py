"""Policies that do no planning: uniform, and copies of the target's clinicians."""

from typing import ClassVar

import numpy as np

from cfpt.data import Cohorts
from cfpt.methods.base import Fit, Method, Weights
from cfpt.policies.tabular import TabularPolicy, frequencies


class Random(Method):
    """Take every action equally often::

        pi(a | s) = 1 / number of actions

    The paper has it as a baseline.
    """

    is_fixed: ClassVar[bool] = True
    learns: ClassVar[bool] = False

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        space = cohorts.space
        return Fit(TabularPolicy(np.full((space.n_states, space.n_actions), 1 / space.n_actions)))


class BehaviorCloning(Method):
    """Copy the target's clinicians, as the paper's baseline does::

        pi(a | s) = visits(s, a) / visits(s)

    Args:
        greedy: Always take the state's most frequent action.
    """

    counts_transitions: ClassVar[bool] = False

    greedy: bool = False

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        clone = TabularPolicy(frequencies(cohorts.target.action_counts(cohorts.space)))
        if self.greedy:
            return Fit(TabularPolicy.deterministic(clone.actions, cohorts.space.n_actions))
        return Fit(clone)
