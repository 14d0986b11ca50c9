"""A `Space` as JSON, for the header of a stored file."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from cfpt.data import Dose, Features, Reading, Space
from cfpt.data.conditions import Ban, Condition, Group
from cfpt.data.encodings import Clusters, Cuts, Encoding

_ENCODINGS: dict[str, Any] = {"cuts": Cuts, "clusters": Clusters}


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
        "readings": space.readings and list(map(asdict, space.readings)),
        "encoding": space.encoding and encoding_to_json(space.encoding),
        "doses": space.doses and list(map(asdict, space.doses)),
        "bans": list(map(asdict, space.bans)),
        "usual": space.usual,
        "state_name": space.state_name,
    }


def space_from_json(stored: dict[str, Any]) -> Space:
    features = stored["features"]
    readings, encoding, doses = map(stored.get, ("readings", "encoding", "doses"))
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
        readings and tuple(Reading(**_frozen(reading)) for reading in readings),
        encoding and encoding_from_json(encoding),
        doses and tuple(Dose(**_frozen(dose)) for dose in doses),
        tuple(Ban(**b | {"group": group_from_json(b["group"])}) for b in stored.get("bans", ())),
        tuple(stored.get("usual", ())),
        stored.get("state_name", "state"),
    )


def group_from_json(stored: list[dict[str, Any]]) -> Group:
    return tuple(Condition(**_frozen(condition)) for condition in stored)


def json_array(content: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(content).encode(), np.uint8)


def read_json_array(array: np.ndarray) -> Any:
    return json.loads(array.tobytes())


def encoding_to_json(encoding: Encoding) -> dict[str, Any]:
    kind = next(name for name, known in _ENCODINGS.items() if isinstance(encoding, known))
    fields = asdict(encoding)
    arrays = {name: fields.pop(name) for name in list(fields) if hasattr(fields[name], "shape")}
    # JSON has no NaN.
    lists = {n: np.where(np.isnan(a), np.array(None), a).tolist() for n, a in arrays.items()}
    return {"kind": kind, "settings": fields, "arrays": lists}


def encoding_from_json(stored: dict[str, Any]) -> Encoding:
    arrays = {
        name: np.array(values, int if name in ("cells", "visits") else float)
        for name, values in stored["arrays"].items()
    }
    return _ENCODINGS[stored["kind"]](**_frozen(stored["settings"]), **arrays)


def _frozen(value: Any) -> Any:
    """With tuples where JSON has lists."""
    if isinstance(value, dict):
        return {name: _frozen(item) for name, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
