"""What a source hospital shares: transition counts and its policy, with no episode rows."""

import io
import zipfile
from pathlib import Path

import numpy as np

from cfpt.data import Cohorts, Counts
from cfpt.logs.features.schemes import Scheme
from cfpt.logs.files.snapshots import Snapshot
from cfpt.logs.joining.vocabulary import Log, State, ordered_states
from cfpt.storage.files import PathLike, load_archive, save_archive
from cfpt.storage.spaces import space_from_json, space_to_json

FORMAT, VERSION = "cfpt source summary", 2
_COLUMNS = ("state", "action", "next_state", "count", "reward_sum")


def is_summary(content: Snapshot) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(content.parts.get("", b""))) as archive:
            return "header.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return Path(content.name).suffix == ".npz"


def save_summary(path: PathLike, log: Log, cohorts: Cohorts) -> None:
    """`cohorts` has the log as its target, encoded if it is raw.

    The policy is for the recipient to read. Fitting plans it again from the counts, under the
    run's own settings.
    """
    from cfpt.core.options import Planning
    from cfpt.core.solving import solve

    space, planning, counts = cohorts.space, Planning(), cohorts.target.counts
    (solution,) = solve([cohorts], "target", planning)
    header = {
        "features": log.features,
        "states": ordered_states([log]),
        "actions": space.action_labels,
        "episodes": log.n_episodes,
        "worst_reward": log.worst_reward,
        "discount": planning.discount,
        "policy": {
            space.state_labels[state]: space.action_labels[solution.actions[state]]
            for state in np.flatnonzero(~space.terminal)
        },
    }
    # A summary of discrete labels stays at version 1, which every release opens.
    if has_scheme := bool(space.readings or space.doses):
        header |= {"space": space_to_json(space), "end_cuts": log.scheme.end_cuts}
    arrays = {name: getattr(counts, name) for name in _COLUMNS}
    save_archive(path, FORMAT, VERSION if has_scheme else 1, header, arrays)


def load_summary(content: Snapshot) -> Log:
    header, arrays = load_archive(content.name, FORMAT, VERSION, content=content.parts[""])
    scheme = Scheme()
    if "space" in header:
        space, cuts = space_from_json(header["space"]), header["end_cuts"]
        scheme = Scheme(space.readings, space.doses, cuts and tuple(cuts), space.encoding)
    return Log(
        name=content.name,
        features=header["features"],
        states=[State(kind, tuple(values)) for kind, values in header["states"]],
        actions=header["actions"],
        data=Counts(*(arrays[name] for name in _COLUMNS)),
        n_episodes=header["episodes"],
        worst_reward=header["worst_reward"],
        scheme=scheme,
    )
