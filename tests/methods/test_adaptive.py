"""`adaptive` against known models, and on logs where a plain count misleads."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from mdptoolbox.mdp import PolicyIteration
from scipy.stats import dirichlet_multinomial
from support import episodes_of, space_of

import cfpt
from cfpt.core.adaptive.habits import for_all_patients
from cfpt.core.adaptive.likeness import _marginal_likelihood
from cfpt.core.compiled.batching import vmapping
from cfpt.data.conditions import Ban, Condition
from cfpt.methods import Adaptive
from cfpt.methods.adaptive.problem import problem_of

STATES, ACTIONS = 20, 3  # Nearly all tests have this size, so that they share compiled code.


def fitted(cohorts, **settings):
    return Adaptive(**settings).fit(cohorts, cfpt.Weights())


def model(seed):
    """Three successors and an end for each row. The last state is the end."""
    rng = np.random.default_rng(seed)
    chances = np.zeros((STATES + 1, ACTIONS, STATES + 1))
    for row in np.ndindex(STATES, ACTIONS):
        chances[row][rng.choice(STATES, 3, replace=False)] = 0.8 * rng.dirichlet(np.full(3, 2))
    chances[..., STATES] = 1 - chances.sum(axis=2)
    rewards = rng.normal(size=chances.shape)
    rewards[STATES] = 0
    return chances, rewards


def task(source, target, sizes=(2000, 100), kind="random", seed=0):
    start = np.append(np.full(STATES, 1 / STATES), 0)
    sites = (
        {"transitions": chances, "rewards": rewards, "initial": start, "episodes": size}
        for (chances, rewards), size in zip((source, target), sizes, strict=True)
    )
    env = cfpt.Tabular(source=next(sites), target=next(sites), horizon=60, behavior={"kind": kind})
    return env.task(seed).cohorts


def regret(target, fit):
    """What the advised actions lose against the best ones, as a share of what random ones lose."""
    chances, rewards = target
    paid = (chances * rewards).sum(axis=2)
    solver = PolicyIteration(chances.transpose(1, 0, 2), paid, 0.99)
    solver.run()
    values = (paid + 0.99 * chances @ np.array(solver.V))[:STATES]
    loss = values.max(axis=1, keepdims=True) - values
    return (loss * fit.policy.probabilities[:STATES]).sum() / loss.mean(axis=1).sum()


def test_with_ample_data_it_finds_the_targets_best_plan_whatever_the_source():
    fit = fitted(task(model(0), model(1), (2000, 20_000)))
    assert regret(model(1), fit) < 0.005
    assert fit.info["converged"] and fit.info["borrowed"] < 0.02


def test_it_borrows_from_a_like_source_and_not_from_an_unrelated_one():
    alike, unrelated = (fitted(task(model(seed), model(1))) for seed in (1, 0))
    assert regret(model(1), alike) < 0.03
    assert alike.info["borrowed"] > 0.7 and alike.info["differs"] < 0.15
    assert unrelated.info["borrowed"] < 0.05 and unrelated.info["differs"] > 0.95
    assert regret(model(1), unrelated) < 0.4


def test_it_says_which_rows_differ():
    is_changed = np.random.default_rng(0).random((STATES + 1, ACTIONS, 1)) < 0.3
    target = [np.where(is_changed, *pair) for pair in zip(model(0), model(1), strict=True)]
    rows = fitted(task(model(1), target, (2000, 200))).tables["shift"].query("target_steps >= 5")
    truth = is_changed[rows["state"].astype(int), rows["action"].astype(int), 0]
    assert ((rows["differs"] > 0.5) == truth).mean() > 0.95
    assert rows["borrowed"][truth].mean() < 0.2 < 0.6 < rows["borrowed"][~truth].mean()


def test_it_follows_actions_that_the_sites_name_differently():
    target = [each[:, [1, 2, 0]] for each in model(1)]
    fit = fitted(task(model(1), target))
    likest = fit.tables["actions"].query("share > 0.8")
    assert list(likest["works_like"]) == ["1", "2", "0"]
    assert regret(target, fit) < 0.05


def test_it_notices_a_shift_in_rewards_alone():
    target = model(1)[0], model(0)[1]
    fit = fitted(task(model(1), target, (2000, 300)))
    assert regret(target, fit) < 0.15


def test_it_heeds_clinicians_as_far_as_they_are_right():
    """The source is unrelated, so its best actions, which outdated clinicians take, are no good."""
    expert, outdated = (
        fitted(task(model(0), model(1), (2000, 150), kind)) for kind in ("expert", "outdated")
    )
    assert regret(model(1), expert) < 0.03
    assert regret(model(1), outdated) < 0.4


def test_a_summary_gives_the_policy_of_the_rows_and_no_source_that_of_use_source_false():
    cohorts = task(model(1), model(1))
    summary, alone = (
        replace(cohorts, source=source) for source in (cohorts.source.counts, cfpt.Episodes.none())
    )
    assert list(fitted(summary).policy.actions) == list(fitted(cohorts).policy.actions)
    unused = fitted(cohorts, use_source=False)
    assert list(fitted(alone).policy.actions) == list(unused.policy.actions)
    assert "borrowed" not in unused.info and regret(model(1), unused) < 0.4


def test_of_several_sources_it_leans_on_the_like_one():
    cohorts, other = task(model(1), model(1), (500, 100)), task(model(0), model(0)).source
    logs, names = (cohorts.source, other), ("state", "action", "reward", "next_state")
    both = cfpt.Episodes(
        *(np.concatenate([getattr(log, name) for log in logs]) for name in names),
        bounds=np.cumsum([0, *logs[0].lengths, *other.lengths]),
        site=np.repeat(["like", "other"], [500, len(other)]),
    )
    fit = fitted(replace(cohorts, source=both))
    weights = fit.tables["sources"].set_index("site")["weight"]
    assert weights["like"] == 1 and weights["other"] < 0.01
    assert regret(model(1), fit) < 0.05


def test_the_unit_of_reward_does_not_matter():
    chances, rewards = model(1)
    policies = [
        list(fitted(task(model(0), (chances, rewards))).policy.actions),
        *(
            list(
                fitted(task((model(0)[0], k * model(0)[1]), (chances, k * rewards))).policy.actions
            )
            for k in (1e-6, 1e6)
        ),
    ]
    assert policies[0] == policies[1] == policies[2]


def test_vmapped_seeds_equal_seeds_fitted_alone():
    jobs = [(task(model(0), model(1), seed=seed), cfpt.Weights()) for seed in range(2)]
    with vmapping(2):
        together = Adaptive().fit_batch(jobs)
    for fit, (cohorts, _) in zip(together, jobs, strict=True):
        assert list(fit.policy.actions) == list(fitted(cohorts).policy.actions)
        assert fit.info == pytest.approx(fitted(cohorts).info)


def test_it_plans_around_a_ban():
    """Action 0 leads to state 1, where only the banned action pays well."""
    space = space_of(STATES + 1, ACTIONS, [STATES])
    courses = [[(0, 0, 0, 1), (1, 0, 1, STATES)], [(0, 0, 0, 1), (1, 1, 0, STATES)]]
    log = episodes_of(*[*courses, [(0, 1, 0.5, STATES)]] * 50)
    free = cfpt.Cohorts(space, cfpt.Episodes.none(), log)
    banned = replace(free, space=replace(space, bans=(Ban((Condition(0, (1,)),), 0),)))
    assert list(fitted(free).policy.actions[:2]) == [0, 0]
    assert list(fitted(banned).policy.actions[:2]) == [1, 1]


@pytest.mark.parametrize("steps", [[(0, 1, 0, STATES)], [(0, 1, 5, 1)], [(0, 1, -1, -1)]])
def test_one_logged_step_gives_its_action(steps):
    space = space_of(STATES + 1, ACTIONS, [STATES], horizon=1)
    fit = fitted(cfpt.Cohorts(space, cfpt.Episodes.none(), episodes_of(steps)))
    assert fit.policy.actions[0] == 1
    assert np.isfinite(list(fit.info.values())).all()


def test_lost_patients_do_not_count_against_their_arm():
    """The drug saves 70% and placebo 60%. Most of the drug's patients drop out, which leaves its
    deaths over-represented among the endings that were seen."""
    rng, size = np.random.default_rng(0), 4000
    drug = rng.random(size) < 0.5
    death = rng.exponential(365 / -np.log(np.where(drug, 0.7, 0.6)))
    left = np.where(drug & (rng.random(size) < 0.7), rng.uniform(0, 365, size), 400)
    table = pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], size),
            "arm": np.where(drug, "drug", "placebo"),
            "days": np.minimum(death, left).round() + 1,
            "died": 1 * (death < left),
        }
    )
    columns = {"episode": False, "state": ["sex"], "action": "arm", "event": "died"}
    env = cfpt.Logs(target=table, columns=columns | {"event_time": "days"}, follow_up=365)
    cohorts = env.task(0).cohorts
    policy = cfpt.SavedPolicy(fitted(cohorts).policy, cohorts.space)
    assert [policy.recommend({"sex": sex}) for sex in "fm"] == ["drug", "drug"]


def test_it_finds_clinicians_who_saw_a_hidden_class_and_only_those():
    def saw_more(share):
        sites = {"source": {"episodes": 0}, "target": {"p_diabetes": share}}
        return problem_of(cfpt.Sepsis(**sites).task(0).cohorts, True).saw_more

    assert saw_more(0.5) and not saw_more(0)


def test_an_action_chosen_for_a_minority_is_credited_only_for_them():
    """Of 100 patients treated on purpose, 75 got action 0 and 25 action 1. The mean value is .4."""
    visits = np.array([[[0, 0, 0, 0]], [[80, 30, 5, 5]]], float)
    with jax.enable_x64(True):
        values = for_all_patients(jax.numpy.array([[0.6, 0.7, 0.2, 0.1]]), jax.numpy.array(visits))
    expected = [0.6 - 0.25 * 75 / 80 * 0.2, 0.7 - 0.75 * 25 / 30 * 0.3, 0.2, 0.1]
    assert np.asarray(values)[0] == pytest.approx(expected)


def test_a_rows_likelihood_is_scipys_up_to_the_order_of_its_steps():
    mean, count = np.array([0.5, 0.3, 0.2]), np.array([3, 1, 0])
    with jax.enable_x64(True):
        arrays = np.zeros(2, int), count[:2] * 1.0, np.array([4.0]), mean[:2], np.array([7.0])
        ours = _marginal_likelihood(*map(jax.numpy.asarray, arrays)).item()
    assert ours + np.log(4) == pytest.approx(dirichlet_multinomial.logpmf(count, 7 * mean, 4))


def test_clinicians_who_never_vary_are_not_overruled_on_a_shifted_sources_word():
    start = np.append(np.full(STATES, 1 / STATES), 0)
    chances, rewards = model(1)
    for target in ((chances, -rewards), (chances[:, [1, 2, 0]], rewards[:, [1, 2, 0]])):
        source, own = (
            {"transitions": each[0], "rewards": each[1], "initial": start, "episodes": 2000}
            for each in (model(1), target)
        )
        env = cfpt.Tabular(source=source, target=own, horizon=60, behavior={"epsilon": 0})
        assert regret(target, fitted(env.task(0).cohorts)) < 0.02


def test_a_rare_catastrophe_counts_in_the_states_that_were_spared_it():
    """Action 0 pays 1, but -300 in every hundredth step, so its mean is -2. Action 1 pays 0.5."""
    space, advised = space_of(STATES + 1, ACTIONS, [STATES]), []
    for seed in range(10):
        risky, safe = np.random.default_rng(seed).choice(STATES, (2, 1000))
        steps = [(state, 0, -300 if n % 100 == 0 else 1) for n, state in enumerate(risky)]
        steps += [(state, 1, 0.5) for state in safe]
        log = episodes_of(*([(*step, STATES)] for step in steps))
        advised.append(fitted(cfpt.Cohorts(space, cfpt.Episodes.none(), log)).policy.actions)
    # Six states in ten log no catastrophe, and their own means would all mislead.
    assert (np.array(advised)[:, :STATES] == 0).mean() < 0.05


def test_a_summary_without_its_rare_transitions_gives_no_claim_that_the_sites_differ():
    cohorts = task(model(1), model(1), (300, 100))
    counts = cohorts.source.counts
    common = type(counts)(*(column[counts.count >= 5] for column in vars(counts).values()))
    fit = fitted(replace(cohorts, source=common))
    assert "differs" not in fit.info and fit.tables["shift"]["differs"].isna().all()
