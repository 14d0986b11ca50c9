from dataclasses import replace

import numpy as np
from support import episodes_of, space_of

from cfpt import Cohorts, Episodes
from cfpt.data.splits import blocks_as_folds, blocks_of, folds_of


def stays(numbers):
    return episodes_of(*([(0, 0, number, 1)] for number in numbers))


def test_a_stay_in_both_logs_never_reaches_the_side_that_scores_it():
    cohorts = Cohorts(
        space_of(2, 1, [1]), stays([*range(19, 9, -1), *range(100, 110)]), stays(range(20))
    )
    cohorts = replace(cohorts, twins=np.r_[19:9:-1, [-1] * 10])
    for training, scored, _ in [*folds_of(cohorts, 3), *blocks_as_folds(cohorts)[1]]:
        assert not {*training.source.returns, *training.target.returns} & {*scored.target.returns}
        shared = training.twins >= 0
        assert (
            training.target.returns[training.twins[shared]] == training.source.returns[shared]
        ).all()
        assert {*range(100, 110)} <= {*training.source.returns}


def test_a_block_comes_after_all_that_its_policy_saw_and_keeps_clusters_whole():
    target = replace(stays(range(120)), cluster=np.arange(120) % 12)
    first, second = blocks_of(Cohorts(space_of(2, 1, [1]), Episodes.none(), target))
    seen = [{*block.earlier.target.cluster} for block in (first, second)]
    scored = [{*target.cluster[block.episodes]} for block in (first, second)]
    assert [len(each) for each in (*seen, *scored)] == [4, 8, 4, 4]
    assert seen[1] == seen[0] | scored[0]
    assert not seen[1] & scored[1]
