"""Ranking by an estimator, and what choosing by it costs."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import UNTRACKED, random_cohorts, results_in, trial

import cfpt
from cfpt.evaluation.posterior import posterior_value
from cfpt.runs.experiments.choosing import choice_by
from cfpt.runs.tracking import comparison_view
from cfpt.runs.tracking.connection import connect

SWEEP = ["-m", *UNTRACKED, "workers=1", "hydra.sweep.dir=run", "evaluation.rollouts=0"]
GARNET = ["env=garnet", "env.source.episodes=300", "env.target.episodes=100"]


@pytest.mark.parametrize(
    ("estimates", "regret", "spearman"),
    [
        ([0, 1, 2], 0, 1),
        ([2, 1, 0], 4, -1),
        ([1, 0, 1], 2, 0),
        ([1, 0, np.nan], 4, -1),
        ([np.nan] * 3, 7 / 3, np.nan),
    ],
)
def test_a_choice_by_hand(estimates, regret, spearman):
    found = choice_by(pd.Series(estimates, dtype=float), pd.Series([1.0, 2, 5]))
    assert found == pytest.approx({"regret": regret, "spearman": spearman}, nan_ok=True)


def test_a_sweep_is_ranked_by_the_estimator_and_its_regret_is_reported(cli):
    methods = "baseline=scratch,pooled,blind,bc"
    said = cli(*SWEEP, *GARNET, methods, "seeds=3", "rank_by=wdr").out
    rows, selection = results_in("run"), pd.read_csv("run/selection.csv").set_index("estimator")
    assert "Ranked by Doubly robust" in said and "Choosing from the logs" in said
    assert (rows["folds"] == 2).all() and "verdict" not in rows
    order = rows.groupby("baseline")["wdr"].mean().sort_values(ascending=False)
    assert pd.read_csv("run/comparisons.csv")["baseline"].tolist() == order.index.tolist()

    truth, fqe = (rows.pivot(index="seed", columns="baseline")[k] for k in ("true_reward", "fqe"))
    chosen = np.take_along_axis(truth.to_numpy(), fqe.to_numpy().argmax(axis=1)[:, None], axis=1)
    correlations = [stats.spearmanr(truth.loc[seed], fqe.loc[seed])[0] for seed in range(3)]
    assert selection.loc["fqe", "regret"] == pytest.approx(truth.max(axis=1).mean() - chosen.mean())
    assert selection.loc["fqe", "spearman"] == pytest.approx(np.mean(correlations))
    assert sorted(selection.index) == ["cfpe", "fqe", "pdwis", "posterior", "wdr", "wis"]

    cli("sync", "run", "--output-dir", "outputs")
    client, experiment = connect("outputs", "cfpt")
    view = json.loads(client.get_experiment(experiment).tags[comparison_view.TAG])
    assert view["orderByKey"] == "metrics.`wdr`"


def test_settings_without_an_estimate_are_named_and_not_ranked(cli):
    keys = "env.source.episodes=50", "env.target.episodes=2", "seeds=3", "rank_by=wis"
    said = cli(*SWEEP, *keys, "baseline=regpi", "lambda=0.5,1").out
    assert results_in("run")["wis"].isna().any()
    assert (
        "Not ranked, as WIS has no estimate on some seed" in said
        and "Too few" in said
        and "Ranked by" not in said
    )


def test_on_logs_the_judge_stays_and_there_is_no_regret(cli, tmp_path):
    trial(0, 400, 1).to_csv("log.csv", index=False)
    logs = "env=logs", "env.target.path=log.csv", "env.columns.episode=false"
    keys = "env.columns.state=[x0]", "baseline=scratch,bc", "rank_by=wis"
    said = cli("-m", *logs, *keys, "workers=1", "tracking.enabled=false", "hydra.sweep.dir=run").out
    assert "Ranked by WIS" in said and "verdict" in results_in("run")
    assert not (tmp_path / "run/selection.csv").exists()


def test_the_estimator_is_computed_whatever_else_is_asked_for():
    env = cfpt.Garnet(source={"episodes": 300}, target={"episodes": 100})
    scores = cfpt.fit(env, "bc", evaluation=cfpt.Evaluation(rank_by="fqe", estimators=[])).scores
    assert np.isfinite(scores["fqe"]) and "wis" not in scores
    with pytest.raises(cfpt.InputError, match=r"evaluation\.draws"):
        cfpt.fit(env, "bc", evaluation=cfpt.Evaluation(rank_by="cfpe", draws=0))


def test_the_docs_estimator_is_computed_and_ranked_by(cli):
    page = (Path(__file__).parents[2] / "docs/framework/evaluation.md").read_text()
    Path("estimating.py").write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    keys = *SWEEP, *GARNET, "baseline=scratch,bc", "seeds=2", "rank_by=estimating.ordinary"
    assert "Ranked by estimating.ordinary" in cli(*keys, "evaluation.folds=0").out
    # Cloning has the logged chances, so every weight is 1.
    cloned = results_in("run").query("baseline == 'bc'")
    assert cloned["estimating.ordinary"].tolist() == pytest.approx(cloned["observed_reward"])
    assert "estimating.ordinary" in pd.read_csv("run/selection.csv")["estimator"].tolist()
    assert "estimating.py" in Path("run/run.json").read_text()  # So an edit leads to new fits.


def held_out_size(policy, cohorts):
    return len(cohorts.target)


def forgetful(policy, cohorts):
    pass


def test_a_function_sees_one_fold_at_a_time():
    env = cfpt.Garnet(source={"episodes": 300}, target={"episodes": 100})
    scores = cfpt.fit(env, "bc", evaluation=cfpt.Evaluation(rank_by=held_out_size)).scores
    assert scores[f"{__name__}.held_out_size"] == 50
    for wrong, cause in (forgetful, "one number"), ("no.such", "imported"), ("FQ", "no estimator"):
        with pytest.raises(cfpt.InputError, match=cause):
            cfpt.fit(env, "bc", evaluation=cfpt.Evaluation(estimators=[wrong]))


def posterior_and_truth(env, method):
    evaluation = cfpt.Evaluation(folds=0, estimators=["posterior", "fqe"], draws=0, rollouts=0)
    scores = cfpt.fit(env, method, evaluation=evaluation).scores
    return scores["posterior"], scores["true_reward"], scores["fqe"]


def test_the_posterior_value_nears_the_truth_and_not_the_sources():
    rng = np.random.default_rng(0)
    source, target = (
        {
            "transitions": rng.dirichlet(np.ones(3), (3, 2)),
            "rewards": rng.normal(0, 100, (3, 2)),
            "initial": [1, 0, 0],
            "episodes": 20_000,
        }
        for _ in range(2)
    )
    env = cfpt.Tabular(source=source, target=target, horizon=4)
    for method in ("blind", "scratch", "random"):
        posterior, truth, _ = posterior_and_truth(env, method)
        assert posterior == pytest.approx(truth, abs=5)


def test_the_posterior_value_sees_through_a_plans_luck():
    env = cfpt.Garnet(source={"episodes": 300}, target={"episodes": 100})
    posterior, truth, fqe = posterior_and_truth(env, "scratch")
    assert abs(posterior - truth) < (fqe - truth) / 2


def test_the_posterior_value_follows_the_outcomes_zero_and_unit():
    logs = random_cohorts(0)

    def value(unit, zero):
        def moved(log):
            ended = log.take(np.flatnonzero(logs.space.terminal[log.next_state[log.last_steps]]))
            is_last = logs.space.terminal[ended.next_state]
            return replace(ended, reward=unit * ended.reward + zero * is_last)

        cohorts = replace(logs, source=moved(logs.source), target=moved(logs.target))
        return posterior_value(cfpt.TabularPolicy(np.full((12, 3), 1 / 3)), cohorts)

    for unit, zero in (1, 100), (1000, -1e5):
        assert value(unit, zero) == pytest.approx(unit * value(1, 0) + zero)
