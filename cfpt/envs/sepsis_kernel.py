"""Oberst and Sontag's sepsis simulator (ICML 2019) as an exact transition kernel."""

from dataclasses import replace
from functools import lru_cache, reduce
from itertools import product

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cfpt.data import Features, Space
from cfpt.envs.simulator import Dynamics

_THREE, _SWITCH = ("low", "normal", "high"), ("off", "on")
LEVELS = {
    "heart rate": _THREE,
    "blood pressure": _THREE,
    "oxygen": ("low", "normal"),
    "glucose": ("very low", "low", "normal", "high", "very high"),
    "antibiotics": _SWITCH,
    "vasopressors": _SWITCH,
    "ventilation": _SWITCH,
}
NORMAL_VITALS = (1, 1, 1, 2)
HORIZON = 20
N_FLAGS = 8
# Actions order their bits (antibiotics, ventilation, vasopressors), unlike the state's flags.
ACTION_LABELS = (
    "none",
    "vaso",
    "vent",
    "vent+vaso",
    "abx",
    "abx+vaso",
    "abx+vent",
    "abx+vent+vaso",
)
STATE_VALUES = np.array(list(product(*(range(len(levels)) for levels in LEVELS.values()))))

_ABNORMAL = (STATE_VALUES[:, :4] != NORMAL_VITALS).sum(axis=1)
_DISCHARGED = (_ABNORMAL == 0) & ~STATE_VALUES[:, 4:].any(axis=1)
REWARD = _DISCHARGED.astype(float) - (_ABNORMAL >= 3)
FEATURES = Features(tuple(LEVELS), tuple(LEVELS.values()), STATE_VALUES)
SPACE = Space(
    state_labels=tuple(map(str, range(len(STATE_VALUES)))),
    action_labels=ACTION_LABELS,
    terminal=REWARD != 0,
    horizon=HORIZON,
    worst_reward=-1.0,
    features=FEATURES,
)

Matrix = Float[np.ndarray, "levels levels"]


def _moves(levels: int, *moves: tuple[int, int, float]) -> Matrix:
    """Each move is (from, to, probability); what is left stays."""
    matrix = np.eye(levels)
    for origin, destination, probability in moves:
        matrix[origin, origin] -= probability
        matrix[origin, destination] += probability
    return matrix


def _drift(levels: int, down: float = 0, up: float = 0, cap: int | None = None) -> Matrix:
    top = levels - 1 if cap is None else cap
    falls = [(level, max(level - 1, 0), down) for level in range(levels)]
    rises = [(level, min(level + 1, top), up) for level in range(levels)]
    return _moves(levels, *falls, *rises)


def _vitals(
    diabetic: bool, before: tuple[int, ...], given: tuple[int, ...], glucose_cap: int
) -> Float[np.ndarray, "vitals vitals"]:
    """One step of all four vitals. Flags are (antibiotics, vasopressors, ventilation)."""
    (had_abx, had_vaso, had_vent), (abx, vaso, vent) = before, given
    heart = pressure = _drift(3, 0.1, 0.1)
    if abx or had_abx:
        heart = pressure = _moves(3, (2, 1, 0.5)) if abx else _moves(3, (1, 2, 0.1))
    elif vaso or had_vaso:
        pressure = np.eye(3)

    oxygen = _drift(2, 0.1, 0.1)
    if vent or had_vent:
        oxygen = _drift(2, up=0.7) if vent else _drift(2, down=0.1)

    glucose = _drift(5, 0.3, 0.3) if diabetic else _drift(5, 0.1, 0.1, glucose_cap)
    if vaso and diabetic:
        pressure = pressure @ _moves(3, (1, 2, 0.9), (0, 1, 0.5), (0, 2, 0.4))
        glucose = _drift(5, up=0.5)
    elif vaso:
        pressure, glucose = pressure @ _drift(3, up=0.7), np.eye(5)
    elif had_vaso:
        pressure = pressure @ _drift(3, down=0.05 if diabetic else 0.1)
    return reduce(np.kron, (heart, pressure, oxygen, glucose))


def _group_kernel(diabetic: bool, glucose_cap: int, resistance: float) -> sparse.csr_array:
    n_vitals, n_actions = SPACE.n_states // N_FLAGS, SPACE.n_actions
    steps = np.zeros((n_vitals, N_FLAGS, n_actions, n_vitals))
    flags_after = np.zeros(n_actions, np.int32)
    for flags, before in enumerate(product((0, 1), repeat=3)):
        for action, (abx, vent, vaso) in enumerate(product((0, 1), repeat=3)):
            step = _vitals(diabetic, before, (abx, vaso, vent), glucose_cap)
            if abx and resistance:
                in_vain = _vitals(diabetic, before, (0, vaso, vent), glucose_cap)
                step = (1 - resistance) * step + resistance * in_vain
            steps[:, flags, action], flags_after[action] = step, 4 * abx + 2 * vaso + vent
    moves = sparse.coo_array(steps.reshape(-1, n_vitals))
    successor = moves.col * N_FLAGS + flags_after[moves.row % n_actions]
    return sparse.csr_array((moves.data, (moves.row, successor)), (moves.shape[0], SPACE.n_states))


@lru_cache(maxsize=8)
def dynamics(version: str, resistance: float = 0, features: bool = True) -> Dynamics:
    """In the published version a non-diabetic's rising glucose is capped at level 1, not 4."""
    glucose_cap = {"published": 1, "sim-v2": 4}[version]
    blocks = [_group_kernel(diabetic, glucose_cap, resistance) for diabetic in (False, True)]
    kernel = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
    space = SPACE if features else replace(SPACE, features=None)
    return Dynamics(space, ("non-diabetic", "diabetic"), kernel, REWARD)


def initial_distribution(p_diabetes: float) -> Float[np.ndarray, " full_states"]:
    """A terminal draw is redrawn whole, so the diabetic share is not quite `p_diabetes`."""
    three, oxygen, untreated = [0.25, 0.5, 0.25], [0.2, 0.8], np.eye(N_FLAGS)[0]
    glucose = [0.05, 0.15, 0.6, 0.15, 0.05], [0.01, 0.05, 0.15, 0.6, 0.19]
    groups = [
        share * reduce(np.kron, map(np.array, (three, three, oxygen, levels, untreated)))
        for share, levels in zip((1 - p_diabetes, p_diabetes), glucose, strict=True)
    ]
    admitted = (np.array(groups) * ~SPACE.terminal).ravel()
    return admitted / admitted.sum()
