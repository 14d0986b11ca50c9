"""Score an existing policy on new logs: a policy file, or a table that a user typed."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from cfpt.clinic.learners.borrower import fit_of_rule
from cfpt.clinic.logs.files.parsing import read_table
from cfpt.clinic.policies.guideline import guideline_of
from cfpt.clinic.policies.rules import Row
from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Check
from cfpt.data.splits import without_source
from cfpt.errors import InputError
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.extras import Extras
from cfpt.policies.practice import CurrentPractice
from cfpt.policies.saved import SavedPolicy, load_policy
from cfpt.policies.support import log_digest
from cfpt.policies.tabular import TabularPolicy, frequencies
from cfpt.policies.transfer import adapted, unadvised_steps


class Saved(Method):
    """Judge an existing policy on new logs, without fitting anything.

    Where the policy has no advice, the target's clinicians act as they do in that state.

    Args:
        path: A policy file, or a table with columns for the state and the action.
    """

    takes_readings: ClassVar[bool] = True
    is_fixed: ClassVar[bool] = True
    learns: ClassVar[bool] = False

    path: Annotated[str | None, BeforeValidator(lambda given: given and str(given))] = None

    def fingerprint(self) -> str:
        return hashlib.sha256(self._file().read_bytes()).hexdigest()

    def usable(self, cohorts: Cohorts) -> Cohorts:
        """A source that the policy was fitted on would flatter it."""
        content, source = self._content(), cohorts.source
        known = content.support.logs if isinstance(content, SavedPolicy) else ()
        is_known = isinstance(source, Episodes) and len(source) and log_digest(source) in known
        return cohorts.derive(without_source) if is_known else cohorts

    def check(self, cohorts: Cohorts) -> None:
        if cohorts.space.encoding:
            raise InputError(
                "a summary of raw readings cannot score it. Leave out env.source.path."
            )
        self.fit(cohorts, Weights())

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        content = self._content()
        if isinstance(content, SavedPolicy):
            return self._from_policy(content, cohorts)
        space, target = cohorts.space, cohorts.target
        rule, remarks = guideline_of(content, space, target, str(self.path))
        practice = frequencies(target.action_counts(space))
        is_silent = rule.along(target).sum(axis=1) == 0
        message = " ".join([self._coverage(is_silent), *remarks])
        if space.readings:
            is_complete = any(not row.group for row in rule.rows)
            policy = replace(rule, rows=rule.rows + (Row((), practice[0]),) * (not is_complete))
            return replace(fit_of_rule(rule, policy), message=message)
        advice = rule.advice(space.rows(np.arange(space.n_states)))
        table = np.where(advice.any(axis=1, keepdims=True), advice, practice)
        return replace(fit_of_rule(rule, TabularPolicy(table)), message=message)

    def _from_policy(self, saved: SavedPolicy, cohorts: Cohorts) -> Fit:
        space, target = cohorts.space, cohorts.target
        practice = TabularPolicy(frequencies(target.action_counts(space)))
        check = Check(
            "new episodes",
            True,
            "As far as its file shows, the policy was not fitted on this target. A source that "
            "it was fitted on is left out. Any episodes that it saw make its value too hopeful.",
        )
        if log_digest(target) in saved.support.logs:
            finding = "The policy was fitted on the target's episodes, which flatters it."
            check = Check(check.name, False, finding, "Score it on other patients only.")
        message = self._coverage(unadvised_steps(saved, space, target))
        return Fit(adapted(saved, space, practice), message=message, extras=Extras(checks=(check,)))

    def _coverage(self, is_silent: np.ndarray) -> str:
        if not is_silent.any():
            return f"{self.path} has advice for every logged step."
        return (
            f"{self.path} has no advice for {is_silent.mean():.1%} of the logged steps. There, "
            "the clinicians' logged shares of each action stand in."
        )

    def _file(self) -> Path:
        if self.path is None:
            raise InputError(
                "baseline.path is not set. Give a policy file, or a table of state and action."
            )
        if not (path := Path(self.path).expanduser()).is_file():
            raise InputError(f"baseline.path={self.path} is not a file. Check the path.")
        return path

    def _content(self) -> SavedPolicy | pd.DataFrame:
        with (path := self._file()).open("rb") as file:
            is_policy = path.suffix == ".npz" or b"header.npy" in file.read(64)
        if not is_policy:
            return read_table(path, "baseline.path")
        if isinstance((saved := load_policy(path)).policy, CurrentPractice):
            raise InputError(
                f"{path} only says to keep current practice. Give a policy with advice."
            )
        return saved
