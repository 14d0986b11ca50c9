from dataclasses import replace

import numpy as np
import pytest

from cfpt import Cohorts, EpiCare, Episodes, Sepsis, Space, TabularPolicy
from cfpt.data import UNKNOWN, Reading
from cfpt.data.binning import encoded, encoded_like
from cfpt.data.encodings import Clusters, Cuts
from cfpt.policies.encoded import on_readings


def raw_cohorts(rows, actions, length=1, cuts=None):
    n = len(rows)
    readings = tuple(Reading(f"x{i}", cuts=(cuts or {}).get(i)) for i in range(rows.shape[1]))
    space = Space(
        ("in care", "end"), ("a", "b"), np.array([False, True]), length, 0, None, readings
    )
    ends = (np.arange(n) % length == length - 1).astype(int)
    bounds = np.arange(0, n + 1, length)
    log = Episodes(np.zeros(n, int), actions.astype(int), np.zeros(n), ends, bounds, readings=rows)
    return Cohorts(space, Episodes.none(), log)


def test_the_true_edges_are_found_among_distractors():
    env = Sepsis(readings=True, distractors=5, source={"episodes": 2000}, target={"episodes": 500})
    cuts = encoded(env.task(0).cohorts).space.encoding
    found = dict(zip(cuts.columns, cuts.cuts, strict=True))
    assert max(found) < 7
    for column, edges in {0: (60, 100), 1: (90, 140), 2: (92,), 3: (70, 180)}.items():
        assert all(np.abs(np.array(found[column]) / edge - 1).min() < 0.03 for edge in edges)


def test_a_column_that_only_tells_patients_apart_is_ignored():
    rng = np.random.default_rng(0)
    rows, actions = rng.normal(size=(200, 3)).repeat(30, 0), rng.integers(2, size=200).repeat(30)
    assert encoded(raw_cohorts(rows, actions, length=30)).space.n_states == 2


def test_the_users_cuts_are_kept_and_others_learned_beside_them():
    rows = np.random.default_rng(0).uniform(0, 10, (2000, 3))
    space = encoded(raw_cohorts(rows, rows[:, 2] > 7, cuts={0: (2.5, 5.0)})).space
    assert space.features.names == ("x0", "x2")
    assert space.features.levels[0] == ("under 2.5", "2.5 to 5", "5 or more")
    assert space.encoding.cuts[1] == pytest.approx((7,), abs=0.05)


def test_any_row_goes_to_the_nearest_cell_and_then_the_most_visited():
    cells = np.array([[0, 0], [0, 1], [2, 1]])
    cuts = Cuts((0, 2), ((1.0, 2.0), (5.0,)), cells, np.array([3, 9, 1]), cells * 1.0)
    rows = [[0, 9, 4], [2, 9, 4], [1, 9, 5], [np.nan, 9, 4], [7, 9, np.nan], [np.nan] * 3]
    assert cuts.cells_of(np.array(rows)).tolist() == [0, 2, 1, 0, 2, 1]


def test_a_row_with_gaps_goes_to_the_nearest_centre_on_what_it_has():
    rng = np.random.default_rng(0)
    centres, rows = rng.normal(size=(20, 4)), rng.normal(size=(300, 4))
    rows[rng.random(rows.shape) < 0.3] = np.nan
    scale = ((-9.0, 9.0),) * 4
    nearest = np.nansum((rows[:, None] - centres) ** 2, axis=2).argmin(axis=1)
    assert (Clusters((0, 1, 2, 3), scale, scale, centres, centres).cells_of(rows) == nearest).all()


@pytest.mark.parametrize(
    ("env", "kind"),
    [
        (Sepsis(readings=True, missing=0.3, source={"episodes": 1500}), Cuts),
        (EpiCare(), Clusters),
    ],
)
def test_a_wrapped_policy_sees_held_out_episodes_as_their_encoding_does(env, kind):
    space, held_out = encoded(env.task(0).cohorts).space, env.task(1).cohorts
    log = encoded_like(held_out, space).target
    rng = np.random.default_rng(0)
    policy = TabularPolicy(rng.dirichlet(np.ones(space.n_actions), space.n_states))
    assert isinstance(space.encoding, kind)
    assert (on_readings(policy, space).along(held_out.target) == policy.along(log)).all()
    assert not space.terminal[log.state].any()
    assert (space.terminal[log.next_state] == (held_out.target.next_state > 0)).all()


def test_a_gap_takes_the_same_patients_last_value_and_an_unknown_end_stays_unknown():
    rows = np.array([[9.0], [np.nan], [9], [np.nan], [1], [1], [1], [1], [1]])
    cohorts = raw_cohorts(rows, np.zeros(9), length=3, cuts={0: (5.0,)})
    ends = np.array([0, 0, UNKNOWN, 0, 0, 1, 0, 0, 0])
    final = np.array([[np.nan], [9], [9]])
    log = replace(cohorts.target, next_state=ends, final_readings=final)
    log = encoded(cohorts.with_target(log)).target
    assert log.state.tolist() == [2, 2, 2, 0, 0, 0, 0, 0, 0]
    assert log.next_state.tolist() == [2, 2, UNKNOWN, 0, 0, 1, 0, 0, 2]


@pytest.mark.parametrize("n", [1, 2, 60])
@pytest.mark.parametrize("cuts", [None, {0: (1.0,), 1: (5.0, 6.0)}])
def test_tiny_empty_constant_and_huge_columns_still_encode(n, cuts):
    rows = np.column_stack(
        [np.full(n, np.nan), np.ones(n), 1e18 * np.arange(n), np.arange(n) / 1e9]
    )
    cohorts = encoded(raw_cohorts(rows, np.arange(n) > n / 2, cuts=cuts))
    assert not cohorts.space.terminal[cohorts.target.state].any()
    assert encoded(cohorts) is cohorts
