"""Check a user's transition, reward and start arrays. An error names the entry."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from cfpt.data import limits
from cfpt.data.sampling import search
from cfpt.envs.known_model import Model
from cfpt.errors import InputError

_TOLERANCE = 1e-5  # Of a sum of chances. 32-bit floats stay within it.
# People write -1e9 for -inf. Beside such a reward, planning could not tell the others apart.
_DWARFING = 1e6
_SPARSE_FORMS = (
    "a matrix with row `state * actions + action`, or a list with a sparse matrix per action"
)

Entries = Int[np.ndarray, " entries"]
PerEntry = Float[np.ndarray, " entries"]


def model_of(transitions: Any, rewards: Any, initial: Any) -> Model:
    start = _dense("initial", initial)
    if start.ndim != 1 or not len(start):
        raise InputError(f"initial has the shape {start.shape}. Give one chance for each state.")
    _refuse("initial", np.indices(start.shape), start, start < 0, "A chance cannot be negative.")
    if abs(start.sum() - 1) > _TOLERANCE:
        raise InputError(f"initial sums to {start.sum():.6g}, and must sum to 1.")
    limits.check("initial", "states", len(start), "Use a smaller model.")
    moves = _cube("transitions", transitions, len(start))
    n_states, n_actions, _ = moves.shape
    limits.check("transitions", "actions", n_actions, "Use a smaller model.")
    limits.check("transitions", "state-action pairs", n_states * n_actions, "Use a smaller model.")
    _refuse("transitions", moves.coords, moves.data, moves.data < 0, "A chance cannot be negative.")

    state, action, next_state = (each.astype(int) for each in moves.coords)
    is_listed = _is_dense(transitions) and np.ndim(transitions) == 2
    is_by_row = is_listed and _is_dense(rewards) and np.shape(rewards) == state.shape
    reward = _dense("rewards", rewards) if is_by_row else _rewards(rewards, moves)
    row = state * n_actions + action
    kept = (moves.data > 0) & ~_is_ruled_out(state, row, moves.data > 0, reward)
    sums = np.bincount(row[kept], moves.data[kept], n_states * n_actions)
    if len(wrong := np.flatnonzero((np.abs(sums - 1) > _TOLERANCE) & (sums > 0))):
        raise InputError(
            f"transitions[{wrong[0] // n_actions}, {wrong[0] % n_actions}, :] sums to "
            f"{sums[wrong[0]]:.6g}, and must sum to 1"
            + f", like {len(wrong) - 1:,} more such rows" * (len(wrong) > 1)
            + ". To end an episode, lead to a state that stays as it is and pays 0."
        )
    is_end = np.bincount(state[kept], minlength=n_states) == 0
    _check_ends(is_end, start, rewards, n_actions)
    places = state[kept], action[kept], next_state[kept]
    model = Model(*places, moves.data[kept], reward[kept], start / start.sum(), n_actions)
    return model.staying_in(np.flatnonzero(is_end))


def _is_ruled_out(
    state: Entries, row: Entries, is_possible: Bool[np.ndarray, " entries"], reward: PerEntry
) -> Bool[np.ndarray, " entries"]:
    """By a reward of -inf, or by one vast loss that stands for it. A vast loss is meant as it is
    written if it is only one of an action's outcomes, or if some state cannot avoid it."""

    def anywhere_in(group: Entries, flags: np.ndarray) -> Bool[np.ndarray, " entries"]:
        return (np.bincount(group, flags & is_possible) > 0)[group]

    is_out = anywhere_in(row, np.isneginf(reward))
    is_real = is_possible & ~is_out
    lowest = reward[is_real].min(initial=0)
    is_lowest, is_other = is_real & (reward == lowest), is_real & (reward != lowest)
    is_vast = lowest <= -_DWARFING * np.abs(reward[is_other]).max(initial=1)
    is_avoidable = anywhere_in(state, is_other) & ~anywhere_in(row, is_other)
    return is_out | (is_lowest & is_vast & is_avoidable[is_lowest].all())


def _check_ends(
    is_end: Bool[np.ndarray, " states"],
    start: Float[np.ndarray, " states"],
    rewards: Any,
    n_actions: int,
) -> None:
    """A state that offers no action ends the episode."""
    fix = "That state offers no action, so no episode can start there."
    _refuse("initial", np.indices(start.shape), start, is_end & (start > 0), fix)
    if _is_dense(rewards) and np.shape(rewards) == (len(start), n_actions):
        paid = np.asarray(rewards, float)
        is_lost = is_end[:, None] & (paid != 0) & (paid > -_DWARFING)
        fix = (
            "That state offers no action, so it would never be paid. Write 0 there, and pay on "
            "the step that enters the state."
        )
        _refuse("rewards", np.indices(paid.shape), paid, is_lost, fix)


