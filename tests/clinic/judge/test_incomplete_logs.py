"""Every layout with every kind of loss: the quick part of benchmarks/follow_up.py."""

import numpy as np
import pytest
from follow_up import true_practice
from incomplete_logs import TRIALS, Trial, keys_for, logs, patients
from support import judged

from cfpt import InputError, Logs


@pytest.mark.parametrize("trial", TRIALS, ids=lambda trial: "-".join(map(str, trial[:3])))
def test_every_layout_gives_one_answer_near_the_truth(trial):
    first, *others = (
        judged(logs(trial, each, 0, 1500), "constant").scores for each in trial.layouts
    )
    scale = 1 if trial.outcome == "death" else 20
    assert first["checks_passed"]
    assert first["gain_bound"] < 0.015 * scale  # One bound in forty is a little above 0 by chance.
    assert first["practice_value"] == pytest.approx(true_practice(trial), abs=0.045 * scale)
    # With several decisions, a wide table and a table of events add columns to the state.
    slack = scale * (1e-6 if trial.decisions == 1 else 0.01)
    for scores in others:
        assert scores["verdict"] == first["verdict"]
        assert scores["practice_value"] == pytest.approx(first["practice_value"], abs=slack)
        assert scores["gain"] == pytest.approx(first["gain"], abs=slack)


@pytest.mark.parametrize("outcome", ["death", "score"])
@pytest.mark.parametrize("decisions", [1, 2])
def test_a_real_effect_is_shown_despite_the_loss(outcome, decisions):
    scores = judged(logs(Trial(outcome, decisions, "column", True), "visits", 1, 4000)).scores
    assert scores["verdict"] == "gain"


@pytest.mark.parametrize("decisions", [1, 2])
def test_neither_the_sign_nor_the_origin_of_the_outcome_matters(decisions):
    trial = Trial("score", decisions, "arm", True)
    who = patients(trial, 0)

    def scores(score, **keys):
        return judged(Logs(**keys_for(trial, "visits", who._replace(score=score)) | keys)).scores

    plain, negated = scores(who.score), scores(-who.score, goal="low")
    shifted = scores(who.score + 1000)
    for other in (negated, shifted):
        assert other["verdict"] == plain["verdict"]
        assert other["gain"] == pytest.approx(plain["gain"], abs=0.005)
    assert negated["value_low"] == pytest.approx(-plain["value_high"])
    assert shifted["practice_value"] == pytest.approx(plain["practice_value"] + 1000, abs=0.005)


def test_counts_stand_for_rows():
    trial = Trial("death", 1, "arm", True)
    who = patients(trial, 0)
    coarse = who._replace(age=who.age // 20, risk=np.sign(who.risk), time=np.ceil(who.time))
    keys = keys_for(trial, "rows", coarse)
    rows = judged(Logs(**keys)).scores
    keys["target"] = keys["target"].drop(columns="id").value_counts().reset_index(name="Freq")
    with pytest.raises(InputError, match=r"env\.columns\.count=Freq"):
        Logs(**keys).describe()
    keys["columns"]["count"] = "Freq"
    counts = judged(Logs(**keys)).scores
    assert counts["verdict"] == rows["verdict"]
    assert counts["gain"] == pytest.approx(rows["gain"], abs=1e-4)
