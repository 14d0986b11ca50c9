"""Special cases of one method are another, and no result depends on its neighbours."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import episodes_of, random_cohorts, space_of

import cfpt
from cfpt import Weights
from cfpt.methods import CFPT, METHODS, ReducedCFPT, RegPI

QUICK = {"cfpi": {"rounds": 3}}


@pytest.fixture(scope="module")
def cohorts(sepsis):
    return sepsis.task(0).cohorts


def actions(method, cohorts, **weights):
    return method.fit(cohorts, Weights(**weights)).policy.actions.tolist()


@pytest.mark.parametrize("options", [{}, {"source_policy": "epsilon"}, {"nu": "softmax"}])
def test_lambda_0_is_blind(cohorts, options):
    blind = actions(METHODS["blind"], cohorts)
    assert actions(CFPT(regpi=options), cohorts, lam=0) == blind
    assert actions(RegPI(regpi=options), cohorts, lam=0.99) != blind


def test_w_1_is_reduced_cfpt(cohorts):
    reduced = actions(ReducedCFPT(**QUICK), cohorts, w=0.2)
    assert actions(CFPT(**QUICK), cohorts, w=1) == reduced != actions(CFPT(**QUICK), cohorts, w=0.2)


def test_eta_1_is_regpi(cohorts):
    assert (
        actions(CFPT(**QUICK), cohorts, eta=1)
        == actions(RegPI(), cohorts)
        != actions(CFPT(**QUICK), cohorts)
    )


def test_skipping_the_rollouts_changes_nothing():
    cohorts, method = random_cohorts(3), CFPT(**QUICK)
    for weights in (Weights(eta=1, lam=0.8), Weights(lam=0)):
        (rolled,) = method._with_rollouts([(cohorts, weights)])
        np.testing.assert_array_equal(
            rolled.policy.actions, method.fit(cohorts, weights).policy.actions
        )


def test_lambda_1_is_policy_iteration(cohorts):
    scratch = METHODS["scratch"]
    assert actions(RegPI(regpi={"start": "scratch"}), cohorts, lam=1) == actions(scratch, cohorts)
    without_ties = random_cohorts(3)
    assert actions(RegPI(), without_ties, lam=1) == actions(scratch, without_ties)


def test_pooled_is_scratch_on_both_logs():
    cohorts = random_cohorts(3)
    logs = cohorts.source, cohorts.target
    steps = zip(
        *(
            np.append(*(getattr(log, n) for log in logs))
            for n in ("state", "action", "reward", "next_state")
        ),
        strict=True,
    )
    both = cohorts.with_target(episodes_of(*([step] for step in steps)))
    assert actions(METHODS["pooled"], cohorts) == actions(METHODS["scratch"], both)


def test_the_scale_of_rewards_does_not_matter():
    small, large = (random_cohorts(3, scale=scale) for scale in (2.0**-20, 2.0**20))
    assert actions(CFPT(**QUICK), small, lam=0.7) == actions(CFPT(**QUICK), large, lam=0.7)


@pytest.mark.parametrize(
    ("options", "eta", "expected"),
    [({}, 0.5, 1), ({}, 0, 0), ({"mix": "counts", "carry": "both", "batch": 70}, 0.5, 1)],
)
def test_rows_without_rollouts_keep_their_data_unless_eta_is_0(options, eta, expected):
    source, target = episodes_of([(0, 0, 0.5, 1)]), episodes_of([(0, 0, 0.5, 1)], [(0, 1, 1, 1)])
    cohorts = cfpt.Cohorts(space_of(2, 2, [1]), source, target)
    fit = CFPT(cfpi={"rounds": 3, **options}).fit(cohorts, Weights(eta=eta, lam=1))
    assert fit.policy.actions[0] == expected
    assert fit.curves["counterfactual_return"].tolist() == [0.5, *[0.5 + 0.5 * expected] * 2]


def test_a_seed_does_not_depend_on_its_neighbours(sepsis):
    methods = {"cfpt": CFPT(**QUICK), "scratch": METHODS["scratch"], "bc": METHODS["bc"]}
    together = cfpt.compare(sepsis, methods, seeds=5)
    for seed in (2, 4):
        alone = cfpt.compare(sepsis, methods, seed=seed)
        pd.testing.assert_frame_equal(
            alone, together[together["seed"] == seed].reset_index(drop=True), rtol=1e-12
        )
    assert (together.groupby("seed")["observed_reward"].nunique() == 1).all()
    assert together["observed_reward"].nunique() > 1


def test_lists_of_weights_run_each_combination_that_a_method_uses(sepsis):
    methods = {"cfpt": CFPT(**QUICK), "regpi": METHODS["regpi"], "bc": METHODS["bc"]}
    rows = cfpt.compare(sepsis, methods, seeds=2, eta=[0.3, 0.7, 0.3], lam=np.array([0.1, 0.5]))
    assert rows["baseline"].value_counts().to_dict() == {"cfpt": 8, "regpi": 4, "bc": 2}
    alone = cfpt.compare(sepsis, {"cfpt": methods["cfpt"]}, seeds=2, eta=0.3, lam=0.5)
    among = rows[(rows["eta"] == 0.3) & (rows["lambda"] == 0.5)].reset_index(drop=True)
    pd.testing.assert_frame_equal(alone, among[alone.columns], rtol=1e-12)
    for wrong, cause in ([], "is empty"), ([0.5, 2], "eta"):
        with pytest.raises(cfpt.InputError, match=cause):
            cfpt.compare(sepsis, "cfpt", eta=wrong)


def test_default_weights_follow_the_target_and_explicit_ones_win():
    env = cfpt.Sepsis(source={"episodes": 5}, target={"p_diabetes": 0.3, "episodes": 5})
    assert cfpt.fit(env, "random").weights == Weights(w=0.6, eta=0.7, lam=0.1)
    assert cfpt.fit(env, "random", eta=0).weights == Weights(w=0.6, eta=0, lam=0.1)


@pytest.mark.parametrize("share", [0, 1])
def test_one_target_episode(share):
    env = cfpt.Sepsis(source={"episodes": 600}, target={"p_diabetes": share, "episodes": 1})
    methods = {name: METHODS[name] for name in ("scratch", "bc", "bc_greedy", "latent")}
    rows = cfpt.compare(env, methods | {"cfpt": CFPT(**QUICK)})
    assert rows["true_reward"].between(-1, 1).all()
    assert rows["true_reward_non_diabetic" if share else "true_reward_diabetic"].isna().all()


def test_the_api_loads_neither_hydra_nor_mlflow_and_leaves_jax_alone():
    code = (
        "import sys, cfpt, jax; cfpt.fit(cfpt.Sepsis(target={'episodes': 5}), 'bc');"
        "print({'hydra', 'mlflow'} & set(sys.modules), jax.config.jax_enable_x64)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set() False\n"


def test_a_rounds_true_reward_is_that_of_a_fit_that_stops_there(sepsis):
    evaluation = cfpt.Evaluation(by_round=True)
    curve = cfpt.fit(sepsis, CFPT(**QUICK), evaluation=evaluation).fit.curves["true_reward"]
    shorter = cfpt.fit(sepsis, CFPT(cfpi={"rounds": 2}))
    assert curve[1] == shorter.scores["true_reward"] != curve[2]
    assert "true_reward" not in shorter.fit.curves


def test_there_are_no_drafts_where_a_round_would_never_be_forgotten():
    def curves(**options):
        method = CFPT(regpi={"start": "scratch"}, cfpi={"rounds": 6, **options})
        return method.fit(random_cohorts(0), Weights(eta=0)).curves["counterfactual_return"]

    assert curves().tolist() == curves(full_rounds=6).tolist()
