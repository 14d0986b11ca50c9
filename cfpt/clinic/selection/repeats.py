"""Repeat the sample split, and keep the median one (Chernozhukov, Demirer, Duflo and Fernandez-Val
2018). As in Ritzwoller and Romano (2023), splits are added only while they could change the answer.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cfpt.clinic.regressors.fitted_q import FEW_STEPS
from cfpt.clinic.selection.comparison import Comparison
from cfpt.data import Cohorts

# Budgets of time: splits, those of a long course, and the steps of both logs over all of them.
_MOST, _MOST_OF_A_COURSE, _MOST_STEPS = 15, 3, 20_000
_SURE = 1.5  # Standard errors. One split's statistic strays from the median by about 0.6.


def median_split(attempt: Callable[[Cohorts], Comparison], cohorts: Cohorts) -> Comparison:
    most = _MOST if cohorts.target.lengths.max() <= FEW_STEPS else _MOST_OF_A_COURSE
    most = min(most, _MOST_STEPS // (len(cohorts.target.state) + len(cohorts.source.state)))
    attempts = [attempt(cohorts)]
    while len(attempts) + 2 <= most and _is_close([each.lead for each in attempts]):
        seeds = cohorts.seed + len(attempts) + np.arange(2)
        attempts += [attempt(replace(cohorts, seed=seed)) for seed in seeds.tolist()]
    return sorted(attempts, key=lambda each: each.lead)[len(attempts) // 2]


def _is_close(leads: list[float]) -> bool:
    return bool(abs(sorted(leads)[len(leads) // 2]) < _SURE / np.sqrt(len(leads)))
