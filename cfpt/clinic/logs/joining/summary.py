"""What a source hospital shares: counts, its policy, and its evidence on the actions' effects."""

import io
import zipfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfpt.clinic.logs.features.schemes import Scheme
from cfpt.clinic.logs.joining.vocabulary import Log, State, ordered_states
from cfpt.clinic.logs.options import Layout
from cfpt.clinic.logs.outcomes.goals import sign_of
from cfpt.data import Cohorts, Counts
from cfpt.data.claims import Aim
from cfpt.data.conditions import Ban
from cfpt.data.files import PathLike, load_archive, save_archive
from cfpt.data.sites import Evidence, Marginal, SiteSummary
from cfpt.data.snapshots import Snapshot
from cfpt.data.stored_spaces import group_from_json, space_from_json, space_to_json
from cfpt.errors import InputError

FORMAT, VERSION = "cfpt source summary", 3
_COLUMNS = ("state", "action", "next_state", "count", "reward_sum")


def is_summary(content: Snapshot) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(content.parts.get("", b""))) as archive:
            return "header.npy" in archive.namelist()
    except zipfile.BadZipFile:
        return Path(content.name).suffix == ".npz"


def save_summary(path: PathLike, log: Log, cohorts: Cohorts, left_out: float) -> None:
    """`cohorts` has the counts to share as its source, over encoded states if the log is raw.

    The policy is for the recipient to read. Fitting plans it again from the counts, under the
    run's own settings.
    """
    from cfpt.core.options import Planning
    from cfpt.core.solving import solve

    space, planning, counts = cohorts.space, Planning(), cohorts.source_counts
    states, worst, policy = ordered_states([log]), log.worst_reward, {}
    if len(counts.state):
        (solution,) = solve([cohorts], "source", planning)
        for state in np.unique(counts.state):
            policy[space.state_labels[state]] = space.action_labels[solution.actions[state]]
    if cohorts.aim.sign < 0:
        counts, worst = _reversed(counts, space.terminal, cohorts.aim.measure == "share")
    if not space.readings:  # A rare state's label would describe its patient.
        used, places = np.unique_inverse([counts.state, counts.next_state])
        states = [states[state] for state in used]
        counts = replace(counts, state=places[0], next_state=places[1])
    elif left_out:  # So would an ending that is named after a rare reward.
        states = [
            each
            if place in counts.next_state or each.kind == "live"
            else State("outcome", (f"end {place}",))
            for place, each in enumerate(states)
        ]
    header = {
        "features": log.features,
        "states": states,
        "actions": space.action_labels,
        "episodes": log.n_episodes,
        "several_decisions": log.has_several_decisions,
        "left_out": left_out,
        "usual_doses": log.usual_doses,
        "worst_reward": worst,
        "discount": planning.discount,
        "policy": policy,
        "sites": list(map(_to_json, log.sites)),
    }
    if space.readings or space.doses:
        shown = replace(space, state_labels=(), features=None, worst_reward=worst)
        header |= {"space": space_to_json(shown), "end_cuts": log.scheme.end_cuts}
    save_archive(path, FORMAT, VERSION, header, {name: getattr(counts, name) for name in _COLUMNS})


def _to_json(site: SiteSummary) -> dict[str, Any]:
    def plain(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {k: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for k, v in pairs}

    return asdict(site, dict_factory=plain)


def _from_json(stored: dict[str, Any], file: str, sign: int) -> SiteSummary:
    """Under the goal with this sign."""
    aim, evidence = Aim(**stored["aim"]), stored["evidence"]
    turn = sign * aim.sign
    sums = {"gram": np.array(evidence["gram"]), "moment": turn * np.array(evidence["moment"])}
    return SiteSummary(
        f"{Path(file).name} {stored['name']}".strip(),
        aim,
        tuple(Marginal(**column) for column in stored["columns"]),
        tuple(stored["actions"]),
        np.array(stored["terms"]),
        Evidence(**evidence | sums),
        turn * np.array(stored["prognosis"]),
        stored["deviation"],
        tuple(Ban(group_from_json(b["group"]), b["action"], is_found=True) for b in stored["bans"]),
    )


def _reversed(
    counts: Counts, terminal: Bool[np.ndarray, " states"], is_share: bool
) -> tuple[Counts, float]:
    """Under the opposite goal, with the worst reward. A summary always holds the usual goal's."""
    ends = counts.count * np.isin(counts.next_state, np.flatnonzero(terminal))
    reward = is_share * ends - counts.reward_sum
    return replace(counts, reward_sum=reward), float((reward / counts.count).min(initial=0))


def load_summary(content: Snapshot, layout: Layout) -> Log:
    header, arrays = load_archive(content.name, FORMAT, VERSION, content=content.parts[""])
    try:
        return _log_of(content.name, header, arrays, layout)
    except (KeyError, TypeError):
        raise InputError(f"{content.name} lacks part of a summary. Export it again.") from None


def _log_of(name: str, header: dict[str, Any], arrays: dict[str, Any], layout: Layout) -> Log:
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
        name=name,
        features=header["features"],
        states=states,
        actions=header["actions"],
        data=counts,
        n_episodes=header["episodes"],
        worst_reward=worst,
        scheme=scheme,
        sites=tuple(_from_json(each, name, sign_of(layout)) for each in header.get("sites", ())),
        left_out=header.get("left_out", 0),
        is_sequential=header.get("several_decisions", False),
        usual_doses=tuple(header.get("usual_doses", ())),
    )
