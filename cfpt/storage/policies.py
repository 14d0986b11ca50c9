"""Saved policies, and a policy as a table in the user's own labels."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cfpt.belief import BeliefPolicy
from cfpt.data import Cohorts, Space
from cfpt.errors import InputError
from cfpt.patient import Patient, StateLabel
from cfpt.policy import Policy, TabularPolicy
from cfpt.storage.files import PathLike, load_archive, save_archive
from cfpt.storage.spaces import space_from_json, space_to_json

FORMAT, VERSION = "cfpt policy", 1
_KINDS: dict[str, type[Policy]] = {"tabular": TabularPolicy, "belief": BeliefPolicy}


@dataclass(frozen=True, eq=False)
class SavedPolicy:
    """A policy with the labels of its states and actions."""

    policy: Policy
    space: Space

    def admit(self, state: StateLabel) -> Patient:
        """Start following one patient, step by step."""
        return Patient(self.policy, self.space, state)

    def recommend(self, state: StateLabel) -> str:
        """The action for a patient admitted in this state."""
        return self.admit(state).recommend()

    def save(self, path: PathLike) -> None:
        policy = self.policy
        kind = next((name for name, known in _KINDS.items() if isinstance(policy, known)), None)
        if kind is None:
            raise InputError(f"{type(policy).__name__} has no file format. Use a TabularPolicy.")
        header = {"kind": kind, "space": space_to_json(self.space)}
        save_archive(path, FORMAT, VERSION, header, policy.arrays())


def load_policy(path: PathLike) -> SavedPolicy:
    header, arrays = load_archive(path, FORMAT, VERSION)
    return SavedPolicy(_KINDS[header["kind"]](**arrays), space_from_json(header["space"]))


def policy_table(policy: Policy, cohorts: Cohorts) -> pd.DataFrame:
    """A row per non-terminal state: the likeliest action, and the logged steps behind it.

    A policy with memory is averaged over each state's visits in the target log.
    """
    space, states = cohorts.space, np.flatnonzero(~cohorts.space.terminal)
    probabilities = policy.by_state(cohorts.target, space)[states]
    best = probabilities.argmax(axis=1)
    columns = {
        "state": np.array(space.state_labels)[states],
        "action": np.array(space.action_labels)[best],
        "probability": probabilities.max(axis=1),
    }
    for site, counts in (("target", cohorts.target.counts), ("source", cohorts.source_counts)):
        visits = counts.pair_counts(space)
        columns[f"{site}_action_steps"] = visits[states, best]
        columns[f"{site}_state_steps"] = visits[states].sum(axis=1)
    in_target, in_source = columns["target_action_steps"] > 0, columns["source_action_steps"] > 0
    columns["support"] = np.array(["none", "target", "source", "both"])[in_target + 2 * in_source]
    table = pd.DataFrame(columns)
    if features := space.features:
        for i, (name, levels) in enumerate(zip(features.names, features.levels, strict=True)):
            title = f"state: {name}" if name in columns else name
            table.insert(i + 1, title, np.array(levels)[features.values[states, i]])
    return table
