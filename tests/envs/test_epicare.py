import numpy as np
import pytest

from cfpt.envs import epicare_model
from cfpt.envs.epicare import EpiCare
from cfpt.evaluation.truth import true_scores
from cfpt.policies.tabular import TabularPolicy

PUBLISHED = (24.7, 21.9, 11.2, 20.2, 22.7, 18.5, 12.6, 15.4)


def test_instance_one_is_the_published_one():
    truth = epicare_model.instance(1)
    found = (*truth.mean[0, :2], truth.cost[0], truth.cure.sum(), np.trace(truth.moves))
    assert found == pytest.approx((0.834044, 1.440649, 1.643395, 21.654630, 12.589173), abs=1e-6)
    assert truth.first_diseases[0] == pytest.approx(0.031433, abs=1e-6)


def test_the_logging_policy_and_the_oracle_score_as_published():
    rng, oracle = np.random.default_rng(0), []
    for number, published in enumerate(PUBLISHED, 1):
        clinic = EpiCare(instance=number).hospital()
        # The published figure is within 0.5, and this one has a standard error of 0.4.
        logged = clinic.courses(20_000, rng, None, False).returns.mean()
        assert logged == pytest.approx(published, abs=1.5)
        best = TabularPolicy.deterministic(clinic.dynamics.merit.argmax(axis=1), 16)
        oracle.append(true_scores(clinic, best, rng, sees_group=True)["true_reward"])
    assert np.mean(oracle) == pytest.approx(95.2, abs=0.3)


def test_the_chance_of_an_adverse_event_matches_counting():
    truth = epicare_model.instance(1)
    disease, treatment = np.unravel_index(truth.adverse.argmax(), truth.adverse.shape)
    mean, spread = truth.mean[disease] + truth.effect[treatment], truth.spread[disease]
    draws = np.random.default_rng(0).multivariate_normal(mean, spread @ spread.T, 400_000)
    counted = (draws.max(axis=1) > np.log(999)).mean()
    assert truth.adverse.max() == pytest.approx(counted, rel=0.15)


def test_the_target_is_shifted_only_beside_a_source():
    shifted, alone = EpiCare().task(0), EpiCare(source={"episodes": 0}).task(0)
    published = epicare_model.instance(1).first_diseases
    assert (len(shifted.cohorts.source), len(shifted.cohorts.target)) == (2048, 256)
    assert (alone.cohorts.has_source, len(alone.cohorts.target)) == (False, 2048)
    assert np.allclose(alone.truth.target.initial[:16], published)
    assert np.abs(shifted.truth.target.initial[:16] - published).sum() > 0.5


def test_symptoms_are_rounded_after_admission_and_unlogged_after_remission():
    log = EpiCare().task(0).cohorts.source
    rounded = (log.readings == log.readings.round(1)).all(axis=1)
    assert (rounded == (log.time > 0)).all()
    cured = log.next_state[log.last_steps] == 2
    assert (np.isnan(log.final_readings).all(axis=1) == cured).all()
    assert log.lengths.max() == 8
