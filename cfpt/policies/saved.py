"""A policy with its labels, and its file."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from cfpt.data import Cohorts, Space
from cfpt.data.files import PathLike, load_archive, save_archive
from cfpt.data.stored_spaces import space_from_json, space_to_json
from cfpt.errors import InputError
from cfpt.names import find
from cfpt.policies.base import Policy
from cfpt.policies.encoded import EncodedPolicy, on_readings
from cfpt.policies.practice import CurrentPractice
from cfpt.policies.restricted import restricted, unrestricted
from cfpt.policies.support import Support, support_of
from cfpt.policies.translated import TranslatedPolicy

if TYPE_CHECKING:
    from cfpt.policies.patient import Patient, StateLabel

FORMAT, VERSION = "cfpt policy", 4
_KINDS = {
    "tabular": "TabularPolicy",
    "belief": "BeliefPolicy",
    "discrete hidden state": "DiscreteHiddenStatePolicy",
    "hidden state": "HiddenStatePolicy",
    "rule": "RulePolicy",
    "regression": "RegressionPolicy",
    "current practice": "CurrentPractice",
}


@dataclass(frozen=True, eq=False)
class SavedPolicy:
    """A policy with the labels of its states and actions.

    Get one from :attr:`Result.policy` or :func:`load_policy`. A state is given as its label, or as
    a mapping from column names to values in the log's units.

    Attributes:
        policy: The policy itself, over numbered states or rows of readings.
        space: Its states, readings and actions.
        support: Where its logs had data, since it gives no advice outside them.
    """

    policy: Policy
    space: Space
    support: Support = field(default_factory=Support)

    def __post_init__(self) -> None:
        if isinstance(self.policy, CurrentPractice):
            return
        if isinstance(inner := unrestricted(self.policy), EncodedPolicy):
            object.__setattr__(self, "space", inner.space)
        object.__setattr__(self, "policy", restricted(on_readings(inner, self.space), self.space))

    @staticmethod
    def fitted_on(policy: Policy, cohorts: Cohorts) -> "SavedPolicy":
        """With a note of where these cohorts had data. An adapted policy stays what it was, but
        for these cohorts' bans."""
        if isinstance(inner := unrestricted(policy), TranslatedPolicy):
            own = (
                find("carried_over")(cohorts.space, inner.own) if cohorts.space.bans else inner.own
            )
            return SavedPolicy(inner.saved, own, inner.support)
        return SavedPolicy(policy, cohorts.space, cohorts.derive(support_of))

    def admit(self, state: StateLabel) -> Patient:
        """Start following one patient, step by step."""
        from cfpt.policies.patient import Patient  # A sweep only saves its policies.

        return Patient(self.policy, self.space, state, self.support)

    def recommend(self, state: StateLabel) -> str | None:
        """The action for a patient admitted in this state. None leaves it to the clinicians."""
        return self.admit(state).recommend()

    def predict(self, table: pd.DataFrame) -> pd.Series:
        """What `recommend` gives for each row. Columns that the policy does not use are ignored."""
        from cfpt.policies.predictions import predictions

        return predictions(self.policy, self.space, self.support, table)

    def save(self, path: PathLike) -> None:
        """Write an .npz file."""
        policy = unrestricted(self.policy)
        policy = policy.inner if isinstance(policy, EncodedPolicy) else policy
        if policy.kind not in _KINDS:
            raise InputError(f"{type(policy).__name__} has no file format. Use a TabularPolicy.")
        space, support = space_to_json(self.space), vars(self.support)
        header = {"kind": policy.kind, "space": space, "support": support}
        save_archive(path, FORMAT, VERSION, header, policy.arrays())


def load_policy(path: PathLike) -> SavedPolicy:
    """Open a policy that any release saved.

    Args:
        path: An .npz file from :meth:`SavedPolicy.save`, or from a run's ``policies`` folder.
    """
    header, arrays = load_archive(path, FORMAT, VERSION)
    try:
        kind, space = find(_KINDS[header["kind"]]), space_from_json(header["space"])
        policy = (
            kind.from_arrays(space, **arrays) if hasattr(kind, "from_arrays") else kind(**arrays)
        )
        support = Support.from_json(header["support"]) if "support" in header else Support()
        return SavedPolicy(policy, space, support)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(f"{path} lacks part of a policy. Save it again.") from None
