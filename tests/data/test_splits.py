from dataclasses import replace

import numpy as np
from support import episodes_of, space_of

from cfpt import Cohorts
from cfpt.data.splits import folds_of, halves_of, own_source


def stays(numbers):
    return episodes_of(*([(0, 0, number, 1)] for number in numbers))


def test_a_stay_in_both_logs_never_reaches_the_side_that_scores_it():
    cohorts = Cohorts(
        space_of(2, 1, [1]), stays([*range(19, 9, -1), *range(100, 110)]), stays(range(20))
    )
    cohorts = replace(cohorts, twins=np.r_[19:9:-1, [-1] * 10])
    halves = halves_of(cohorts)
    pairs = [halves, halves[::-1], *((fold.training, fold.scored) for fold in folds_of(cohorts, 3))]
    for training, scored in pairs:
        assert not {*training.source.returns, *training.target.returns} & {*scored.target.returns}
        shared = training.twins >= 0
        assert (
            training.target.returns[training.twins[shared]] == training.source.returns[shared]
        ).all()
    assert sorted(np.concatenate([own_source(half).returns for half in halves])) == [
        *range(100, 110)
    ]
