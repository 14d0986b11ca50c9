"""Verdicts on logs whose truth is known."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import episodes_of, reference_file, space_of

import cfpt
from cfpt.data import episodes_from_steps
from cfpt.data.splits import halves_of
from cfpt.envs.worlds import World
from cfpt.judge.appraiser import appraiser_of
from cfpt.judge.checks import check_assumptions
from cfpt.judge.held_out import held_parts
from cfpt.judge.judgement import judge_of
from cfpt.methods import Select

JUDGED = cfpt.Evaluation(folds=2, rollouts=0, resamples=20)
FEW = Select(candidates=["bc", "pooled", "spibb"])
SMALL = {"source": {"episodes": 1000}, "target": {"episodes": 1000}}


class Given(cfpt.Environment):
    """Logs made by a test."""

    cohorts: object

    def task(self, seed):
        return cfpt.Task(self.cohorts, self.cohorts.space.terminal)


def failed(cohorts):
    return {check.name: check for check in judge_of(cohorts).checks if not check.passed}


def test_a_real_gain_is_claimed_with_its_condition():
    result = cfpt.fit(World(**SMALL), FEW)
    scores, text = (
        result.scores,
        " ".join([result.report["headline"], *result.report["explanation"]]),
    )
    assert (scores["beats_practice"], scores["checks_passed"], scores["imitation"]) == (1, 1, 0)
    assert 0 < scores["gain_bound"] < scores["true_reward"] - scores["behavior_reward"]
    assert scores["value_low"] < scores["true_reward"] < scores["value_high"]
    assert "if the record holds what drove treatment" in text
    assert f"gamma = {scores['gamma']:.2f}" in text


@pytest.mark.parametrize("step_rewards", [False, True])
def test_a_policy_s_own_luck_is_no_gain(step_rewards):
    env = World(kind="inert", step_rewards=step_rewards, **SMALL)
    scores = cfpt.fit(env, "pooled", evaluation=JUDGED).scores
    assert (scores["verdict"], scores["beats_practice"]) == ("no gain shown", 0)
    assert scores["value_low"] < scores["behavior_reward"] < scores["value_high"]
    assert np.isnan(scores["gamma"])


def inert_log(patients, rng, n_live=150, n_actions=20):
    """Half of all patients end well, whatever is done."""
    patient, state, steps = np.arange(patients), rng.integers(n_live, size=patients), []
    while len(patient):
        ends, well = rng.random((2, len(patient))) < [[0.2], [0.5]]
        reached = np.where(ends, n_live + well, rng.integers(n_live, size=len(patient)))
        action = np.minimum(rng.geometric(0.25, len(patient)), n_actions) - 1
        steps.append((patient, state, action, 1.0 * (ends & well), reached))
        patient, state = patient[~ends], reached[~ends]
    return episodes_from_steps(steps)


def test_luck_need_not_shrink_where_most_actions_have_few_steps():
    space, rng = space_of(152, 20, [150, 151], 100, 0.0), np.random.default_rng(0)
    cohorts = cfpt.Cohorts(space, cfpt.Episodes.none(), inert_log(3000, rng))
    scores = cfpt.fit(Given(cohorts=cohorts), "scratch", evaluation=JUDGED).scores
    assert scores["value_low"] < 0.45
    assert scores["value"] < 0.58
    assert scores["gain_bound"] < -0.04


@pytest.mark.parametrize("kind", ["severity", "misrecorded"])
def test_select_imitates_practice_when_clinicians_knew_more(kind):
    result = cfpt.fit(World(kind=kind, **SMALL), FEW, evaluation=JUDGED)
    scores = result.scores
    assert (scores["verdict"], scores["beats_practice"], scores["checks_passed"]) == (
        "cannot tell",
        0,
        0,
    )
    assert scores["gain_bound"] < scores["true_reward"] - scores["behavior_reward"] < 0
    assert "imitation of current practice" in result.fit.message
    usual = result.cohorts.target.action_counts(result.cohorts.space).argmax(axis=1)
    assert (result.fit.policy.actions == usual).all()
    assert set(result.report["doubts"]) >= {"wdr", "fqe", "cfpe"}


def test_a_policy_with_memory_is_judged_alike():
    env = cfpt.Synthetic(source={"episodes": 3000}, target={"episodes": 1000})
    result = cfpt.fit(env, "latent", evaluation=cfpt.Evaluation(judge=True, rollouts=0))
    scores = result.scores
    assert not isinstance(result.fit.policy, cfpt.TabularPolicy)
    # The fixed class that the model found does not count against it.
    assert scores["checks_passed"]
    assert scores["value"] == pytest.approx(scores["true_reward"], abs=0.05)
    assert scores["value"] > scores["practice_value"] + 0.1


def one_decision(seed, follows):
    """Sick patients do worse, and with `follows` they are treated more. Treatment does nothing."""
    rng = np.random.default_rng(seed)
    sick = rng.random(1500) < 0.5
    action = rng.random(1500) < np.where(sick & follows, 0.75, 0.4)
    well = rng.random(1500) < np.where(sick, 0.3, 0.7)
    log = episodes_of(*([(0, int(a), float(r), 1)] for a, r in zip(action, well, strict=True)))
    return replace(log, unused={"sick": sick.astype(int), "ward": rng.integers(5, size=1500)})


def test_an_unused_column_fails_only_if_it_predicts_treatment():
    def cohorts(follows):
        return cfpt.Cohorts(
            space_of(2, 2, [1], 1, 0), cfpt.Episodes.none(), one_decision(0, follows)
        )

    assert not failed(cohorts(False))
    finding = failed(cohorts(True))["unused columns"].finding
    assert "sick" in finding and "ward" not in finding


def test_a_fixed_length_of_stay_fails_the_logged_return():
    # Always four steps, and the state does not say which: the model lets stays run past the end.
    rng = np.random.default_rng(0)
    stays = (
        [*((0, a, 0, 0) for a in rng.integers(2, size=3)), (0, rng.integers(2), 1, 1)]
        for _ in range(300)
    )
    cohorts = cfpt.Cohorts(space_of(2, 2, [1], 4, 0), cfpt.Episodes.none(), episodes_of(*stays))
    assert "add the step" in failed(cohorts)["logged return"].advice


def test_a_tiny_log_cannot_tell():
    log = episodes_of(*[[(0, 0, 1, 1)], [(0, 1, 0, 1)]] * 5)
    scores = cfpt.fit(Given(cohorts=cfpt.Cohorts(space_of(2, 2, [1]), log, log)), "scratch").scores
    assert (scores["verdict"], scores["beats_practice"]) == ("cannot tell", 0)
    assert scores["value_high"] - scores["value_low"] > 0.5


def test_weighting_is_doubted_when_episodes_are_cut():
    class Uniform(cfpt.Method):
        def fit(self, cohorts, weights):
            return cfpt.Fit(cfpt.TabularPolicy(np.full((32, 3), 1 / 3)))

    result = cfpt.fit(World(step_rewards=True, cut=0.2, **SMALL), Uniform(), evaluation=JUDGED)
    scores = result.scores
    assert scores["wis_high"] < scores["true_reward"]
    assert "do not rely on wis" in scores["note"]
    assert "do not rely on wdr: after a cut" in scores["note"]
    assert scores["value_low"] < scores["true_reward"] < scores["value_high"]


def test_the_stroke_trial_shows_no_gain_from_heparin():
    trial = pd.read_csv(reference_file("ist.csv"))
    env = cfpt.Logs(
        target={"path": trial[["COUNTRY", "RCONSC", "SEX", "RXHEP", "OCCODE"]], "site": "ITAL"},
        columns={
            "episode": False,
            "site": "COUNTRY",
            "state": ["RCONSC", "SEX"],
            "action": "RXHEP",
            "reward": "OCCODE",
        },
        rewards={1: 0, 2: 0, 3: 1, 4: 1, 0: None, 9: None},
        relabel={"RXHEP": {"L": "Y", "M": "Y", "H": "Y"}},
    )
    scores = cfpt.fit(env, FEW).scores
    assert scores["verdict"] == "no gain shown"
    assert scores["value_low"] < 0.427 < scores["value_high"]


def test_a_hidden_state_that_echoes_the_last_action_is_caught():
    """These clinicians follow a hidden severity. A state that only copies their last action
    predicts the next one as well as anything can, so history shows nothing."""
    cohorts = World(kind="severity", **SMALL).task(0).cohorts

    class Echo:
        process = SimpleNamespace(shown=None)

        def forecast(self, log, hospital, driven=True):
            repeats = 0.25 + 0.5 * np.eye(2)[np.roll(log.action, 1)]
            return np.where((log.time > 0)[:, None] & driven, repeats, 0.5)

    halves = halves_of(cohorts)
    parts = [
        replace(part, appraiser=replace(part.appraiser, model=Echo()))
        for part in held_parts(halves, [appraiser_of(half) for half in halves])
    ]
    checks = check_assumptions(parts, cohorts.space, np.random.default_rng(0))
    assert [check.name for check in checks if not check.passed] == ["hidden states"]
