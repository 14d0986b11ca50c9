"""Show a simulator's discrete features as noisy readings with gaps."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Features, Reading

_MEMORY = 0.9  # A distractor's correlation from one step to the next.
Drift = Float[np.ndarray, "patients distractors"]


class Bands(NamedTuple):
    """Level `i` lies between `edges[i]` and `edges[i + 1]`. `sd` is the error at noise 1."""

    edges: tuple[float, ...]
    sd: float


@dataclass(frozen=True, eq=False)
class Monitor:
    """A feature with `bands` reads as a fresh uniform draw from its level's band, plus noise.
    The others stay exact, as categorical readings that are never missing."""

    features: Features
    bands: Mapping[str, Bands]
    noise: float = 0
    missing: float = 0
    distractors: int = 0  # Columns that drift per patient and mean nothing.

    @cached_property
    def readings(self) -> tuple[Reading, ...]:
        real = (
            Reading(name, None if name in self.bands else levels)
            for name, levels in zip(self.features.names, self.features.levels, strict=True)
        )
        return (*real, *(Reading(f"lab {i + 1}") for i in range(self.distractors)))

    def admit(self, patients: int, rng: np.random.Generator) -> Drift:
        return rng.standard_normal((patients, self.distractors))

    def drifted(self, drift: Drift, rng: np.random.Generator) -> Drift:
        return _MEMORY * drift + np.sqrt(1 - _MEMORY**2) * rng.standard_normal(drift.shape)

    def read(
        self, states: Int[np.ndarray, " patients"], drift: Drift, rng: np.random.Generator
    ) -> Float[np.ndarray, "patients columns"]:
        levels = self.features.values[states]
        rows = np.hstack([levels, drift])
        for column, name in enumerate(self.features.names):
            if bands := self.bands.get(name):
                edges, level = np.array(bands.edges), levels[:, column]
                rows[:, column] = edges[level] + np.diff(edges)[level] * rng.random(len(rows))
                rows[:, column] += self.noise * bands.sd * rng.standard_normal(len(rows))
        if self.missing:
            measured = [reading.levels is None for reading in self.readings]
            rows[(rng.random(rows.shape) < self.missing) & measured] = np.nan
        return rows
