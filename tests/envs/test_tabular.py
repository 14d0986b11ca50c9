"""A user's own arrays, against pymdptoolbox and hand-computed cases."""

from pathlib import Path

import mdptoolbox.mdp
import numpy as np
import pytest
from scipy import sparse
from support import results_in

import cfpt

S, A, H = 6, 2, 7


def arrays(seed=0):
    """The last state ends an episode."""
    rng = np.random.default_rng(seed)
    P, R = rng.dirichlet(np.ones(S), (S, A)), rng.normal(size=(S, A, S))
    P[-1], R[-1] = np.eye(S)[-1], 0
    return {"transitions": P, "rewards": R, "initial": np.append(np.full(S - 1, 0.2), 0)}


def by_mdptoolbox(site, chances):
    """The policy's own chain, as a process with one action."""
    P, R = site["transitions"], site["rewards"]
    mean = R if R.ndim == 2 else (P * R).sum(axis=2)
    chain = np.einsum("sa,san->sn", chances, P)
    chain[:, -1] += 1 - chain.sum(axis=1)
    solver = mdptoolbox.mdp.FiniteHorizon(chain[None], (chances * mean).sum(axis=1)[:, None], 1, H)
    solver.run()
    return site["initial"] @ solver.V[:, 0]


@pytest.mark.parametrize("method", ["cfpt", "bc"])
@pytest.mark.parametrize("by_next_state", [True, False])
def test_the_true_reward_is_exact(method, by_next_state):
    target = arrays(1)
    target["rewards"] = target["rewards"] if by_next_state else target["rewards"][..., 0]
    env = cfpt.Tabular(source=arrays() | {"episodes": 300}, target=target, horizon=H)
    result = cfpt.fit(env, method)
    scores, log = result.scores, result.cohorts.target
    assert scores["true_reward"] == pytest.approx(
        by_mdptoolbox(target, result.fit.policy.probabilities)
    )
    assert scores["true_reward_se"] == 0 and log.lengths.max() == H and S - 1 not in log.state
    error = log.returns.std() / np.sqrt(len(log))
    assert abs(scores["observed_reward"] - scores["behavior_reward"]) < 3 * error


def test_the_logs_follow_the_best_action_but_for_noise():
    site = {"transitions": np.ones((1, 2, 1)), "rewards": [[0, 1]], "initial": [1]}
    env = cfpt.Tabular(target=site, horizon=5, behavior={"epsilon": 0.4})
    scores = cfpt.fit(env, "scratch").scores
    assert (scores["behavior_reward"], scores["true_reward"]) == pytest.approx((4, 5))


@pytest.mark.parametrize(
    "as_sparse",
    [
        sparse.coo_array,
        lambda cube: sparse.csr_matrix(cube.reshape(-1, S)),
        lambda cube: [sparse.csr_array(cube[:, action]) for action in range(A)],
    ],
)
def test_sparse_arrays_give_the_same_logs(as_sparse):
    site = arrays()
    other = site | {name: as_sparse(site[name]) for name in ("transitions", "rewards")}
    first, second = (
        cfpt.Tabular(target=s, horizon=H).task(0).cohorts.target for s in (site, other)
    )
    assert np.array_equal(first.reward, second.reward)


def changed(name, place, value):
    site = arrays()
    site[name][place] = value
    return site


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (changed("transitions", (2, 1), 0.1), r"target: transitions\[2, 1, :\] sums to 0.6,"),
        (changed("transitions", 2, 0), r"initial\[2\] is 0.2. That state offers no action"),
        (changed("transitions", 5, 0) | {"rewards": np.ones((S, A))}, "would never be paid"),
        (changed("transitions", (3, 0, 4), np.nan), r"transitions\[3, 0, 4\] is nan"),
        (changed("transitions", (3, 0, 4), -0.5), r"transitions\[3, 0, 4\] is -0.5"),
        (changed("rewards", (1, 1, 0), np.inf), r"rewards\[1, 1, 0\] is inf"),
        (changed("initial", 0, 0.5), "initial sums to 1.3"),
        (
            arrays() | {"rewards": np.zeros((A, S))},
            r"rewards has the shape \(2, 6\). Give \(6, 2\)",
        ),
        (arrays() | {"transitions": np.ones((A, S, S)) / S}, "action in the middle"),
        ({"transitions": np.ones((1, 1, 1))}, "rewards is missing"),
    ],
)
def test_a_bad_entry_is_named(site, message):
    with pytest.raises(cfpt.InputError, match=message):
        cfpt.Tabular(target=site, horizon=H)


def test_files_on_the_command_line(cli):
    site = arrays(1)
    places = np.argwhere(site["transitions"])
    listed = {name: site[name][tuple(places.T)] for name in ("transitions", "rewards")}
    np.savez("a.npz", **arrays())
    np.savez("b.npz", **site | listed | {"transitions": np.c_[places, listed["transitions"]]})
    command = ["env=tabular", "env.source.path=a.npz", "env.target.path=b.npz", f"env.horizon={H}"]
    cli(*command, "tracking.enabled=false", "workers=1", "hydra.run.dir=run")
    same = cfpt.fit(cfpt.Tabular(source=arrays(), target=site, horizon=H))
    assert results_in("run")["true_reward"].item() == pytest.approx(same.scores["true_reward"])
    Path("b.npz").write_text("P")
    with pytest.raises(cfpt.InputError, match=r"b\.npz is not an \.npz file with the arrays"):
        cfpt.Tabular(target="b.npz", horizon=H).describe()


