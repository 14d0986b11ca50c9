"""The simulator against exact values and Oberst and Sontag's published counts."""

import numpy as np
import pytest
from support import reference_file

from cfpt import Sepsis, TabularPolicy
from cfpt.envs.sepsis_kernel import REWARD, dynamics, initial_distribution
from cfpt.evaluation.truth import behavior_scores, rollout_scores, true_scores


@pytest.mark.parametrize(
    ("version", "diabetic", "state", "action", "following", "expected"),
    [
        ("published", 0, 376, 0, 376, 0.4608),
        ("published", 0, 376, 0, 368, 0.1152),
        ("sim-v2", 0, 376, 0, 368, 0.0576),
        ("published", 0, 416, 2, 457, 0.4032),
        ("published", 1, 496, 7, 391, 0.0875),
        ("published", 1, 383, 0, 376, 0.27864),
    ],
)
def test_transition_probabilities(version, diabetic, state, action, following, expected):
    kernel = dynamics(version).kernel
    assert kernel[
        (720 * diabetic + state) * 8 + action, 720 * diabetic + following
    ] == pytest.approx(expected)


def test_shape_of_the_model():
    kernel, corrected = dynamics("published").kernel, dynamics("sim-v2").kernel
    np.testing.assert_allclose(kernel.sum(axis=1), 1)
    assert np.diff(kernel.indptr).max() == 54
    assert (kernel[720 * 8 :] != corrected[720 * 8 :]).nnz == 0
    assert ((REWARD == -1).sum(), np.flatnonzero(REWARD == 1).tolist(), (REWARD == 0).sum()) == (
        416,
        [376],
        303,
    )
    assert initial_distribution(0.8)[720:].sum() == pytest.approx(0.7893, abs=5e-5)


def test_published_counts():
    data = np.load(reference_file("published_transitions.npz"))
    diabetic, action, state, following = (
        data[k].astype(int) for k in ("diabetic", "action", "state", "next_state")
    )
    exact, published = dynamics("published").kernel.toarray(), np.zeros((1440 * 8, 1440))
    published[(720 * diabetic + state) * 8 + action, 720 * diabetic + following] = (
        data["count"] / 10_000
    )
    assert (exact[published > 0] > 0).all()
    assert np.abs(exact - published).max() == pytest.approx(0.021, abs=5e-4)


@pytest.mark.parametrize(
    ("share", "behavior", "expected"),
    [(0.8, {}, 0.141), (0.8, {"stop_at_terminal": True}, 0.117), (0.2, {"epsilon": 0.05}, 0.312)],
)
def test_behavior_reward(share, behavior, expected):
    assert behavior_scores(Sepsis(behavior=behavior).hospital(share))[
        "behavior_reward"
    ] == pytest.approx(expected, abs=5e-4)


def test_best_possible_reward():
    hospital, values = Sepsis().hospital(0.8), np.zeros(1440)
    reward = np.tile(REWARD, 2)
    for _ in range(20):
        values = (
            (hospital.dynamics.kernel @ (reward + values * (reward == 0)))
            .reshape(-1, 8)
            .max(axis=1)
        )
    assert hospital.initial @ values == pytest.approx(0.4975, abs=5e-5)


def test_uniform_policy_exactly_and_by_rollouts():
    hospital, uniform = Sepsis().hospital(0.8), TabularPolicy(np.full((720, 8), 1 / 8))
    rng = np.random.default_rng(0)
    scores = true_scores(hospital, uniform, rng)
    assert scores["true_reward"] == pytest.approx(-0.8384, abs=5e-5)
    assert scores["discharge_rate"] - scores["death_rate"] == pytest.approx(scores["true_reward"])
    for share, group in ((0, "non_diabetic"), (1, "diabetic")):
        alone = true_scores(Sepsis().hospital(share), uniform, rng)["true_reward"]
        assert scores[f"true_reward_{group}"] == pytest.approx(alone)
    sampled = rollout_scores(hospital, uniform, rng, False, 20_000, 400)
    assert sampled["rollout_reward"] == pytest.approx(-0.8384, abs=0.012)
    # Returns have a standard deviation of about 0.45.
    assert sampled["rollout_high"] - sampled["rollout_low"] == pytest.approx(
        3.92 * 0.45 / 20_000**0.5, rel=0.2
    )


def test_cohorts_follow_the_model_and_hide_diabetes():
    task = Sepsis(target={"episodes": 20_000}).task(0)
    target = task.cohorts.target
    assert target.returns.mean() == pytest.approx(0.141, abs=0.025)
    assert task.truth.target_groups.mean() == pytest.approx(0.7893, abs=0.012)
    assert (target.next_state.max() < 720, target.lengths.max(), target.propensity) == (
        True,
        20,
        None,
    )
    other = Sepsis(target={"p_diabetes": 0.2}).task(0).cohorts
    np.testing.assert_array_equal(other.source.state, task.cohorts.source.state)
