"""A policy with its labels, and its file."""

from dataclasses import asdict, dataclass, field

from cfpt.data import Cohorts, Space
from cfpt.errors import InputError
from cfpt.policies.base import Policy
from cfpt.policies.belief import BeliefPolicy
from cfpt.policies.encoded import EncodedPolicy, on_readings
from cfpt.policies.hidden import DiscreteHiddenStatePolicy, HiddenStatePolicy
from cfpt.policies.patient import Patient, StateLabel
from cfpt.policies.support import Support, support_of
from cfpt.policies.tabular import TabularPolicy
from cfpt.policies.translated import TranslatedPolicy
from cfpt.storage.files import PathLike, load_archive, save_archive
from cfpt.storage.spaces import space_from_json, space_to_json, version_for

FORMAT, VERSION = "cfpt policy", 2
_KINDS: dict[str, type[Policy]] = {
    "tabular": TabularPolicy,
    "belief": BeliefPolicy,
    "discrete hidden state": DiscreteHiddenStatePolicy,
    "hidden state": HiddenStatePolicy,
}
_KINDS_OF_VERSION_1 = ("tabular", "belief")


@dataclass(frozen=True, eq=False)
class SavedPolicy:
    """A policy with the labels of its states and actions. One from raw logs takes readings."""

    policy: Policy
    space: Space
    support: Support = field(default_factory=Support)

    def __post_init__(self) -> None:
        if isinstance(self.policy, EncodedPolicy):
            object.__setattr__(self, "space", self.policy.space)
        object.__setattr__(self, "policy", on_readings(self.policy, self.space))

    @staticmethod
    def fitted_on(policy: Policy, cohorts: Cohorts) -> "SavedPolicy":
        """With a note of where these cohorts had data. An adapted policy stays what it was."""
        if isinstance(policy, TranslatedPolicy):
            return policy.saved
        return SavedPolicy(policy, cohorts.space, cohorts.derive(support_of))

    def admit(self, state: StateLabel) -> Patient:
        """Start following one patient, step by step."""
        return Patient(self.policy, self.space, state, self.support)

    def recommend(self, state: StateLabel) -> str:
        """The action for a patient admitted in this state."""
        return self.admit(state).recommend()

    def save(self, path: PathLike) -> None:
        """In the oldest version that can hold it, which older releases can then open."""
        policy = self.policy.inner if isinstance(self.policy, EncodedPolicy) else self.policy
        kind = next((name for name, known in _KINDS.items() if isinstance(policy, known)), None)
        if kind is None:
            raise InputError(f"{type(policy).__name__} has no file format. Use a TabularPolicy.")
        header = {"kind": kind, "space": space_to_json(self.space), "support": asdict(self.support)}
        version = version_for(self.space) if kind in _KINDS_OF_VERSION_1 else VERSION
        save_archive(path, FORMAT, version, header, policy.arrays())


def load_policy(path: PathLike) -> SavedPolicy:
    header, arrays = load_archive(path, FORMAT, VERSION)
    try:
        stored = header.get("support", {"ranges": (), "visits": ()})
        ranges = tuple(ends and tuple(ends) for ends in stored["ranges"])
        policy, space = _KINDS[header["kind"]](**arrays), space_from_json(header["space"])
        return SavedPolicy(
            policy, space, Support(ranges, tuple(stored["visits"]), tuple(stored.get("logs", ())))
        )
    except (KeyError, TypeError):
        raise InputError(f"{path} lacks part of a policy. Save it again.") from None