# Each action is cured or not, and two of its three rows differ in nothing but their place.
ROWS = np.array([[0, 0, 1, 0.2], [0, 0, 0, 0.4], [0, 0, 0, 0.4], [1, 0, 1, 1]])
ROWS = np.vstack([ROWS, [[0, 1, 1, 0.6], [0, 1, 0, 0.2], [0, 1, 0, 0.2], [1, 1, 1, 1]]])
PAID = np.array([1.0, -1, -1, 0] * 2)


def listed_as_sparse(values, rows=ROWS):
    return sparse.coo_array((values, tuple(rows[:, :3].T.astype(int))), (2, 2, 2))


@pytest.mark.parametrize(
    ("transitions", "rewards"),
    [(ROWS, PAID), (listed_as_sparse(ROWS[:, 3]), listed_as_sparse(PAID))],
)
def test_repeated_rows_are_separate_outcomes(transitions, rewards):
    site = {"transitions": transitions, "rewards": rewards, "initial": [1, 0]}
    result = cfpt.fit(cfpt.Tabular(target=site, horizon=1), "random")
    assert result.scores["true_reward"] == pytest.approx((-0.6 + 0.2) / 2)
    assert set(result.cohorts.target.reward) == {-1, 1}


def test_repeated_rows_keep_their_own_rewards():
    site = {"transitions": [[0, 0, 0, 0.25], [0, 0, 0, 0.75]], "rewards": [4, 8], "initial": [1]}
    result = cfpt.fit(cfpt.Tabular(target=site, horizon=1), "random")
    assert result.scores["true_reward"] == 7 and set(result.cohorts.target.reward) == {4, 8}
    unmatched = {"transitions": ROWS, "rewards": listed_as_sparse(PAID[::-1], ROWS[::-1])}
    with pytest.raises(cfpt.InputError, match=r"rewards\[0, 0, 0\] is -1. That entry is repeated"):
        cfpt.Tabular(target=unmatched | {"initial": [1, 0]}, horizon=1)


def two_steps(absent=None):
    """Going on pays 1 at the second step, where action 1 is `absent` or else pays 5."""
    P, R = np.eye(3)[[[1, 2], [2, 2], [2, 2]]], np.array([[0, 0.5], [1, 5], [0, 0]])
    if absent == "zeros":
        P[1, 1] = P[2] = 0
    elif absent:
        R[1, 1] = absent
    return {"transitions": P, "rewards": R, "initial": [1, 0, 0], "episodes": 300}


@pytest.mark.parametrize("absent", [-np.inf, -1e9, "zeros"])
def test_an_action_that_is_not_offered_is_never_logged(absent):
    result = cfpt.fit(cfpt.Tabular(target=two_steps(absent), horizon=2), "scratch")
    assert result.cohorts.target.action_counts(result.cohorts.space)[1, 1] == 0
    assert result.scores["true_reward"] == 1
    assert result.scores["behavior_reward"] == pytest.approx(0.85 * 1 + 0.15 * 0.5)


@pytest.mark.parametrize("method", ["random", "blind", "cfpt", "spibb", "constant", "regression"])
def test_nor_is_it_advised_where_the_source_offers_it(method, tmp_path):
    env = cfpt.Tabular(source=two_steps(), target=two_steps(-np.inf), horizon=2)
    result = cfpt.fit(env, method)
    result.policy.save(tmp_path / "policy.npz")
    assert cfpt.load_policy(tmp_path / "policy.npz").admit(1).probabilities() == {"0": 1, "1": 0}
    assert result.scores["true_reward"] == {"random": 0.75}.get(method, 1)


def test_planners_do_not_count_on_an_action_that_is_not_offered():
    """Every step costs, so an action with no data, which ends the episode, would look best."""
    site = {"transitions": np.ones((1, 3, 1)), "rewards": [[-2, -np.inf, -1]], "initial": [1]}
    assert cfpt.fit(cfpt.Tabular(target=site, horizon=2), "scratch").scores["true_reward"] == -2


def test_large_costs_are_meant_as_written():
    P = np.eye(3)[[[1, 2], [2, 2], [2, 2]]]
    site = {"transitions": P, "rewards": [[0, -2e6], [-2e6, -2e6], [0, 0]], "initial": [1, 0, 0]}
    assert "not offer" not in cfpt.Tabular(target=site, horizon=2).describe()


@pytest.mark.parametrize("seed", range(5))
def test_the_clinicians_are_optimal(seed):
    site, rng = arrays(seed), np.random.default_rng(seed)
    site["transitions"][:-1] = rng.dirichlet(np.full(S, 0.05), (S - 1, A))  # Slow to mix.
    P, mean = site["transitions"], (site["transitions"] * site["rewards"]).sum(axis=2)
    solver = mdptoolbox.mdp.PolicyIteration(P.transpose(1, 0, 2), mean, 0.99)
    solver.run()
    clinicians = cfpt.Tabular(target=site, horizon=H).task(0).truth.target.behavior
    assert tuple(clinicians.actions[:-1]) == solver.policy[:-1]


def test_too_many_steps_are_refused():
    with pytest.raises(cfpt.InputError, match=r"limit is 5,000,000.*env.target.episodes=1000\."):
        cfpt.Tabular(target=arrays(), horizon=5000).describe()
