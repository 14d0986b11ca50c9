"""A `Space` as JSON, for the header of a stored file."""

from typing import Any

import numpy as np

from cfpt.data import Features, Space


def space_to_json(space: Space) -> dict[str, Any]:
    features = space.features
    return {
        "states": space.state_labels,
        "actions": space.action_labels,
        "terminal": np.flatnonzero(space.terminal).tolist(),
        "horizon": int(space.horizon),
        "worst_reward": float(space.worst_reward),
        "features": features
        and {
            "names": features.names,
            "levels": features.levels,
            "values": features.values.tolist(),
        },
    }


def space_from_json(stored: dict[str, Any]) -> Space:
    features = stored["features"]
    return Space(
        tuple(stored["states"]),
        tuple(stored["actions"]),
        np.isin(np.arange(len(stored["states"])), stored["terminal"]),
        stored["horizon"],
        stored["worst_reward"],
        features
        and Features(
            tuple(features["names"]),
            tuple(map(tuple, features["levels"])),
            np.array(features["values"], int),
        ),
    )
