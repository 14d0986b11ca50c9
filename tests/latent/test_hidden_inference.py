"""Filtering, smoothing and path sampling against enumeration of all paths, and against hmmlearn."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.stats import norm

from cfpt.data import TARGET, Episodes, Reading, Space
from cfpt.latent.hidden.columns import Regimens, varying_columns
from cfpt.latent.hidden.expectation import Expectation
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.hidden.profiles import blank_profiles
from cfpt.latent.hidden.search import held_out_scores
from cfpt.latent.hidden.visits import Visits
from cfpt.latent.method.tracking import policy_of

STATES, ACTIONS, PEAK = 3, 2, norm.pdf(0)
SPACE = Space(
    ("live", "ended"),
    ("a", "b"),
    np.array([False, True]),
    4,
    -1.0,
    readings=(Reading("x"), Reading("sign", ("-", "+"))),
)


def random_log(episodes, rng, gaps=0.2):
    bounds = np.append(0, rng.integers(1, 4, episodes).cumsum())
    steps = bounds[-1]
    rows = np.column_stack(
        [rng.normal(size=steps + episodes), rng.integers(2, size=steps + episodes)]
    )
    rows[rng.random(rows.shape) < gaps] = np.nan
    next_state = np.zeros(steps, int)
    next_state[bounds[1:] - 1] = rng.integers(2, size=episodes)
    action = rng.integers(ACTIONS, size=steps)
    return Episodes(
        0 * action,
        action,
        1.0 * next_state,
        next_state,
        bounds,
        readings=rows[:steps],
        final_readings=rows[steps:],
    )


def random_chain(visits, classes, on_arrival, rng):
    """Each action starts a regimen of its own, and admission shares the first's."""
    regimens = Regimens([], np.zeros((2, 0), int), np.array([0, 1, 0]))
    blank = blank_profiles(STATES, varying_columns(visits, SPACE), regimens, 2)

    def table(*shape, axis):
        values = rng.random(shape).astype(np.float32) + 0.1
        return values / values.sum(axis=axis, keepdims=True)

    histograms = blank.sensors.histograms.copy()
    histograms[0, 0, :2] = table(2, STATES, axis=0)
    sensors = blank.sensors._replace(
        histograms=histograms,
        shift=rng.normal(0, 0.3, (1, ACTIONS + 1, 1)).astype(np.float32),
        mean=rng.normal(size=(1, STATES, 1)),
        covariance=rng.uniform(0.3, 1, (1, STATES, 1, 1)),
    )
    ones = np.ones((4, classes, STATES))
    return replace(
        blank,
        form=replace(blank.form, ends_on_arrival=on_arrival),
        sensors=sensors,
        start=table(2, classes, STATES, axis=(1, 2)),
        habit=table(2, 2, ACTIONS, classes, STATES, axis=2).reshape(2, 4, classes, STATES),
        moves=table(4, classes, STATES, STATES, axis=3),
        ends=table(4, 2, classes, STATES, axis=1),
        steps=ones,
        rewards=blank.rewards._replace(by_outcome=np.array([0.0, 1]), by_step=0 * ones),
    )


def enumerated(chain, log, steps, rows, clinicians=True):
    """The probability of one episode's record together with each class and path of states."""
    sensors, actions = chain.sensors, log.action[steps]
    last, scores = np.append(-1, actions), sensors.scores(rows)[:, 0]
    pairs = chain.form.regimens.after[last[:-1]] * ACTIONS + actions
    joint = np.zeros((chain.n_classes, *[STATES] * len(rows)))
    for kind, *path in product(*map(range, joint.shape)):
        weight = float(chain.start[TARGET, kind, path[0]])
        for time, state in enumerate(path):
            if not np.isnan(scores[time]):
                centre = sensors.mean[0, state, 0] + sensors.shift[0, last[time], 0]
                spread = np.sqrt(sensors.covariance[0, state, 0, 0])
                weight *= np.exp(-(((scores[time] - centre) / spread) ** 2) / 2) / spread * PEAK
            if not np.isnan(rows[time, 1]):
                weight *= sensors.histograms[0, 0, int(rows[time, 1]), state]
        for time, pair in enumerate(pairs):
            weight *= chain.habit[TARGET, pair, kind, path[time]] if clinicians else 1
            decides = path[time + chain.form.ends_on_arrival]
            weight *= chain.ends[pair, log.next_state[steps[time]], kind, decides]
            if time + 1 < len(path):
                weight *= chain.moves[pair, kind, path[time], path[time + 1]]
        joint[kind, *path] = weight
    return joint, pairs


def whole_episode(chain, log, episode):
    steps = log.steps_of(np.array([episode]))
    rows = np.vstack([log.readings[steps], log.final_readings[episode]])
    goes_nowhere = log.next_state[steps[-1]] and not chain.form.ends_on_arrival
    return enumerated(chain, log, steps, rows[:-1] if goes_nowhere else rows)


def margin(joint, *times):
    return (
        joint.sum(axis=tuple(1 + t for t in range(joint.ndim - 1) if t not in times)) / joint.sum()
    )


