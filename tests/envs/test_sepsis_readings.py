import numpy as np
import pytest

from cfpt import InputError, Sepsis, Synthetic, TabularPolicy
from cfpt.evaluation.truth import behavior_scores, rollout_scores, true_scores
from cfpt.methods import named
from cfpt.methods.base import Weights
from cfpt.policies.base import Policy

SIZES = {"source": {"episodes": 0}, "target": {"episodes": 600}}
CUTS = ((60, 100), (90, 140), (92,), (50, 70, 180, 300), (1,), (1,), (1,))


def true_states(rows):
    levels = [np.searchsorted(cuts, rows[:, i], side="right") for i, cuts in enumerate(CUTS)]
    return np.ravel_multi_index(levels, (3, 3, 2, 5, 2, 2, 2))


class ByTrueCuts(Policy):
    takes_readings = True

    def __init__(self, table):
        self.table = table

    def begin(self, states):
        return np.empty((len(states), 0))

    def act(self, memory, states):
        return self.table[true_states(states)]

    def observe(self, memory, states, actions, next_states):
        return memory

    def arrays(self):
        return {}


def test_exact_readings_lie_in_the_bands_of_the_discrete_log():
    raw, discrete = (Sepsis(readings=r, **SIZES).task(3).cohorts.target for r in (True, False))
    assert (true_states(raw.readings) == discrete.state).all()
    assert (true_states(raw.final_readings) == discrete.next_state[raw.last_steps]).all()
    assert (raw.state == 0).all() and (raw.next_state == 2).sum() == (raw.reward == 1).sum()


def test_noise_gaps_and_distractors_have_the_size_asked_for():
    exact, noisy, gappy = (
        Sepsis(readings=True, **SIZES, **faults).task(0).cohorts.target
        for faults in ({}, {"noise": 2}, {"missing": 0.2, "distractors": 1})
    )
    errors = (noisy.readings - exact.readings).std(axis=0)
    assert errors == pytest.approx([8, 10, 2, 16, 0, 0, 0], rel=0.05)
    gaps = np.isnan(gappy.readings).mean(axis=0)
    assert gaps == pytest.approx([0.2] * 4 + [0] * 3 + [0.2], abs=0.02)
    with pytest.raises(InputError, match="need readings=true"):
        Sepsis(noise=1)


def test_a_policy_on_readings_scores_as_its_table_does_exactly():
    raw, discrete = (Sepsis(readings=r).hospital(0.8) for r in (True, False))
    table, rng = discrete.behavior.probabilities[720:], np.random.default_rng(0)
    exact, simulated = (
        true_scores(discrete, TabularPolicy(table), rng),
        true_scores(raw, ByTrueCuts(table), rng),
    )
    for name in ("true_reward", "death_rate", "discharge_rate", "true_reward_diabetic"):
        assert simulated[name] == pytest.approx(exact[name], abs=0.02)
    rolled = rollout_scores(raw, ByTrueCuts(table), rng, False, 3000, 10)["rollout_reward"]
    assert rolled == pytest.approx(exact["true_reward"], abs=0.06)
    assert behavior_scores(raw)["behavior_reward"] == behavior_scores(discrete)["behavior_reward"]


@pytest.mark.parametrize("name", ["blind", "pooled", "regpi", "red_cfpt", "cfpt"])
def test_methods_that_need_a_source_say_so(name):
    with pytest.raises(InputError, match=r"no source.*pessimistic"):
        named(name).check(Synthetic(**SIZES).task(0).cohorts)


def test_without_a_source_pooling_methods_use_the_target_alone():
    cohorts = Synthetic(**SIZES).task(0).cohorts
    for method in (named("pessimistic"), named("spibb")):
        method.check(cohorts)
        pooled, alone = (
            method.model_copy(update={"use_source": use}).fit(cohorts, Weights()).policy
            for use in (True, False)
        )
        assert (pooled.probabilities == alone.probabilities).all()
