"""Split a pair of logs, so that no policy is scored on episodes that it was fitted on."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple
from zlib import crc32

import numpy as np
from jaxtyping import Bool, Int

from cfpt.data.cohorts import Cohorts
from cfpt.data.episodes import Episodes
from cfpt.data.sampling import stream
from cfpt.errors import InputError

SIXTHS = 6  # Both thirds and a half are whole sixths. Any split gives valid held-out scores.


class Fold(NamedTuple):
    """The cohorts that a policy is fitted on, and the target episodes that it is scored on."""

    training: Cohorts
    scored: Cohorts
    episodes: Int[np.ndarray, " scored_episodes"]


class Block(NamedTuple):
    """Target episodes, and the cohorts that came before them."""

    earlier: Cohorts
    episodes: Bool[np.ndarray, " episodes"]


def folds_of(cohorts: Cohorts, n_folds: int) -> list[Fold]:
    """Random folds of the target log. With 0 folds, the whole log plays both parts."""
    target = cohorts.target
    if n_folds == 0:
        return [Fold(cohorts, cohorts, np.arange(len(target)))]
    fold = dealt(target, cohorts.seed, n_folds)
    return [
        Fold(_part(cohorts, fold != k), _part(cohorts, fold == k), np.flatnonzero(fold == k))
        for k in range(n_folds)
    ]


def blocks_of(cohorts: Cohorts) -> list[Block]:
    """The target in a random order, cut at sixths. The first part is only learned from, and is
    smaller where a source can make up for it."""
    sixth = dealt(cohorts.target, cohorts.seed, SIXTHS)
    edges = (1, 3, SIXTHS) if has_larger_source(cohorts) else (2, 4, SIXTHS)
    blocks = ((start, (sixth >= start) & (sixth < end)) for start, end in pairwise(edges))
    return [Block(_part(cohorts, sixth < start), own) for start, own in blocks if own.any()]


def has_larger_source(cohorts: Cohorts) -> bool:
    summarised = sum(each.evidence.patients for each in cohorts.summaries)
    return len(cohorts.derive(own_source)) + summarised >= len(cohorts.target)


def blocks_as_folds(cohorts: Cohorts) -> tuple[Cohorts, list[Fold]]:
    """The episodes that are scored in blocks, and the blocks as folds of those."""
    blocks = cohorts.derive(blocks_of)
    scored = np.any([block.episodes for block in blocks], axis=0)
    folds = [
        Fold(b.earlier, _part(cohorts, b.episodes), np.flatnonzero(b.episodes[scored]))
        for b in blocks
    ]
    return _part(cohorts, scored), folds


def cut_down(cohorts: Cohorts, size: int) -> tuple[Cohorts, Cohorts]:
    """With about so many random target patients, in whole clusters; and the others alone."""
    log = cohorts.target
    unit = np.argsort(log.order) if log.cluster is None else units_of(log)
    place = stream(cohorts.seed, "kept").permutation(unit.max() + 1)[unit]
    kept = place <= min(np.sort(place)[size - 1], place.max() - 1)
    if not kept.any():
        raise InputError(
            "env.keep keeps whole clusters, and the target has only one. Leave it out."
        )
    return _part(cohorts, kept), without_source(_part(cohorts, ~kept))


def without_source(cohorts: Cohorts) -> Cohorts:
    return replace(cohorts, source=Episodes.none(), twins=None, summaries=())


def units_of(log: Episodes) -> Int[np.ndarray, " episodes"]:
    """What is independent: clusters if there are any, and else episodes. Numbered from 0."""
    return np.arange(len(log)) if log.cluster is None else np.unique_inverse(log.cluster)[1]


def dealt(log: Episodes, seed: int, n_folds: int) -> Int[np.ndarray, " episodes"]:
    """A random fold for each episode. A cluster stays together, unless there are too few."""
    unit = units_of(log)
    if log.cluster is not None and unit.max() + 1 >= n_folds:
        return (stream(seed, "folds").permutation(unit.max() + 1) % n_folds)[unit]
    # The order follows the outcomes, so one seed must not deal every log in the same pattern.
    digest = crc32(log.action[log.bounds[log.order]].astype(np.uint8).tobytes())
    return (stream(seed, f"folds {digest}").permutation(len(log)) % n_folds)[np.argsort(log.order)]


def own_source(cohorts: Cohorts) -> Episodes:
    """The source's episodes that are not the target's too; none from a summary."""
    if not isinstance(cohorts.source, Episodes):
        return Episodes.none()
    if cohorts.twins is None:
        return cohorts.source
    return cohorts.source.take(np.flatnonzero(cohorts.twins < 0))


def source_as_target(cohorts: Cohorts) -> Cohorts:
    """The source's own episodes, as the only log."""
    return Cohorts(cohorts.space, Episodes.none(), cohorts.derive(own_source), cohorts.seed)


def _part(cohorts: Cohorts, chosen: Bool[np.ndarray, " episodes"]) -> Cohorts:
    """The target episodes flagged. A stay that is in both logs goes where its target one goes."""
    part, twins = cohorts.with_target(cohorts.target.take(np.flatnonzero(chosen))), cohorts.twins
    if twins is None:
        return part
    kept = np.flatnonzero((twins < 0) | chosen[twins])
    twins = np.where(twins >= 0, chosen.cumsum()[twins] - 1, -1)[kept]
    return replace(part, source=cohorts.source_episodes("").take(kept), twins=twins)
