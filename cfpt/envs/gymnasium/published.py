"""Exact models from the table that an environment such as FrozenLake publishes as `P`."""

from typing import Any

import numpy as np

from cfpt.data import Space
from cfpt.envs.gymnasium.stepped import Stepped
from cfpt.envs.known_model import Behavior, Model, hospitals
from cfpt.envs.simulator import Hospital
from cfpt.randomness import stream

_TRIAL_EPISODES = 200


def exact_hospitals(
    envs: list[Any], stepped: list[Stepped], behavior: Behavior
) -> list[Hospital] | None:
    """None unless every site has a table, and its real steps follow that table."""
    space = stepped[0].space
    models = [_model(env, space) if stepped[0].observations.is_id else None for env in envs]
    if any(model is None for model in models):
        return None
    known = [model for model in models if model is not None]
    sites = hospitals(known, space, behavior)
    return sites if all(map(_is_followed, known, sites, stepped)) else None


def _model(env: Any, space: Space) -> Model | None:
    """A step that terminates leads to one of the two ends, whatever state it shows."""
    table = getattr(env.unwrapped, "P", None)
    initial = getattr(env.unwrapped, "initial_state_distrib", ())
    n_live, entries = space.n_states - 2, []
    if table is None or np.shape(initial) != (n_live,):
        return None
    try:
        for state, action in np.ndindex(n_live, space.n_actions):
            for chance, following, reward, ends in table[state][action]:
                following = n_live + (reward > 0) if ends else following
                entries += [(state, action, following, chance, reward)] * bool(chance > 0)
    except (KeyError, IndexError, TypeError, ValueError):
        return None
    entries += [(n_live + end, a, n_live + end, 1, 0) for end, a in np.ndindex(2, space.n_actions)]
    *places, chance, reward = np.array(entries, float).T
    state, action, following = np.array(places, int)
    sums = np.bincount(state * space.n_actions + action, chance)
    start = np.append(np.asarray(initial, float), [0, 0])
    is_whole = np.allclose(sums, 1) and np.isclose(start.sum(), 1)
    return (
        Model(state, action, following, chance, reward, start / start.sum()) if is_whole else None
    )


def _is_followed(model: Model, site: Hospital, real: Stepped) -> bool:
    """An option or a wrapper may change the steps and leave the table, as Taxi's fickle passenger
    does. So every step of some real episodes must be in it."""
    log = real.sample(_TRIAL_EPISODES, stream(0, "trial"), site.behavior).full

    def steps(own: Any) -> set[tuple]:
        columns = own.state, own.action, own.next_state, own.reward.round(6)
        return set(zip(*(each.tolist() for each in columns), strict=True))

    is_whole = site.space.terminal[log.next_state[log.last_steps]] | (
        log.lengths == site.space.horizon
    )
    return bool(is_whole.all() and model.initial[log.first_states].all()) and steps(log) <= steps(
        model
    )
