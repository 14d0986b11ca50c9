"""Fit the latent-class model, plan on it, and report what it found."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from cfpt.core.planning import Planning
from cfpt.data import Cohorts, Episodes
from cfpt.methods.base import Fit, Method, Weights
from cfpt.methods.imitation import frequencies
from cfpt.methods.latent.events import MOST_CLASSES, SOURCE, TARGET, Events
from cfpt.methods.latent.mixture import run_em
from cfpt.methods.latent.model import LatentModel
from cfpt.methods.latent.planning import belief_policy, cautious_problem, state_only_policy
from cfpt.methods.latent.selection import ITERATIONS, Candidate, choose_model
from cfpt.randomness import stream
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
        _logs(cohorts, self.use_source)

    def model(self, cohorts: Cohorts) -> tuple[LatentModel, list[Candidate]]:
        """The chosen model, refitted on all episodes, and the candidates that were tried."""
        return cohorts.derive(
            _model, self.use_source, self.factored, self.max_classes, self.restarts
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
        logs = _logs(cohorts, self.use_source)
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
            replayer=model.replay,
            held_out_replayer=lambda held: target_only.model(held)[0].replay,
            posteriors=posteriors,
        )


def _logs(cohorts: Cohorts, use_source: bool) -> dict[int, Episodes]:
    if not use_source:
        return {TARGET: cohorts.target}
    source = cohorts.source_episodes("latent, unless baseline.use_source=false,")
    return {SOURCE: source, TARGET: cohorts.target}


def _model(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[LatentModel, list[Candidate]]:
    space, rng = cohorts.space, stream(cohorts.seed, "latent")
    events = Events.of(_logs(cohorts, use_source), space)
    chosen, tried = choose_model(events, space, factored, max_classes, restarts, rng)
    weight = np.ones(len(events.hospital))
    posterior = run_em(events, chosen.variables, [chosen.posterior], weight, ITERATIONS)
    largest_first = np.argsort(-posterior[events.hospital == TARGET].sum(axis=0), kind="stable")
    chosen = chosen._replace(posterior=posterior[:, largest_first])
    counts = cohorts.target.counts + cohorts.source_counts if use_source else cohorts.target.counts
    return LatentModel(space, events, counts, chosen, weight), tried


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
