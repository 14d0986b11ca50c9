"""Fit the latent-class model, plan on it, and report what it found."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from cfpt.core.planning import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.methods.base import Fit, Method, Replayer, Weights
from cfpt.methods.latent.planning import belief_policy, cautious_problem, state_only_policy
from cfpt.models.base import SOURCE, TARGET, PatientModel, logs_of
from cfpt.models.classes.events import MOST_CLASSES
from cfpt.models.classes.fitting import fit_classes
from cfpt.models.classes.model import LatentModel
from cfpt.models.classes.selection import Candidate
from cfpt.policies.tabular import frequencies
from cfpt.settings import Count, NonNegative

_SITES = {SOURCE: "source", TARGET: "target"}
Classes = Annotated[int, Field(ge=1, le=MOST_CLASSES, description=f"1 to {MOST_CLASSES}")]


class Latent(Method):
    """Both hospitals treat the same hidden classes of patient, in different shares."""

    max_classes: Classes = 4
    factored: bool = True  # Whether a factored model may compete with the plain table.
    use_source: bool = True
    restarts: Count = 3
    belief: bool = True
    caution: NonNegative = 0.5
    planning: Planning = Planning()

    def check(self, cohorts: Cohorts) -> None:
        logs_of(cohorts, self.use_source)

    def model(self, cohorts: Cohorts) -> tuple[LatentModel, list[Candidate]]:
        """The chosen model, refitted on all episodes, and the candidates that were tried."""
        return cohorts.derive(
            fit_classes, self.use_source, self.factored, self.max_classes, self.restarts
        )

    def fit(self, cohorts: Cohorts, weights: Weights) -> Fit:
        model, tried = self.model(cohorts)
        shares = model.mixture.shares
        habit = frequencies(model.counts.pair_counts(cohorts.space))
        problem = cautious_problem(model.kernel, habit, self.caution, self.planning)
        policy = (
            belief_policy(problem, model.kernel, model.admissions)
            if self.belief and shares.shape[1] > 1
            else state_only_policy(problem, model.admissions)
        )
        logs = logs_of(cohorts, self.use_source)
        posterior, _ = model.mixture.explain(model.events)
        posteriors = {_SITES[site]: posterior[model.events.hospital == site] for site in logs}
        info: dict[str, float | str] = {
            "classes": shares.shape[1],
            "factored": int(model.chosen.factored),
        }
        for site in logs:
            info |= {f"{_SITES[site]}_class_{k}": share for k, share in enumerate(shares[site])}
        tables = {
            "classes": pd.concat(
                [_patients(_SITES[s], logs[s], posteriors[_SITES[s]]) for s in logs]
            ),
            "candidates": pd.DataFrame(map(_summary, tried)),
        }
        target_only = self.model_copy(update={"use_source": False})
        message = _message(model, list(logs))
        return Fit(
            policy,
            info,
            tables=tables,
            message=message,
            model=Counterfactuals(model, target_only),
            posteriors=posteriors,
        )


@dataclass(frozen=True, eq=False)
class Counterfactuals:
    model: PatientModel
    target_only: Latent

    def replayer(self, held_out: Cohorts | None) -> Replayer:
        return (self.target_only.model(held_out)[0] if held_out else self.model).replay


def _patients(site: str, log: Episodes, posterior: np.ndarray) -> pd.DataFrame:
    classes = {f"class_{k}": column.round(6) for k, column in enumerate(posterior.T)}
    return pd.DataFrame({"hospital": site, "episode": log.ids or range(len(log)), **classes})


def _structure(candidate: Candidate) -> list[str]:
    names = {"admission": "first state", "behavior": "action"}
    return [
        f"{names.get(v.role, v.value.name)} <- {', '.join(p.name for p in v.parents) or 'nothing'}"
        for v in candidate.variables
    ]


def _summary(candidate: Candidate) -> dict[str, object]:
    return {
        "classes": candidate.posterior.shape[1],
        "factored": candidate.factored,
        "held_out_log_likelihood": round(candidate.held_out.sum(), 2),
        "structure": "; ".join(_structure(candidate)),
    }


def _message(model: LatentModel, sites: list[int]) -> str:
    shares = model.mixture.shares
    kind = "factored" if model.chosen.factored else "unfactored"
    classes = "one class" if shares.shape[1] == 1 else f"{shares.shape[1]} classes"
    return "\n".join(
        [
            f"the latent model is {kind}, with {classes}.",
            *(f"  {_SITES[s]} shares: {', '.join(f'{x:.3f}' for x in shares[s])}" for s in sites),
            *(f"  {line}" for line in _structure(model.chosen)),
        ]
    )
