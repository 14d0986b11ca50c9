"""A policy with its labels, and its file."""

from dataclasses import dataclass

from cfpt.data import Space
from cfpt.errors import InputError
from cfpt.policies.base import Policy
from cfpt.policies.belief import BeliefPolicy
from cfpt.policies.patient import Patient, StateLabel
from cfpt.policies.tabular import TabularPolicy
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