def _rewards(given: Any, moves: sparse.coo_array) -> PerEntry:
    (n_states, n_actions, _), (state, action, next_state) = moves.shape, moves.coords
    if sparse.issparse(given) and given.shape == (n_states, n_actions):
        given = given.toarray()
    shape = np.shape(given := _dense("rewards", given)) if _is_dense(given) else None
    if shape == (n_states, n_actions):
        return given[state, action]
    if shape == moves.shape:
        return given[state, action, next_state]
    if shape is None and (paid := _cube("rewards", given, n_states)).shape == moves.shape:
        return _matched(paid, moves)
    raise InputError(
        f"rewards has the shape {paid.shape if shape is None else shape}. Give "
        f"{(n_states, n_actions)}, or {moves.shape} to pay by the next state too."
    )


def _matched(paid: sparse.coo_array, moves: sparse.coo_array) -> PerEntry:
    """A repeated entry is another outcome with its own reward, where SciPy would add them up."""
    theirs, ours = (np.ravel_multi_index(each.coords, each.shape) for each in (paid, moves))
    if np.array_equal(theirs, ours):
        return paid.data
    order = np.argsort(theirs, kind="stable")
    places, values = theirs[order], paid.data[order]
    is_repeat = np.diff(places, prepend=-1) == 0
    fix = "That entry is repeated. List the same entries as in transitions, in the same order."
    _refuse("rewards", np.unravel_index(places, paid.shape), values, is_repeat, fix)
    found, is_paid = search(np.append(-1, places), ours)  # `places` may be empty.
    return np.where(is_paid, np.append(0, values)[found], 0)


def _is_dense(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and any(map(sparse.issparse, given))
    return not (is_list or sparse.issparse(given))


def _cube(name: str, given: Any, n_states: int) -> sparse.coo_array:
    """Over states, actions and next states. Entries that were listed keep their order."""
    if _is_dense(given):
        if isinstance(given, list | tuple) and all(
            isinstance(each, np.ndarray) and each.shape == (n_states, n_states) for each in given
        ):
            raise InputError(
                f"{name} is a list of dense matrices. Give one array: numpy.stack({name}, axis=1) "
                "if there is a matrix for each action."
            )
        if (given := _dense(name, given)).shape[1:] == (4,):
            return _listed(name, given, n_states)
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
    cube = sparse.coo_array(given).reshape(n_states, -1, n_states)
    values = cube.data.astype(float)
    _refuse(name, cube.coords, values, _is_no_number(name, values), "Give a finite number.")
    return sparse.coo_array((values, cube.coords), cube.shape)


def _listed(name: str, rows: Float[np.ndarray, "entries 4"], n_states: int) -> sparse.coo_array:
    """From rows of state, action, next state and a number, which is how a file is sparse."""
    places = rows[:, :3]
    is_wrong = (places % 1 != 0) | (places < 0) | (places >= [n_states, 2**31, n_states])
    fix = f"A row has a state, an action and a next state, counted from 0, of {n_states} states."
    _refuse(name, np.indices(places.shape), places, is_wrong, fix)
    shape = n_states, int(places[:, 1].max(initial=0)) + 1, n_states
    return sparse.coo_array((rows[:, 3], tuple(places.T.astype(int))), shape)


def _dense(name: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given.toarray() if sparse.issparse(given) else given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers.") from None
    if len(places := np.argwhere(_is_no_number(name, np.atleast_1d(values)))):
        where = ", ".join(map(str, places[0]))
        value = np.atleast_1d(values)[tuple(places[0])]
        raise InputError(f"{name}[{where}] is {value}. Give a finite number.")
    return values


def _is_no_number(name: str, values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values) & ~(np.isneginf(values) & (name == "rewards"))


def _refuse(name: str, places: Any, values: np.ndarray, is_wrong: np.ndarray, fix: str) -> None:
    if is_wrong.any():
        where = ", ".join(str(axis[is_wrong][0]) for axis in places)
        raise InputError(f"{name}[{where}] is {values[is_wrong][0]:g}. {fix}")
