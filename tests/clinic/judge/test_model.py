"""When a step-by-step model may speak, and what keeps it honest."""

from dataclasses import replace

import numpy as np
import pytest
from support import (
    cohorts_of,
    course,
    judged,
    logs_of,
    trial,
    verdict_on,
)

import cfpt
from cfpt.clinic.doubly_robust.held_out import fixed
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.doubly_robust.outcome import OutcomeModel
from cfpt.clinic.judge.judgement import judge_of
from cfpt.clinic.policies.rules import Row, RulePolicy
from cfpt.data.conditions import Condition
from cfpt.envs.worlds import World


def test_a_model_speaks_where_the_weights_die_out():
    judgement = verdict_on(cohorts_of(course(0, 500, 10, lambda x, drug: x[1] + 0.2 * drug)))
    assert (judgement.verdict, judgement.rests_on) == ("gain", "model")
    assert judgement.gain.low < 1 < judgement.gain.high
    assert judgement.partial.gain.low < judgement.partial.share < judgement.partial.gain.high


def test_no_model_speaks_for_where_nobody_went():
    """Each dose pays a little and adds up, and only a near-full course does harm."""
    table = course(0, 600, 16, lambda x, drug: 0.5 * drug + x[0] / 3 - 90 * (x[0] > 14.5), moves=1)
    result = judged(logs_of(table))
    scores = result.scores
    assert (scores["verdict"], scores["beats_practice"]) == ("cannot tell", 0)
    assert 0 < scores["partial_bound"] < scores["partial_gain"]
    assert "separate claim" in result.report["explanation"][-1]


def test_no_model_speaks_if_its_errors_are_predictable():
    table = course(0, 3000, 4, lambda x, drug: 3 * np.sign(np.sin(9 * x[1])) * drug)
    judgement = verdict_on(cohorts_of(table))
    assert judgement.basis != "model"
    assert "of a step-by-step model's error" in judgement.held_out.model.finding


def test_no_model_speaks_for_an_action_that_such_patients_never_get():
    table = course(0, 500, 6, lambda x, drug: x[1] + 0.2 * drug)
    table.loc[table["x1"] > 0.3, "action"] = "wait"
    cohorts = cohorts_of(table)
    judgement = verdict_on(replace(cohorts, space=replace(cohorts.space, bans=())))
    assert judgement.verdict == "cannot tell"
    assert "too rare to model" in judgement.held_out.model.finding


def test_no_model_speaks_for_states_that_it_has_no_term_for(monkeypatch):
    monkeypatch.setattr("cfpt.clinic.history._MOST_TERMS", 5)
    judge = judge_of(World(source={"episodes": 0}, target={"episodes": 39}).task(0).cohorts)
    held_out = judge.fixed(cfpt.TabularPolicy.deterministic([0] * 32, 3))
    assert "too rare to model" in held_out.model.finding


def test_the_model_s_weights_favour_patients_who_followed_so_far():
    log, scored = heavily_shrunk(5)
    doses = np.bincount(log.episode, log.action == 0)
    # Under the policy all have 5 doses. Of those whose last step followed it, the mean is 3.
    assert np.average(doses, weights=scored.weight[log.last_steps]) > 3.9


def test_an_imbalance_left_by_the_ridge_widens_the_model_s_scores():
    table = course(0, 200, 6, lambda x, drug: x[0], moves=1)
    held_out = verdict_on(cohorts_of(table)).held_out
    (scored,), log = held_out.scored("model"), held_out.log
    plain = scored.value[log.bounds[:-1]] + np.bincount(
        log.episode, scored.weight * scored.residual
    )
    assert scored.scores.mean() == pytest.approx(plain.mean())
    assert scored.scores.std() > 1.01 * plain.std()


def test_rewards_of_pure_noise_do_not_unbalance_the_model():
    nuisances = target_nuisances(cohorts_of(course(0, 300, 5, lambda x, drug: 0 * drug)))
    assert (
        nuisances._penalty <= 1500 < nuisances.record.ridge.fit(nuisances.record.log.to_go).penalty
    )


def test_a_rare_action_s_term_is_shrunk_like_the_rest():
    table = course(0, 200, 4, lambda x, drug: x[1])
    table.loc[(table["x0"] > 1.5) & (table["patient"] % 8 == 0), "action"] = "other"
    cohorts = cohorts_of(table)
    judge, space = judge_of(cohorts), cohorts.space
    rows = (Row((Condition(0, low=1.5),), np.eye(3)[1]), Row((), np.eye(3)[0]))
    (part,) = judge.fixed(RulePolicy(space, rows)).parts
    common, rare = np.ptp(part.terms[:, :2], axis=0)
    assert rare == pytest.approx(1) and common > 10


def heavily_shrunk(steps):
    """The drug for all, where every step pays 1, under the largest penalty that is ever chosen."""
    cohorts = cohorts_of(course(0, 300, steps, lambda x, drug: 1 + 0 * drug))
    nuisances = target_nuisances(cohorts)
    vars(nuisances)["_penalty"] = len(cohorts.target.state)
    drug = cfpt.TabularPolicy.deterministic([0] * cohorts.space.n_states, 2)
    return cohorts.target, fixed([nuisances], drug).scored("model")[0]


def test_the_steps_left_are_never_shrunk_away():
    log, scored = heavily_shrunk(8)
    assert np.abs(scored.value - (8 - log.time)).mean() < 0.25


def test_uneven_weights_shrink_the_model_as_fewer_steps_would():
    """Ten times the weight on a tenth of the steps must not fit any more noise."""
    record = target_nuisances(cohorts_of(trial(0, 2000))).record
    some = 1.0 * (np.arange(2000) % 10 == 0)
    plain, tenfold = (
        OutcomeModel(record, record.completed, [record.terms], w, 50).values
        for w in (some, 10 * some)
    )
    np.testing.assert_allclose(tenfold, plain, atol=1e-3)


def test_dying_weights_give_way_to_the_model_while_still_sound():
    judgement = verdict_on(cohorts_of(course(0, 1000, 5, lambda x, drug: 0.1 * drug)))
    assert judgement.held_out.overlap().is_sound
    assert judgement.basis == "model"
