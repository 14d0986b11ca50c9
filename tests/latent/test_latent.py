"""The latent-class method on generated models whose truth is known."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from support import episodes_of, random_cohorts, space_of

import cfpt
from cfpt import Weights
from cfpt.data import TARGET, Features
from cfpt.latent.classes.events import CLASS, Events, Level, variables_of
from cfpt.latent.classes.mixture import Mixture, run_em
from cfpt.latent.policies.belief import BeliefPolicy
from cfpt.methods import Latent

TWO_CLASSES = cfpt.Synthetic(source={"episodes": 3000}, target={"episodes": 1000})


@pytest.fixture(scope="module")
def result():
    return cfpt.fit(TWO_CLASSES, "latent")


@pytest.fixture(scope="module")
def model(result):
    return Latent().model(result.cohorts)[0]


def test_classes_shares_and_value_are_recovered(result):
    scores, groups = result.scores, result.task.truth.target_groups
    assert (scores["classes"], scores["factored"]) == (2, 1)
    assert scores["target_class_0"] == pytest.approx(groups.mean(), abs=0.03)
    assert scores["source_class_0"] == pytest.approx(0.1, abs=0.03)
    assert np.mean((result.fit.extras.posteriors["target"][:, 0] > 0.5) == groups) > 0.9
    assert scores["true_reward"] > scores["behavior_reward"] + 0.05
    assert scores["cfpe"] == pytest.approx(scores["true_reward"], abs=0.05)
    assert 0 < scores["true_reward_se"] <= 0.005
    assert len(result.fit.tables["classes"]) == 4000


def test_the_kernel_is_close_to_the_truth(result, model):
    target, truth = result.task.truth.revealed.target, result.task.truth.target.dynamics.kernel
    group, state = np.divmod(target.state[:500], 125)
    true_rows = (
        truth[target.state[:500] * 4 + target.action[:500]]
        .toarray()
        .reshape(500, 2, 125)
        .sum(axis=1)
    )
    ours = model.kernel.matrix[model.kernel.row(1 - group, state, target.action[:500])].toarray()
    np.testing.assert_allclose(ours.sum(axis=1), 1)
    assert np.abs(ours[:, :125] - true_rows).sum(axis=1).mean() / 2 < 0.08


def test_replaying_the_clinicians_own_policy_gives_back_the_log():
    env = cfpt.Synthetic(
        source={"shares": [1], "episodes": 0},
        target={"shares": [1], "episodes": 300},
        behavior={"epsilon": 0},
    )
    cohorts = env.task(0).cohorts
    target, model = cohorts.target, Latent(max_classes=1).model(cohorts)[0]
    clone = cfpt.TabularPolicy.deterministic(target.action_counts(cohorts.space).argmax(axis=1), 4)
    replayed = model.replay(target, np.arange(len(target)), clone, np.random.default_rng(0))
    np.testing.assert_array_equal(replayed.next_state, target.next_state)


def test_a_table_does_not_lend_one_class_the_actions_of_another():
    env = cfpt.Synthetic(
        source={"episodes": 3000}, target={"episodes": 1000}, behavior={"epsilon": 0}
    )
    task = env.task(0)
    kernel = Latent(factored=False).model(task.cohorts)[0].kernel
    # These clinicians take one action per class and state, and the classes often differ in it.
    best = task.truth.target.behavior.actions.reshape(2, 125)[::-1]
    states = np.flatnonzero((best[0] != best[1]) & kernel.supported.any(axis=2).all(axis=0))
    assert kernel.supported[0, states, best[0, states]].mean() > 0.9
    assert kernel.supported[0, states, best[1, states]].mean() < 0.5


def test_one_class_is_chosen_when_there_is_one():
    env = cfpt.Synthetic(
        source={"shares": [1], "episodes": 3000}, target={"shares": [1], "episodes": 1000}
    )
    fit = Latent().fit(env.task(0).cohorts, Weights())
    assert fit.info["classes"] == 1
    assert isinstance(fit.policy, cfpt.TabularPolicy)


def test_one_em_step_equals_the_numpy_tables(result):
    cohorts = result.cohorts
    events = Events.of({TARGET: cohorts.target}, cohorts.space)
    variables = [
        variable.with_chain([Level(variable.candidates[0], 3.0), Level(CLASS, 2.0)])
        for variable in variables_of(cohorts.space, factored=True)[1:]
    ]
    rng = np.random.default_rng(0)
    start, weight = rng.dirichlet([1, 1], 1000), (rng.random(1000) < 0.7).astype(float)
    expected, _ = Mixture.fit(events, variables, start, weight).explain(events)
    np.testing.assert_allclose(run_em(events, variables, [start], weight, 1), expected, atol=1e-9)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("with_features", [False, True])
def test_step_rewards_and_outcomes_without_features(with_features):
    cohorts = random_cohorts(4, episodes=1500)
    if with_features:
        values = np.array([(-1, -1)] * 2 + [(a, b) for a in range(2) for b in range(5)])
        features = Features(("a", "b"), (tuple("01"), tuple("01234")), values)
        cohorts = replace(cohorts, space=replace(cohorts.space, features=features))
    fit = Latent(caution=0, max_classes=1).fit(cohorts, Weights())
    pooled = cfpt.methods.METHODS["pooled"].fit(cohorts, Weights())
    assert np.mean(fit.policy.actions[2:] == pooled.policy.actions[2:]) >= 0.9
    assert set(fit.tables["candidates"]["factored"]) == {False, with_features}


def test_one_decision_gets_regression_s_policy_and_keeps_its_counterfactuals():
    log = episodes_of(*([(1, action, action, 0)] for action in (0, 1) * 30))
    cohorts = cfpt.Cohorts(space_of(2, 2, [0]), cfpt.Episodes.none(), log)
    fit = Latent().fit(cohorts, Weights())
    assert "regression" in fit.message and len(fit.tables["classes"]) == 60
    replayed = fit.extras.model.replayer(None)(
        log, np.arange(60), fit.policy, np.random.default_rng(0)
    )
    assert replayed.action.all() and replayed.returns.mean() == pytest.approx(1, abs=0.05)


def test_cross_fitted_cfpe_does_not_credit_a_policy_with_its_own_luck():
    # Every action is a fair coin between two rewards, so every policy is worth 0.
    rng = np.random.default_rng(0)

    def log():
        pairs = rng.integers([2, 0], [152, 2], (1200, 2))
        # Two steps, since one alone is left to regression.
        return episodes_of(*([(152, 0, 0, s), (s, a, rng.choice([-1, 1]), 0)] for s, a in pairs))

    cohorts = cfpt.Cohorts(space_of(153, 2, [0, 1]), log(), log())

    class Coins(cfpt.Environment):
        def task(self, seed):
            return cfpt.Task(cohorts, np.arange(153) == 0)

    in_sample = cfpt.fit(Coins(), "latent", evaluation=cfpt.Evaluation(folds=0)).scores["cfpe"]
    assert cfpt.fit(Coins(), "latent").scores["cfpe"] < 0.05 < 0.15 < in_sample


def test_belief_follows_bayes_rule_step_by_step(tmp_path):
    q = np.array([[[1.0, 0], [0, 2]], [[0, 0], [0, 0]]])
    # Staying in state 0 under action 0 has likelihood 0.2 in one class and 0.6 in the other.
    policy = BeliefPolicy(q, np.array([[0.75, 0.25]] * 2), np.array([0]), np.array([[0.2, 0.6]]))
    cfpt.SavedPolicy(policy, space_of(2, 2, [1])).save(tmp_path / "policy.npz")
    patient = cfpt.load_policy(tmp_path / "policy.npz").admit(0)
    assert patient.recommend() == "0"
    patient.observe("0", 0)
    assert (patient.belief, patient.recommend()) == (pytest.approx((0.5, 0.5)), "1")
    along = policy.along(episodes_of([(0, 0, 0, 0), (0, 0, 0, 1)], [(0, 1, 0, 1)]))
    assert along.argmax(axis=1).tolist() == [0, 1, 0]
