"""What a source hospital shares: transition counts and its policy, with no episode rows."""

import zipfile
from pathlib import Path

import numpy as np

from cfpt.core.planning import Planning
from cfpt.core.solving import solve
from cfpt.data import Cohorts, Counts, Episodes
from cfpt.logs.vocabulary import Log, State, join
from cfpt.storage.files import PathLike, load_archive, save_archive

FORMAT, VERSION = "cfpt source summary", 1
_COLUMNS = ("state", "action", "next_state", "count", "reward_sum")


def is_summary(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return path.suffix == ".npz"
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith(".npy") for name in archive.namelist())


def save_summary(path: PathLike, log: Log) -> None:
    """The policy is for the recipient to read. Fitting plans it again from the counts, under the
    run's own settings."""
    assert isinstance(log.data, Episodes)
    space, source, target = join(log, log)
    planning = Planning()
    (solution,) = solve([Cohorts(space, source, target)], "source", planning)
    header = {
        "features": log.features,
        "states": log.states,
        "actions": log.actions,
        "episodes": log.n_episodes,
        "worst_reward": log.worst_reward,
        "discount": planning.discount,
        "policy": {
            space.state_labels[state]: space.action_labels[solution.actions[state]]
            for state in np.flatnonzero(~space.terminal)
        },
    }
    save_archive(path, FORMAT, VERSION, header, {n: getattr(log.data.counts, n) for n in _COLUMNS})


def load_summary(path: Path) -> Log:
    header, arrays = load_archive(path, FORMAT, VERSION)
    return Log(
        name=str(path),
        features=header["features"],
        states=[State(kind, tuple(values)) for kind, values in header["states"]],
        actions=header["actions"],
        data=Counts(*(arrays[name] for name in _COLUMNS)),
        n_episodes=header["episodes"],
        worst_reward=header["worst_reward"],
    )
