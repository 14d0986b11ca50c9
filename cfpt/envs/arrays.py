"""Check a user's transition, reward and start arrays. An error names the entry."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cfpt.envs.known_model import Model
from cfpt.errors import InputError
from cfpt.logs import limits

_TOLERANCE = 1e-5  # Of a sum of chances. 32-bit floats stay within it.
_SPARSE_FORMS = (
    "a matrix with row `state * actions + action`, or a list with a sparse matrix per action"
)


def model_of(transitions: Any, rewards: Any, initial: Any) -> tuple[Model, int]:
    """With its number of actions."""
    start = _dense("initial", initial)
    if start.ndim != 1 or not len(start):
        raise InputError(f"initial has the shape {start.shape}. Give one chance for each state.")
    moves = _cube("transitions", transitions, len(start))
    n_states, n_actions, _ = moves.shape
    for what, size in (("states", n_states), ("actions", n_actions)):
        limits.check("transitions", what, size, "Use a smaller model.")
    limits.check("transitions", "state-action pairs", n_states * n_actions, "Use a smaller model.")
    _refuse("transitions", moves.coords, moves.data, moves.data < 0, "A chance cannot be negative.")
    _refuse("initial", np.indices(start.shape), start, start < 0, "A chance cannot be negative.")
    state, action, next_state = (each.astype(int) for each in moves.coords)
    sums = np.bincount(state * n_actions + action, moves.data, n_states * n_actions)
    if len(wrong := np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)):
        raise InputError(
            f"transitions[{wrong[0] // n_actions}, {wrong[0] % n_actions}, :] sums to "
            f"{sums[wrong[0]]:.6g}, and must sum to 1"
            + f", like {len(wrong) - 1:,} more such rows" * (len(wrong) > 1)
            + ". To end an episode, lead to a state that stays as it is and pays 0."
        )
    if abs(start.sum() - 1) > _TOLERANCE:
        raise InputError(f"initial sums to {start.sum():.6g}, and must sum to 1.")
    reward = _rewards(rewards, moves)
    return Model(state, action, next_state, moves.data, reward, start / start.sum()), n_actions


def listed(rows: Float[np.ndarray, "entries 4"], n_states: int, name: str) -> sparse.coo_array:
    """From rows of state, action, next state and a number, which is how a file is sparse."""
    places = _dense(name, rows)[:, :3]
    is_wrong = (places % 1 != 0) | (places < 0) | (places >= [n_states, np.inf, n_states])
    fix = f"A row has a state, an action and a next state, counted from 0, of {n_states} states."
    _refuse(name, np.indices(places.shape), places, is_wrong, fix)
    shape = n_states, int(places[:, 1].max(initial=0)) + 1, n_states
    return sparse.coo_array((rows[:, 3], tuple(places.T.astype(int))), shape)


def _rewards(given: Any, moves: sparse.coo_array) -> Float[np.ndarray, " entries"]:
    (n_states, n_actions, _), (state, action, next_state) = moves.shape, moves.coords
    if sparse.issparse(given) and given.shape == (n_states, n_actions):
        given = given.toarray()
    shape = np.shape(given := _dense("rewards", given)) if _is_dense(given) else None
    if shape == (n_states, n_actions):
        return given[state, action]
    if shape == moves.shape:
        return given[state, action, next_state]
    if shape is None and (paid := _cube("rewards", given, n_states)).shape == moves.shape:
        row = state.astype(int) * n_actions + action
        return paid.reshape(-1, n_states).tocsr()[row, next_state]
    raise InputError(
        f"rewards has the shape {paid.shape if shape is None else shape}. Give "
        f"{(n_states, n_actions)}, or {moves.shape} to pay by the next state too."
    )


def _is_dense(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and any(map(sparse.issparse, given))
    return not (is_list or sparse.issparse(given))


def _cube(name: str, given: Any, n_states: int) -> sparse.coo_array:
    """Over states, actions and next states, without its zeros."""
    if _is_dense(given):
        if isinstance(given, list | tuple) and all(
            isinstance(each, np.ndarray) and each.shape == (n_states, n_states) for each in given
        ):
            raise InputError(
                f"{name} is a list of dense matrices. Give one array: numpy.stack({name}, axis=1) "
                "if there is a matrix for each action."
            )
        given = _dense(name, given)
    elif not sparse.issparse(given):
        if {np.shape(each) for each in given} != {(n_states, n_states)}:
            raise InputError(f"{name} is a list, so each matrix must be {n_states} by {n_states}.")
        given = sparse.hstack([sparse.coo_array(each) for each in given]).reshape(-1, n_states)
    shape = given.shape
    is_flat = sparse.issparse(given) and shape[1:] == (n_states,) and not shape[0] % n_states
    if not (is_flat or (len(shape) == 3 and shape[::2] == (n_states, n_states))) or 0 in shape:
        raise InputError(
            f"{name} has the shape {shape}, and initial has {n_states} states. Give "
            f"({n_states}, actions, {n_states}), with the action in the middle. A sparse one may "
            f"also be {_SPARSE_FORMS}."
        )
    flat = sparse.coo_array(given.reshape(-1, n_states)).astype(float).tocsr()
    flat.eliminate_zeros()
    cube = flat.tocoo().reshape(n_states, -1, n_states)
    _refuse(name, cube.coords, cube.data, ~np.isfinite(cube.data), "Give a finite number.")
    return cube


def _dense(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers.") from None
    if len(places := np.argwhere(~np.isfinite(np.atleast_1d(values)))):
        where = ", ".join(map(str, places[0]))
        value = np.atleast_1d(values)[tuple(places[0])]
        raise InputError(f"{name}[{where}] is {value}. Give a finite number.")
    return values


def _refuse(name: str, places: Any, values: np.ndarray, is_wrong: np.ndarray, fix: str) -> None:
    if is_wrong.any():
        where = ", ".join(str(axis[is_wrong][0]) for axis in places)
        raise InputError(f"{name}[{where}] is {values[is_wrong][0]:g}. {fix}")
