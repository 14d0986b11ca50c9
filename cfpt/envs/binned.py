"""Sepsis readings put into bins as a user might, which hides part of what the clinicians saw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data import Episodes, Space
from cfpt.data.binning.k_means import k_means, spread_centres
from cfpt.data.binning.restating import encoded_log, encoded_space
from cfpt.data.encodings import Clusters, Cuts, Encoding, Rows, levels_of
from cfpt.envs.base import Environment
from cfpt.envs.sepsis import Sepsis, SourcePopulation, TargetPopulation
from cfpt.envs.site import Site, Step
from cfpt.envs.task import Task
from cfpt.policies.base import Policy
from cfpt.policies.encoded import on_readings
from cfpt.settings import NonNegative

_CLUSTERS = 750  # As in AI Clinician (Komorowski et al., 2018).
_MOST_ROWS, _ROUNDS = 20_000, 10  # Budgets of time.


class BinnedSepsis(Environment):
    """Learners get only the bins. It shows what the checks catch, and is no way to use readings."""

    bins: Literal["quartiles", "clusters"] = "quartiles"
    noise: NonNegative = 0
    source: SourcePopulation = SourcePopulation()
    target: TargetPopulation = TargetPopulation()

    def task(self, seed: int) -> Task:
        sites: dict[str, Any] = {"source": self.source, "target": dict(self.target)}
        raw = Sepsis(readings=True, noise=self.noise, **sites).task(seed)
        cohorts, truth = raw.cohorts, raw.truth
        assert truth is not None
        logs = cohorts.source_episodes(""), cohorts.target
        rows = np.vstack([log.readings for log in logs if log.readings is not None])
        space = encoded_space(
            cohorts.space, _quartiles(rows) if self.bins == "quartiles" else _clusters(rows)
        )

        def binned(log: Episodes) -> Episodes:
            return replace(
                encoded_log(log, cohorts.space, space), readings=None, final_readings=None
            )

        bare = replace(space, readings=None, encoding=None)
        return replace(
            raw,
            cohorts=replace(cohorts, space=bare, source=binned(logs[0]), target=binned(logs[1])),
            good_end=raw.good_end_in(space),
            truth=replace(truth, target=_ThroughBins(truth.target, space)),
        )


def _quartiles(rows: Rows) -> Encoding:
    """A treatment flag keeps its two levels."""
    cuts = tuple(
        (1.0,) if values.max() <= 1 else tuple(np.quantile(values, [0.25, 0.5, 0.75]).round(1))
        for values in rows.T
    )
    cells, first, visits = np.unique(
        levels_of(rows, cuts), return_index=True, return_counts=True, axis=0
    )
    return Cuts(tuple(range(len(cuts))), cuts, cells, visits, rows[first])


def _clusters(rows: Rows) -> Encoding:
    mean, spread = rows.mean(axis=0), rows.std(axis=0)
    points = (rows[:: len(rows) // _MOST_ROWS + 1] - mean) / spread
    start = spread_centres(points, min(_CLUSTERS, len(points)), np.random.RandomState(0))
    centres, _ = k_means(points, start, _ROUNDS)
    knots = tuple(zip(mean - 10 * spread, mean + 10 * spread, strict=True))
    scores = ((-10.0, 10.0),) * len(mean)
    return Clusters(tuple(range(len(mean))), knots, scores, centres, centres * spread + mean)


@dataclass(frozen=True, eq=False)
class _ThroughBins(Site):
    """The true hospital, for a policy that acts on bins of its readings."""

    hospital: Site
    bins: Space

    def __post_init__(self) -> None:
        for name in ("dynamics", "initial"):
            object.__setattr__(self, name, getattr(self.hospital, name))

    @property
    def space(self) -> Space:
        return self.hospital.space

    @property
    def shown(self) -> Int[np.ndarray, " full_states"]:
        return self.hospital.shown

    @property
    def good_end(self) -> Bool[np.ndarray, " states"]:
        return self.hospital.good_end

    def steps(
        self, episodes: int, rng: np.random.Generator, policy: Policy | None, sees_group: bool
    ) -> Iterator[Step]:
        seeing = policy if policy is None or sees_group else on_readings(policy, self.bins)
        return self.hospital.steps(episodes, rng, seeing, sees_group)
