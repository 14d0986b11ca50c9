"""The latent method on raw readings, in a small world whose values are known."""

from dataclasses import replace

import numpy as np
import pytest

import cfpt
from cfpt.data import TARGET, Cohorts, Episodes, Features, Reading, Space, episodes_from_steps
from cfpt.latent.choice import best_model
from cfpt.latent.classes.model import LatentModel
from cfpt.latent.overfitting import reward_scores
from cfpt.methods import Latent
from cfpt.policies.base import draw_actions

SPACE = Space(
    ("in care", "died", "recovered"),
    ("wait", "treat"),
    np.array([False, True, True]),
    8,
    -1.0,
    readings=(Reading("marker"), Reading("noise"), Reading("constant"), Reading("never taken")),
)
# By severity and action: goes on, dies, recovers. Treatment helps the severe and harms the mild.
OUTCOMES = np.array([[[0.8, 0.02, 0.18], [0.8, 0.12, 0.08]], [[0.7, 0.28, 0.02], [0.8, 0.1, 0.1]]])


def ward(patients, rng, policy=None, treats=True):
    """The clinicians see the severity. The log shows a noisy marker of it, with gaps."""

    def read(severe):
        rows = rng.normal(size=(len(severe), 4)) * [8, 1, 0, np.nan] + [50, 0, 1, 0]
        rows[:, 0] += np.where(rng.random(len(severe)) < 0.1, np.nan, 25 * severe)
        return rows

    patient, severe = np.arange(patients), rng.integers(2, size=patients)
    rows, steps, seen = read(severe), [], []
    memory = policy.begin(rows) if policy else None
    for _ in range(SPACE.horizon):
        action = treats * (severe ^ (rng.random(len(severe)) < 0.25))
        action = draw_actions(policy.act(memory, rows), rng) if policy else action
        outcome = draw_actions(OUTCOMES[severe, action], rng)
        steps.append((patient, 0 * patient, action, np.array([0.0, -1, 1])[outcome], outcome))
        seen.append(rows)
        going = outcome == 0
        patient, severe = patient[going], severe[going] ^ (rng.random(going.sum()) < 0.15)
        before, rows = rows[going], read(severe)
        memory = policy.observe(memory[going], before, action[going], rows) if policy else None
    order = np.argsort(np.concatenate([step[0] for step in steps]), kind="stable")
    return replace(episodes_from_steps(steps), readings=np.vstack(seen)[order])


@pytest.fixture(scope="module")
def cohorts():
    return Cohorts(SPACE, Episodes.none(), ward(2000, np.random.default_rng(0)))


@pytest.fixture(scope="module")
def fit(cohorts):
    return Latent().fit(cohorts, cfpt.Weights())


def test_the_policy_beats_practice_and_the_model_knows_by_how_much(cohorts, fit):
    rng = np.random.default_rng(1)
    truth = ward(20_000, rng, fit.policy).returns.mean()
    assert truth > ward(20_000, rng).returns.mean() + 0.1
    model = best_model(cohorts)
    assert model is Latent().model(cohorts)[0]
    assert model.simulate(fit.policy, 20_000, rng).returns.mean() == pytest.approx(truth, abs=0.06)
    assert set(fit.tables["candidates"]["form"]) == {"levels", "profiles"}


def test_one_wild_reward_cannot_outweigh_the_rest_of_a_log():
    errors = np.append(np.full(200, 1.0), 64)
    closer_to_the_outlier = np.append(np.full(200, 1.5), 60)
    assert reward_scores(errors, 1).sum() > reward_scores(closer_to_the_outlier, 1).sum()


def test_states_are_described_in_the_readings_units(fit):
    table = fit.tables["hidden_states"].query("`target share` > 0.1")
    medians = table["marker"].str.split().str[0].astype(float)
    assert set(table["advice"]) == {"wait", "treat"}
    np.testing.assert_allclose(medians, np.where(table["advice"] == "treat", 75, 50), atol=4)
    assert "ignores 3 of 4 columns" in fit.message


