"""The form "profiles": a few unstructured states, each with its own pattern across all readings."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cfpt.data.binning.k_means import k_means
from cfpt.latent.hidden.chain import Chain, Form
from cfpt.latent.hidden.columns import Column, Regimens
from cfpt.latent.hidden.emissions import blank_sensors
from cfpt.latent.hidden.expectation import Expectation, StatePosterior
from cfpt.latent.hidden.fitting import blank_chain, maximise
from cfpt.latent.policies.sensors import Sensors

_MOST_SCORED, _MOST_BINNED = 32, 12  # A budget of columns. The most relevant come first.
# These two only shape a start, which EM then refines.
_START_ROUNDS = 7  # Of k-means.
_STAYING = 0.8  # A guess at how often a state stays as it is.


def blank_profiles(size: int, columns: list[Column], regimens: Regimens, n_outcomes: int) -> Chain:
    binned = [column for column in columns if column.categorical][:_MOST_BINNED]
    scored = [column for column in columns if not column.categorical][:_MOST_SCORED]
    form = Form("profiles", {"[state]": size}, binned, scored, regimens, n_outcomes, False)
    sensors = blank_sensors(form, [column.edges(64) for column in binned])
    return blank_chain(form, sensors, np.full(size, 1 / size))


def started(expect: Expectation, blank: Chain, by_endings: bool, rng: np.random.Generator) -> Chain:
    """States start as clusters of readings, or of episodes that ended alike on the same action."""
    points, size = _points(expect, blank.sensors), blank.form.n_states
    guess = (
        _by_endings(expect, points, size, rng)
        if by_endings
        else np.eye(size)[_clusters(points, size, rng)]
    )
    chain = maximise(expect, expect.assuming(guess.astype(np.float32)), blank, {})
    if not by_endings:
        return chain
    # This guess is the same throughout an episode, and is made from its last action. It must not
    # teach that states never change, nor that the clinicians knew them.
    shares = (guess.sum(axis=0) + 1) / (guess.sum() + size)
    moves = _STAYING * np.eye(size) + (1 - _STAYING) * shares
    moves = np.broadcast_to(moves.astype(np.float32), chain.moves.shape)
    return replace(chain, habit=blank.habit, moves=moves)


def averaged(fits: list[Chain]) -> Chain:
    """Fits of one form as the equally likely classes of one chain."""

    first = fits[0]
    axes = {
        "start": 1,
        "habit": 2,
        "moves": 1,
        "ends": 2,
        "moves_doubt": 1,
        "ends_doubt": 1,
        "steps": 1,
    }
    tables: dict[str, Any] = {
        name: np.concatenate([getattr(fit, name) for fit in fits], axis)
        for name, axis in axes.items()
    }
    tables["start"] /= len(fits)
    learned = ("histograms", "shift", "mean", "covariance")
    sensors = {
        name: np.concatenate([getattr(fit.sensors, name) for fit in fits], 0) for name in learned
    }
    rewards = first.rewards._replace(
        by_step=np.concatenate([fit.rewards.by_step for fit in fits], 1),
        doubt=np.concatenate([fit.rewards.doubt for fit in fits], 1),
    )
    return replace(first, sensors=first.sensors._replace(**sensors), rewards=rewards, **tables)


def _points(expect: Expectation, sensors: Sensors) -> Float[np.ndarray, "visits coordinates"]:
    """Normal scores, and indicators of each categorical column's commonest values."""
    indicators = [
        bins[:, None] == np.argsort(-np.bincount(bins))[:8]
        for bins in sensors.bins(expect.visits.readings).T
    ]
    return np.hstack([np.nan_to_num(expect.scores), *indicators], dtype=np.float32)


def _clusters(
    points: Float[np.ndarray, "points coordinates"], size: int, rng: np.random.Generator
) -> Int[np.ndarray, " points"]:
    """From random centres and not to convergence, so that the fits which are averaged differ."""
    centres = points[rng.choice(len(points), size, replace=len(points) < size)]
    centres = centres + rng.normal(0, 0.1, centres.shape).astype(np.float32)  # Parts equal ones.
    return k_means(points, centres, _START_ROUNDS, anchor=1)[1]


def _by_endings(
    expect: Expectation, points: np.ndarray, size: int, rng: np.random.Generator
) -> StatePosterior:
    visits = expect.visits
    last = np.flatnonzero(visits.acted & ~(np.roll(visits.acted, -1) & visits.goes_on))
    keys = np.where(
        visits.outcome[last] > 0,
        visits.outcome[last] * expect.form.n_actions + visits.action[last],
        0,
    )
    kinds, kind, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    # Common kinds of ending get several states, and rare ones none.
    claims = (sizes * rng.uniform(0.7, 1.3, len(sizes)))[:, None] / (np.arange(size) + 1) ** 2
    claims[kinds == 0] /= 4
    owners = np.argsort(-claims, axis=None)[:size] // size
    state = np.full(len(last), -1)
    for owner in np.unique(owners):
        states, episodes = np.flatnonzero(owners == owner), np.flatnonzero(kind == owner)
        state[episodes] = states[_clusters(points[last[episodes]], len(states), rng)]
    trust = _STAYING ** np.abs(visits.time[last][visits.episode] - visits.time)
    return trust[:, None] * np.eye(size + 1)[state[visits.episode], :size]