@pytest.fixture(params=[False, True], ids=["ends on leaving", "ends on arrival"])
def case(request):
    rng = np.random.default_rng(0)
    log = random_log(12, rng)
    visits = Visits.of({TARGET: log}, SPACE)
    return HiddenModel(SPACE, [random_chain(visits, 2, request.param, rng)], visits), log


def test_expected_counts_and_likelihood(case):
    model, log = case
    chain = model.fits[0]
    moves, habit, likelihoods, classes = (
        np.zeros(chain.moves.shape),
        np.zeros(chain.steps.shape),
        [],
        [],
    )
    for episode in range(len(log)):
        joint, pairs = whole_episode(chain, log, episode)
        likelihoods.append(np.log(joint.sum()))
        classes.append(margin(joint))
        for time, pair in enumerate(pairs):
            habit[pair] += margin(joint, time)
            moves[pair] += margin(joint, time, time + 1) if time + 2 < joint.ndim else 0
    tallies = Expectation(model.visits, chain.form, chain.sensors)(chain)
    assert tallies.log_likelihood == pytest.approx(sum(likelihoods), rel=1e-5)
    np.testing.assert_allclose(held_out_scores(chain, model.visits)[0], likelihoods, rtol=1e-4)
    for ours, expected in (
        (tallies.moves, moves),
        (tallies.habit[TARGET], habit),
        (tallies.classes, classes),
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_paths_are_drawn_from_their_joint_posterior(case):
    model, log = case
    episode, draws = int(np.argmax(log.lengths == 2)), 20_000
    paths = model.infer(log.take(np.full(draws, episode)), TARGET, np.random.default_rng(0))
    kind, state = np.divmod(paths.state.reshape(draws, 2) % (2 * STATES), STATES)
    shares = np.zeros((2, STATES, STATES))
    np.add.at(shares, (kind[:, 0], *state.T), 1 / draws)
    joint, _ = whole_episode(model.chain, log, episode)
    np.testing.assert_allclose(shares, margin(joint, 0, 1), atol=0.012)


def test_the_forecast_counts_actions_as_evidence_and_the_policy_does_not(case):
    model, log = case
    chain, steps = model.chain, log.steps_of(np.array([np.argmax(log.lengths == 3)]))
    joint, _ = enumerated(chain, log, steps[:2], log.readings[steps])
    habits = chain.habits(TARGET)[chain.form.regimens.after[log.action[steps[1]]]]
    expected = (habits * margin(joint, 2)).sum(axis=(1, 2))
    np.testing.assert_allclose(model.forecast(log, TARGET)[steps[2]], expected, atol=1e-5)
    assert np.abs(model.forecast(log, TARGET, driven=False)[steps[2]] - expected).max() > 1e-4

    policy = policy_of(model, np.zeros((2 * 2 * STATES, ACTIONS)), remembers=True)
    memory = policy.begin(log.readings[steps[:1]])
    for step in steps[:2, None]:
        memory = policy.observe(
            memory, log.readings[step], log.action[step], log.readings[step + 1]
        )
    joint, _ = enumerated(chain, log, steps[:2], log.readings[steps], clinicians=False)
    np.testing.assert_allclose(policy.belief(memory)[0], margin(joint, 2).ravel(), atol=1e-5)


def test_simulated_steps_follow_the_process(case):
    model, _ = case
    q = np.random.default_rng(0).random((2 * 2 * STATES, ACTIONS))
    paths = model.simulate(policy_of(model, q, True), 30_000, np.random.default_rng(0))
    counts = np.zeros(model.process.kernel.shape)
    np.add.at(counts, (paths.state * ACTIONS + paths.action, paths.next_state), 1)
    common = counts.sum(axis=1) > 1500
    assert common.sum() > 5
    shares = counts[common] / counts[common].sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares, model.process.kernel.toarray()[common], atol=0.04)


def test_smoothing_equals_hmmlearn():
    hmm = pytest.importorskip("hmmlearn.hmm")
    rng = np.random.default_rng(1)
    visits = Visits.of({TARGET: random_log(40, rng, gaps=0)}, SPACE)
    chain = random_chain(visits, 1, True, rng)
    # Without the actions, the endings and the categorical column, it is a plain Gaussian HMM.
    ones = {name: np.ones_like(getattr(chain, name)) for name in ("habit", "ends")}
    sensors = chain.sensors._replace(
        histograms=chain.sensors.histograms**0, shift=0 * chain.sensors.shift
    )
    chain = replace(chain, sensors=sensors, moves=chain.moves[[0] * 4], **ones)
    expect = Expectation(visits, chain.form, sensors)
    tallies = expect(chain)

    rival = hmm.GaussianHMM(STATES, "full")
    rival.startprob_, rival.transmat_ = chain.start[TARGET, 0], chain.moves[0, 0]
    rival.means_, rival.covars_ = sensors.mean[0], sensors.covariance[0]
    likelihood, posterior = rival.score_samples(expect.scores, np.bincount(visits.episode))
    assert tallies.log_likelihood == pytest.approx(likelihood, rel=1e-5)
    np.testing.assert_allclose(tallies.posterior, posterior, atol=1e-5)
