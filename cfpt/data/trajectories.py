"""Logged target episodes beside their counterfactuals, for patient-level figures."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data import UNKNOWN, Episodes, Space
from cfpt.data.files import PathLike, load_archive, save_archive
from cfpt.data.stored_spaces import space_from_json, space_to_json

FORMAT, VERSION = "cfpt trajectories", 2
_COLUMNS = ("state", "action", "reward", "next_state", "bounds", "readings", "final_readings")


@dataclass(frozen=True, eq=False)
class Trajectories:
    """`counterfactual` holds `draws` episodes for each observed one, in turn."""

    space: Space
    observed: Episodes
    counterfactual: Episodes
    good_end: Bool[np.ndarray, " states"]
    groups: Int[np.ndarray, " episodes"]
    group_names: tuple[str, ...]
    outcome_names: tuple[str, ...]

    @property
    def draws(self) -> int:
        return len(self.counterfactual) // len(self.observed)

    def save(self, path: PathLike) -> None:
        space = replace(self.space, bans=())  # Nothing is advised from this file.
        header = {
            "space": space_to_json(space),
            "ids": self.observed.ids,
            "group_names": self.group_names,
            "outcome_names": self.outcome_names,
        }
        arrays = {"good_end": self.good_end, "groups": self.groups}
        for side in ("observed", "counterfactual"):
            arrays |= {f"{side}_{name}": getattr(getattr(self, side), name) for name in _COLUMNS}
        present = {name: array for name, array in arrays.items() if array is not None}
        save_archive(path, FORMAT, VERSION, header, present)

    @staticmethod
    def load(path: PathLike) -> "Trajectories":
        header, arrays = load_archive(path, FORMAT, VERSION)

        def episodes(side: str, ids: list[str] | None = None) -> Episodes:
            columns: dict[str, Any] = {name: arrays.get(f"{side}_{name}") for name in _COLUMNS}
            return Episodes(**columns, ids=tuple(ids) if ids else None)

        return Trajectories(
            space_from_json(header["space"]),
            episodes("observed", header["ids"]),
            episodes("counterfactual"),
            arrays["good_end"],
            arrays["groups"],
            tuple(header["group_names"]),
            tuple(header["outcome_names"]),
        )


BAD, NEITHER, GOOD, NO_DATA = range(4)


def outcomes(
    episodes: Episodes, space: Space, good_end: Bool[np.ndarray, " states"], unknown: int
) -> Int[np.ndarray, " episodes"]:
    """BAD, NEITHER or GOOD for each episode, or `unknown` if its last state is."""
    last = episodes.next_state[episodes.last_steps]
    by_state = np.where(space.terminal, np.where(good_end, GOOD, BAD), NEITHER)
    return np.where(last == UNKNOWN, unknown, by_state[last])
