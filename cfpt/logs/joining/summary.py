"""What a source hospital shares: transition counts and its policy, with no episode rows."""

import io
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from cfpt.data import Cohorts, Counts
from cfpt.logs.features.schemes import Scheme
from cfpt.logs.files.snapshots import Snapshot
from cfpt.logs.joining.vocabulary import Log, State, ordered_states
from cfpt.logs.options import Layout
from cfpt.logs.outcomes.goals import sign_of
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
    worst = log.worst_reward
    if cohorts.aim.sign < 0:
        counts, worst = _reversed(counts, space.terminal, cohorts.aim.measure == "share")
    header = {
        "features": log.features,
        "states": ordered_states([log]),
        "actions": space.action_labels,
        "episodes": log.n_episodes,
        "worst_reward": worst,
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


def _reversed(
    counts: Counts, terminal: Bool[np.ndarray, " states"], is_share: bool
) -> tuple[Counts, float]:
    """Under the opposite goal, with the worst reward. A summary always holds the usual goal's."""
    ends = counts.count * np.isin(counts.next_state, np.flatnonzero(terminal))
    reward = is_share * ends - counts.reward_sum
    return replace(counts, reward_sum=reward), float((reward / counts.count).min(initial=0))


def load_summary(content: Snapshot, layout: Layout) -> Log:
    header, arrays = load_archive(content.name, FORMAT, VERSION, content=content.parts[""])
    scheme = Scheme()
    if "space" in header:
        space, cuts = space_from_json(header["space"]), header["end_cuts"]
        scheme = Scheme(space.readings, space.doses, cuts and tuple(cuts), space.encoding)
    states = [State(kind, tuple(values)) for kind, values in header["states"]]
    counts, worst = Counts(*(arrays[name] for name in _COLUMNS)), header["worst_reward"]
    if sign_of(layout) < 0:
        terminal = np.array([state.kind != "live" for state in states])
        is_share = bool(layout.columns.event) and layout.survival == "share"
        counts, worst = _reversed(counts, terminal, is_share)
    return Log(
        name=content.name,
        features=header["features"],
        states=states,
        actions=header["actions"],
        data=counts,
        n_episodes=header["episodes"],
        worst_reward=worst,
        scheme=scheme,
    )
