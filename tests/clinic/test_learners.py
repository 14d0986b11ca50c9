"""The learners that need no states, and the choice among them."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor
from statsmodels.stats.power import TTestPower
from support import judged, logs_of, trial
from threadpoolctl import threadpool_limits

import cfpt
from cfpt.clinic.doubly_robust.scores import Estimate
from cfpt.clinic.findings.policy import more_patients
from cfpt.clinic.selection.choice import choice
from cfpt.methods import Regression, Rule, Saved, Select

NEW = trial(9, 300, columns=6).filter(like="x")


def advice(policy, table=NEW):
    names = [column.name for column in policy.space.columns]
    return np.array([policy.recommend(row) == "drug" for row in table[names].to_dict("records")])


def learned(method, env):
    cohorts = env.task(0).cohorts
    fit = method.fit(cohorts, cfpt.Weights())
    return fit, cfpt.SavedPolicy(fit.policy, cohorts.space)


def two_limits(x):
    return np.where((x[:, 1] > -0.5) & (x[:, 4] < 0.5), 1, -1)


def test_a_rule_is_found_edited_and_scored_again(tmp_path):
    result = judged(logs_of(trial(0, 3000, two_limits, columns=6)))
    assert (result.scores["selected"], result.scores["verdict"]) == ("rule", "gain")
    assert (advice(result.policy) == (two_limits(NEW.to_numpy()) > 0)).mean() > 0.95
    table = result.fit.tables["rule"]
    assert list(table) == ["x1", "x4", "action"] and table["x4"].tolist() == ["<0.5", ""]
    fresh = logs_of(trial(1, 1000, two_limits, columns=6))
    for saved in (table, result.policy_table()):
        saved.to_csv(tmp_path / "rule.csv", index=False)
        again = judged(fresh, Saved(path=tmp_path / "rule.csv"))
        assert again.scores["verdict"] == "gain"
        assert (advice(again.policy) == advice(result.policy)).all()


def test_nothing_is_personalised_where_patients_do_not_differ():
    env = logs_of(trial(0, 2000, 0.2, columns=6))
    assert learned(Rule(), env)[0].info["rows"] == 1
    result = judged(env)
    assert (result.scores["selected"], result.scores["verdict"]) == ("constant", "gain")
    assert not any(group["differs"] for group in result.report["subgroups"]["groups"])


def test_a_complex_choice_comes_with_its_nearest_rule():
    result = judged(logs_of(trial(0, 3000, lambda x: x[:, 1:].sum(axis=1), columns=6)))
    assert result.scores["selected"] == "regression"
    assert 0.6 < result.report["advice"]["agreement"] < 1
    assert result.report["advice"]["gives_up"].low > 0
    differing = {g["column"] for g in result.report["subgroups"]["groups"] if g["differs"]}
    assert "x0" not in differing


@pytest.mark.parametrize(
    "regressor", ["ridge", "trees", KNeighborsRegressor(30), "sklearn.svm.SVR"]
)
def test_any_regressor_learns_and_is_saved_without_a_pickle(regressor, tmp_path):
    table = trial(0, 1200, lambda x: 2 * x[:, 1])
    table.loc[::7, "x2"] = np.nan
    _, policy = learned(Regression(regressor=regressor), logs_of(table))
    assert (advice(policy) == (NEW["x1"] > 0)).mean() > 0.85
    policy.save(tmp_path / "policy.npz")
    assert (advice(cfpt.load_policy(tmp_path / "policy.npz")) == advice(policy)).all()


def test_a_bad_regressor_is_refused():
    with pytest.raises(cfpt.InputError, match="Use auto, ridge, trees"):
        Regression(regressor="forest")


def test_a_later_reward_is_planned_for_from_the_history():
    """The first step shows a sign and then hides it. Paying 1 for the drug there lets the second
    step earn 3 by matching that sign."""
    rng = np.random.default_rng(0)
    sign, first, second = rng.random((3, 1500)) < 0.5
    steps = [
        (0, sign * 2.0 - 1, first, -1.0 * first),
        (1, 0.0, second, 3.0 * first * (second == sign)),
    ]
    table = pd.concat(
        pd.DataFrame(
            {"patient": range(1500), "step": step, "terminal": step, "reward": reward}
        ).assign(x0=x + rng.normal(0, 0.1, 1500), action=np.where(drug, "drug", "wait"))
        for step, x, drug, reward in steps
    )
    _, policy = learned(Regression(), logs_of(table))
    for reading, wanted in ((1, "drug"), (-1, "wait")):
        patient = policy.admit({"x0": reading})
        assert patient.recommend() == "drug"
        patient.observe("drug", {"x0": 0})
        assert patient.recommend() == wanted


@pytest.mark.parametrize("method", ["constant", "rule", "regression"])
def test_a_source_counts_as_far_as_the_target_supports_it(method):
    def borrowed(effect, seed=0):
        env = logs_of(trial(seed, 300, 0.8), source=trial(seed + 1, 3000, effect))
        fit, policy = learned(cfpt.methods.named(method), env)
        assert advice(policy).mean() > 0.9
        return fit.info["borrowed"]

    assert borrowed(-0.8) < 0.05 and np.mean([borrowed(0.8, seed) for seed in (0, 2)]) > 0.4


def test_the_source_s_help_is_measured():
    def effect(x):
        return 4 * x[:, 1:].mean(axis=1)

    env = logs_of(trial(0, 600, effect, columns=40), source=trial(1, 4000, effect, columns=40))
    result = judged(env, Regression(regressor="ridge"))
    gains = result.report["transfer"]["gains"]
    assert result.scores["transfer_gain"] == pytest.approx(gains["both"][0] - gains["target"][0])
    assert result.scores["transfer_gain"] > 0
    opposite = judged(logs_of(trial(0, 600, 1), source=trial(1, 2000, -1)), "constant").report
    assert opposite["transfer"]["leads"]["source"].low > 0.5
    assert opposite["responses"][0]["difference"].mean == pytest.approx(-2, abs=0.3)


@pytest.mark.parametrize("method", ["constant", "regression", "latent"])
def test_the_commonest_arm_is_not_advised_for_being_that(method):
    table = trial(0, 4000, 0.3)
    table = table[(table["action"] == "wait") | (table.index % 5 == 0)]
    assert advice(learned(cfpt.methods.named(method), logs_of(table))[1]).mean() > 0.9


def test_select_judges_what_it_advises():
    table = trial(0, 600, 1).assign(x0=lambda t: t["x0"] > 0).drop(columns=["x1", "x2"])
    result = judged(logs_of(table), Select(candidates=["bc"]))
    assert np.isin(result.fit.policy.probabilities, (0, 1)).all()


def test_more_patients_is_the_usual_power_calculation():
    result = judged(logs_of(trial(0, 300, 0.15)), "constant")
    gain, _, high = max(arm["gain"] for arm in result.report["arms"])
    error = (high - gain) / 2.128  # The t quantile for 1.75%, with 150 patients in the arm.
    assert result.scores["verdict"] == "no gain shown"
    wanted = 300 * ((2.108 + 0.842) * error / gain) ** 2
    assert result.report["more_patients"]["patients"] == pytest.approx(wanted, rel=0.015)


@pytest.mark.parametrize("errors", [(0.45, 0.7), (0.7, 0.45)])
def test_more_patients_is_a_t_test_on_the_wider_interval(errors):
    """As for 25 values with a mean of 1.3, whose standard error is 0.7."""
    held_out, saved = (
        SimpleNamespace(gain=lambda _, e=error: Estimate(1.3, e, 24), log=range(25))
        for error in errors
    )
    judgement = SimpleNamespace(
        verdict="no gain shown", basis="weights", held_out=held_out, risk=0.025
    )
    wanted = TTestPower().solve_power(1.3 / (0.7 * 5), alpha=0.025, power=0.8, alternative="larger")
    assert more_patients(judgement, saved).patients == np.ceil(wanted)


def test_a_method_that_returns_a_bare_policy_is_told_so():
    class Bare(cfpt.Method):
        def fit(self, cohorts, weights):
            return cfpt.methods.Random().fit(cohorts, weights).policy

    with pytest.raises(cfpt.InputError, match=r"Bare.fit returned TabularPolicy.*cfpt.Fit"):
        judged(logs_of(trial(0, 100)), Bare())


@pytest.mark.parametrize(
    ("bound", "saved"), [(-0.01, "latent"), (np.nan, "latent"), (0.01, "regression")]
)
def test_where_weights_die_out_the_lead_goes_by_standing_unless_a_gain_is_shown(bound, saved):
    table = pd.DataFrame(
        [("regression", 0.35, bound, "model"), ("latent", 0.19, np.nan, "")],
        columns=["candidate", "gain", "bound", "rests_on"],
    ).set_index("candidate")
    held_out = SimpleNamespace(
        log=SimpleNamespace(lengths=np.array([9])),
        overlap=lambda share: SimpleNamespace(is_ample=False),
    )
    candidates = {
        name: SimpleNamespace(held_out=held_out, method=cfpt.methods.named(name))
        for name in table.index
    }
    assert choice(candidates, table) == saved


def test_on_a_table_select_saves_adaptive_and_not_the_clinicians_mistakes():
    env = cfpt.Garnet(shift="same", behavior={"kind": "mistaken"}, source={"episodes": 1000})
    scores = judged(env).scores
    assert scores["selected"] == "adaptive"
    assert scores["score"] > scores["behavior_score"] + 0.3


def test_the_number_of_blas_threads_changes_nothing(sepsis):
    def fitted(threads):
        with threadpool_limits(threads):
            scoring = cfpt.Evaluation(estimators=(), rollouts=0)
            return cfpt.fit(sepsis, "regression", evaluation=scoring).fit.policy.arrays()

    np.testing.assert_equal(fitted(1), fitted(2))