def test_a_saved_policy_takes_gaps_and_wild_values(fit, tmp_path):
    cfpt.SavedPolicy(fit.policy, SPACE).save(tmp_path / "policy.npz")
    loaded = cfpt.load_policy(tmp_path / "policy.npz").policy
    rows = np.full((3, 4), np.nan)
    rows[:2, 0] = -1e9, 1e9
    np.testing.assert_array_equal(loaded.begin(rows), fit.policy.begin(rows))
    assert loaded.act(loaded.begin(rows), rows)[:2].argmax(axis=1).tolist() == [0, 1]
    np.testing.assert_allclose(loaded.belief(loaded.begin(rows)).sum(axis=1), 1, atol=1e-5)


def test_without_belief_the_past_is_forgotten(cohorts, fit):
    def after_a_gap(policy):
        rows, gaps = np.array([[40.0, 0, 1, 0], [85, 0, 1, 0]]), np.full((2, 4), np.nan)
        memory = policy.observe(policy.begin(rows), rows, np.array([0, 0]), gaps)
        return len(set(policy.act(memory, gaps).argmax(axis=1)))

    assert after_a_gap(fit.policy) == 2
    assert after_a_gap(Latent(belief=False).fit(cohorts, cfpt.Weights()).policy) == 1


@pytest.mark.parametrize("kind", ["levels", "profiles"])
def test_the_same_actions_give_back_the_log_and_others_do_not(cohorts, kind):
    model, tried = Latent().model(cohorts)
    chain = next(each.chain for each in tried if each.chain.form.name == kind)
    model = replace(model, fits=[chain])
    wait, treat = (cfpt.TabularPolicy.deterministic([action] * 3, 2) for action in (0, 1))
    log, rng = ward(300, np.random.default_rng(2), treats=False), np.random.default_rng(3)
    ended = np.flatnonzero(log.next_state[log.last_steps] > 0)
    same, other = (model.replay(log, ended, policy, rng) for policy in (wait, treat))
    np.testing.assert_array_equal(same.readings, log.take(ended).readings)
    np.testing.assert_allclose(same.returns, log.returns[ended], atol=1e-6)
    np.testing.assert_array_equal(other.readings[other.time == 0], same.readings[same.time == 0])
    assert other.action.all()
    assert 0.1 < np.mean(np.abs(other.returns - same.returns) > 0.5) < 0.9


@pytest.mark.parametrize(("episodes", "useless"), [(1, False), (20, False), (20, True)])
def test_tiny_and_empty_logs_give_a_working_model(episodes, useless):
    rng = np.random.default_rng(0)
    log, others = ward(episodes, rng), ward(5, rng)
    log = replace(log, readings=log.readings * np.nan) if useless else log
    cohorts = Cohorts(SPACE, Episodes.none(), log)
    policy, model = Latent().fit(cohorts, cfpt.Weights()).policy, best_model(cohorts)
    np.testing.assert_allclose(model.forecast(others, TARGET).sum(axis=1), 1)
    assert not model.process.terminal[model.infer(others, TARGET, rng).state].any()
    assert np.isfinite(model.simulate(policy, 50, rng).returns).all()


def test_unlogged_final_states_are_inferred():
    """Two features flip independently, and the patient dies when both are on. Only treatment keeps
    the first off, and the log shows no state in which a patient died."""
    rng, steps, patient = np.random.default_rng(0), [], np.arange(3000)
    values = np.array([(0, 0), (0, 1), (1, 0), (-1, -1)])
    features = Features(("a", "b"), (("off", "on"),) * 2, values)
    space = Space(tuple("0123"), ("wait", "treat"), np.arange(4) == 3, 6, -1.0, features)
    state = rng.integers(3, size=len(patient))
    for _ in range(space.horizon):
        action, (a, b) = rng.integers(2, size=len(patient)), values[state].T
        a = rng.random(len(a)) < np.where(action, 0.05 + 0.3 * a, 0.3 + 0.6 * a)
        reached = 2 * a + (b ^ (rng.random(len(b)) < 0.25))
        steps.append((patient, state, action, -1.0 * (reached == 3), reached))
        patient, state = patient[reached < 3], reached[reached < 3]
    cohorts = Cohorts(space, Episodes.none(), episodes_from_steps(steps))
    model, tried = Latent().model(cohorts)
    arriving = [t.chain for t in tried if hasattr(t, "chain") and t.chain.form.ends_on_arrival]
    deadliest = np.sort(arriving[0].ends[0, 1, 0])
    assert deadliest[-1] > 0.9 > 0.15 > deadliest[-2]
    # So few states suit the class model just as well, and it keeps a close contest.
    assert isinstance(model, LatentModel)
