"""Traces of the past in treatment, and the hidden states that may explain them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from support import (
    cohorts_of,
    course,
    episodes_of,
    space_of,
    verdict_on,
)

import cfpt
from cfpt.clinic.doubly_robust import hidden_states
from cfpt.clinic.doubly_robust.held_out import fixed
from cfpt.clinic.doubly_robust.history import trace_in
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.judge.judgement import judge_of
from cfpt.envs.worlds import World


def test_a_small_target_is_checked_with_the_source_s_help():
    cohorts = World(kind="severity", target={"episodes": 40}).task(0).cohorts
    cohorts = cohorts.with_target(replace(cohorts.target, action=0 * cohorts.target.action))
    assert not judge_of(cohorts).checks[1].passed


def test_a_hidden_class_that_explains_the_history_is_adjusted_for():
    task = cfpt.Synthetic(source={"episodes": 2000}, target={"shares": (0.5, 0.5)}).task(0)
    policy = cfpt.methods.Latent().fit(task.cohorts, cfpt.Weights()).policy
    judgement = verdict_on(task.cohorts, policy=policy)
    truth = task.truth.target.courses(20_000, np.random.default_rng(0), policy, False)
    assert judgement.has_hidden_states
    assert (judgement.verdict, judgement.rests_on, judgement.partial) == ("gain", "model", None)
    assert judgement.value.low < truth.returns.mean() < judgement.value.high
    nuisances, (part,) = judgement.held_out.nuisances[0], judgement.held_out.parts
    few = replace(
        nuisances, simulated=replace(nuisances.simulated, seen=nuisances.simulated.seen // 200)
    )
    assert nuisances.unmodelled(part) < 0.1 < few.unmodelled(part)
    weight, log = judgement.held_out.scored("model")[0].weight, task.cohorts.target
    assert np.average(part.advice[np.arange(len(weight)), log.action], weights=weight) > 0.9


def test_a_hidden_state_that_echoes_the_last_action_is_caught(monkeypatch):
    """Such a state predicts the next action as well as anything can, so history shows nothing."""
    rng = np.random.default_rng(0)
    actions = (rng.random((400, 6)) < 0.2).cumsum(axis=1) % 2
    log = episodes_of(*([(0, a, 0, 0) for a in row] for row in actions))
    cohorts = cfpt.Cohorts(space_of(2, 2, [1]), cfpt.Episodes.none(), log)

    def forecast(log, hospital, driven=True):
        repeats = 0.2 + 0.6 * np.eye(2)[np.roll(log.action, 1)]
        return np.where((log.time > 0)[:, None] & driven, repeats, 0.5)

    monkeypatch.setattr(
        hidden_states, "best_model", lambda *_, **__: SimpleNamespace(forecast=forecast)
    )
    logs = [target_nuisances(cohorts).propensity]
    assert trace_in(logs).is_gone_in(trace_in(logs, [forecast(log, 1)]))
    assert not hidden_states.imputed(cohorts, logs, trace_in(logs))


def drifting(seed, size, habit=0.0, insight=0.0):
    """Treatment does nothing. Clinicians repeat themselves, or see a severity that is read with
    noise and lowers the reward."""
    rng, (patient, step) = np.random.default_rng(seed), np.indices((size, 5))
    severe = (rng.random((size, 5)) < [0.5, 0.1, 0.1, 0.1, 0.1]).cumsum(axis=1) % 2
    drug = np.where(rng.random(step.shape) < insight, severe, rng.integers(2, size=step.shape))
    for time in range(1, 5):
        drug[:, time] = np.where(rng.random(size) < habit, drug[:, time - 1], drug[:, time])
    columns = {
        "patient": patient,
        "step": step,
        "x0": severe + rng.normal(0, 0.35, step.shape),
        "action": np.where(drug, "drug", "wait"),
        "reward": rng.normal(-severe, 0.3),
        "terminal": step == 4,
    }
    return cohorts_of(pd.DataFrame({name: column.ravel() for name, column in columns.items()}))


def test_a_faint_trace_is_adjusted_for_if_a_hidden_state_explains_it():
    cohorts = drifting(0, 3000, insight=0.35)
    trace, judgement = trace_in([target_nuisances(cohorts).propensity]), verdict_on(cohorts, 1)
    assert trace.is_found and not trace.is_strong
    assert judgement.verdict == "no gain shown"
    assert (
        fixed([target_nuisances(cohorts)], judgement.held_out.parts[0].policy)
        .gain("model")
        .interval()
        .low
        > 0
    )


def test_a_clear_trace_is_found_however_faint():
    trace = trace_in([target_nuisances(drifting(0, 8000, habit=0.045)).propensity])
    assert trace.is_found and trace.share < 0.002


@pytest.mark.parametrize(("habit", "passes"), [(0.08, True), (0.12, False)])
def test_a_habit_is_named_and_fails_the_check_unless_it_is_faint(habit, passes):
    judge = judge_of(drifting(0, 3000, habit=habit))
    assert (judge.checks[1].passed, judge.has_hidden_states) == (passes, False)
    assert "the previous action" in judge.checks[1].finding


def test_a_trace_that_no_line_can_see_fails_the_check():
    table = course(0, 600, 4, lambda x, drug: x[1])
    agrees = (table["x0"] > 0) == (table["x0"].shift() > 0)
    table["action"] = np.where(agrees, "drug", "wait")
    trace = trace_in([target_nuisances(cohorts_of(table)).propensity])
    assert trace.is_strong and trace.share < 0.01
    assert not trace.is_gone_in(trace._replace(share=0))
    assert trace._replace(share=0).is_gone_in(trace._replace(is_strong=False, share=1e-5))


def test_confounding_by_a_lasting_state_is_no_trace():
    """The past then copies the present, which helps a forest that has little else to go on."""

    def is_found(seed):
        table, rng = course(seed, 1500, 3, lambda x, drug: x[1]), np.random.default_rng(seed)
        lasting = rng.normal(size=(1500, 12)).repeat(3, axis=0)
        table[[f"x{n}" for n in range(2, 14)]] = lasting
        treated = lasting[:, 0] * 2 + rng.logistic(size=len(table)) > 0
        table["action"] = np.where(treated, "drug", "wait")
        trace = trace_in([target_nuisances(cohorts_of(table)).propensity])
        assert not trace.is_strong
        return trace.is_found

    assert sum(map(is_found, range(5))) <= 1
