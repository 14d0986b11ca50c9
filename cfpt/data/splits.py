"""Split a pair of logs, so that no policy is scored on episodes that it was fitted on."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from cfpt.data.cohorts import Cohorts
from cfpt.data.episodes import Episodes
from cfpt.randomness import stream


class Fold(NamedTuple):
    """The cohorts that a policy is fitted on, and the target episodes that it is scored on."""

    training: Cohorts
    scored: Cohorts
    episodes: Int[np.ndarray, " scored_episodes"]


def folds_of(cohorts: Cohorts, n_folds: int) -> list[Fold]:
    """Random folds of the target log. With 0 folds, the whole log plays both parts."""
    target = cohorts.target
    if n_folds == 0:
        return [Fold(cohorts, cohorts, np.arange(len(target)))]
    fold = _dealt(cohorts, n_folds)
    if n_folds == 2 and cohorts.space.readings:  # Fits on readings are slow, so share the judge's.
        halves = cohorts.derive(halves_of)
        return [Fold(halves[1 - k], halves[k], np.flatnonzero(fold == k)) for k in range(2)]
    return [
        Fold(_part(cohorts, fold != k), _part(cohorts, fold == k), np.flatnonzero(fold == k))
        for k in range(n_folds)
    ]


def halves_of(cohorts: Cohorts) -> tuple[Cohorts, Cohorts]:
    """Two cohorts with no episode in common. A summary cannot be halved, so both hold it."""
    half, source = _dealt(cohorts, 2), cohorts.source
    if not isinstance(source, Episodes) or len(source) < 2:
        return _part(cohorts, half == 0), _part(cohorts, half == 1)
    side = stream(cohorts.seed, "halves").permutation(len(source)) % 2
    return _part(cohorts, half == 0, side == 0), _part(cohorts, half == 1, side == 1)


def own_source(cohorts: Cohorts) -> Episodes:
    """The source's episodes that are not the target's too; none from a summary."""
    if not isinstance(cohorts.source, Episodes):
        return Episodes.none()
    if cohorts.twins is None:
        return cohorts.source
    return cohorts.source.take(np.flatnonzero(cohorts.twins < 0))


def _dealt(cohorts: Cohorts, n_folds: int) -> Int[np.ndarray, " episodes"]:
    return stream(cohorts.seed, "folds").permutation(len(cohorts.target)) % n_folds


def _part(cohorts: Cohorts, target: np.ndarray, source: np.ndarray | None = None) -> Cohorts:
    """The episodes flagged. A stay that is in both logs goes where its target episode goes."""
    part = cohorts.with_target(cohorts.target.take(np.flatnonzero(target)))
    twins = cohorts.twins
    if twins is not None:
        source = np.where(twins >= 0, target[twins], True if source is None else source)
        twins = np.where(twins >= 0, target.cumsum()[twins] - 1, -1)[source]
    if source is None:
        return part
    return replace(
        part, source=cohorts.source_episodes("").take(np.flatnonzero(source)), twins=twins
    )
