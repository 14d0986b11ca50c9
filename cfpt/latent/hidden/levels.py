"""The form "levels": each reading that matters shows a hidden level of its own.

Whatever else is hidden, a column's neighbouring readings and the events around them are
independent given its levels. So its levels can be found from small tables of that column alone.
"""

from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise
from math import prod
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import xlogy

from cfpt.latent.hidden.chain import Chain, Form
from cfpt.latent.hidden.columns import Column, Regimens, reward_bands
from cfpt.latent.hidden.emissions import blank_sensors
from cfpt.latent.hidden.fitting import blank_chain
from cfpt.latent.hidden.visits import Visits

# Budgets. The states are the product of the levels, and time grows with their square.
_MOST_FACTORS, _MOST_LEVELS = 8, 8
_MOST_STATES = (128, 256)  # For a small log, and for a large one.
_MOST_ENTRIES, _MOST_WORK = 2.5e6, 4.5e9  # Of all transition matrices, and of one E step.
_COARSE_BINS, _FINE_BINS = (4, 40), (4, 250)  # The fewest and the most.
_ITERATIONS, _PATIENCE = 25, 3  # Of a column's EM, and useless splits in a row.
# Our choices. A count of 200 has a relative error of 7%, and one of 100 of 10%.
_VISITS_PER_BIN, _VISITS_PER_STATE = 200, 100
_WORTHWHILE = 0.004  # Our choice of the share of a column's fit that one more level must add.
# These only shape a start, which Baum-Welch then refines.
_BLUR = 0.02  # Of a level's readings lie outside its bins, so that EM can move an edge.
_UNSEEN, _MOSTLY = 0.1, 0.9  # They keep the chance of going on away from 0 and 1.


class LevelFit(NamedTuple):
    histogram: Float[np.ndarray, "bins levels"]
    shares: Float[np.ndarray, " levels"]
    fit: float  # Penalised log-likelihood of the column's tables.
    relevance: float  # The part of that which concerns actions, endings and rewards.


def start_levels(
    visits: Visits, columns: list[Column], regimens: Regimens, n_outcomes: int
) -> Chain | None:
    """A chain of one class whose sensors are about right, or None if no column has levels."""
    columns = [c for c in columns if not c.categorical or len(c.distinct) <= _COARSE_BINS[1]]
    columns = columns[:_MOST_FACTORS]
    coarse = [_edges(column, _COARSE_BINS) for column in columns]
    options = [_levels_of(visits, *each, regimens) for each in zip(columns, coarse, strict=True)]
    n_pairs = len(regimens.values) * (len(regimens.after) - 1)
    most = min(
        np.clip(len(visits) / _VISITS_PER_STATE, *_MOST_STATES),
        np.sqrt(min(_MOST_ENTRIES / n_pairs, _MOST_WORK / len(visits))),
    )
    while prod(map(len, options)) > most:
        min((each for each in options if len(each) > 1), key=_loss_per_saving).pop()
    kept = sorted(
        (i for i, each in enumerate(options) if len(each) > 1), key=lambda i: columns[i].place
    )
    if not kept:
        return None

    factors = {columns[i].reading.name: len(options[i]) for i in kept}
    form = Form("levels", factors, [columns[i] for i in kept], [], regimens, n_outcomes, False)
    fine = [np.union1d(coarse[i], _edges(columns[i], _FINE_BINS)) for i in kept]
    sensors, shares = blank_sensors(form, fine), np.ones(form.n_states)
    for place, (i, edges, level) in enumerate(zip(kept, fine, form.values, strict=True)):
        within = np.append(coarse[i].searchsorted(edges), len(coarse[i]))
        histogram = options[i][-1].histogram / np.bincount(within)[:, None]
        sensors.histograms[0, place, : len(within)] = histogram[within][:, level]
        shares *= options[i][-1].shares[level]
    return blank_chain(form, sensors, shares)


def ending_on_arrival(chain: Chain) -> Chain:
    """A start for that variant. Episodes probably end in the states that independent moves would
    often reach, and in which patients are seldom seen."""
    reached = np.einsum("pcs,pcst->ct", chain.steps, chain.moves)
    going = np.minimum((chain.steps.sum(axis=0) + _UNSEEN) / (reached + 1), _MOSTLY)
    ends = np.empty_like(chain.ends)
    ends[:, 0], ends[:, 1:] = going, (1 - going) / (chain.form.n_outcomes - 1)
    return replace(chain, form=replace(chain.form, ends_on_arrival=True), ends=ends)


def _edges(column: Column, limits: tuple[int, int]) -> Float[np.ndarray, " edges"]:
    if column.reading.cuts and limits is _COARSE_BINS:
        return np.nextafter(column.reading.cuts, -np.inf)  # A cut belongs to the level above it.
    return column.edges(int(np.clip(len(column.values) // _VISITS_PER_BIN, *limits)))


def _loss_per_saving(options: list[LevelFit]) -> float:
    loss = options[-1].relevance - options[-2].relevance
    return loss / np.log(len(options) / (len(options) - 1))


def _levels_of(
    visits: Visits, column: Column, edges: Float[np.ndarray, " edges"], regimens: Regimens
) -> list[LevelFit]:
    """The best levels of each number from 1, up to the number that the data support."""
    bins, n_bins, n_actions = column.bins(visits, edges), len(edges) + 1, len(regimens.after) - 1
    seen = bins >= 0
    arrivals = np.flatnonzero(seen & (visits.before(bins) >= 0))
    pairs = np.zeros((n_actions, n_bins, n_bins))
    np.add.at(pairs, (visits.action[arrivals - 1], bins[arrivals - 1], bins[arrivals]), 1)
    bands, views = reward_bands(visits), []
    for given, event in (
        (regimens.after[visits.last_action], visits.action),
        (visits.action, bands),
        (visits.time * 0, visits.before(bands)),
    ):
        used = seen & (event >= 0)
        kinds, kind = np.unique((given * (event.max() + 1) + event)[used], return_inverse=True)
        counts = np.bincount(bins[used] * len(kinds) + kind, minlength=n_bins * len(kinds))
        views.append(counts.reshape(n_bins, -1))
    events = np.hstack(views).astype(float)

    around = np.hstack([events, *pairs, *pairs.swapaxes(1, 2)])
    grouping, misses = np.zeros(n_bins, int), 0
    found = [_fit(pairs, events, grouping)]
    for part in _splits(around, any_two=column.reading.levels is not None):
        finer = np.where(part & (grouping == grouping[part.argmax()]), len(found), grouping)
        levels = _fit(pairs, events, finer)
        # A split may only set apart the blurred readings near an edge. The next may be real again.
        if column.reading.cuts or levels.fit - found[-1].fit > _WORTHWHILE * (
            levels.fit - found[0].fit
        ):
            grouping, misses = finer, 0
            found.append(levels)
        else:
            misses += 1
        if misses == _PATIENCE or len(found) == _MOST_LEVELS:
            break
    return found


def _splits(
    counts: Float[np.ndarray, "bins events"], any_two: bool
) -> list[Bool[np.ndarray, " bins"]]:
    """The bins that each split sets apart, the most telling first.

    They undo, in reverse, the merging of whichever two groups lose least: neighbours, or any two.
    """

    @cache
    def fit(group: tuple[int, ...]) -> float:
        total = counts[list(group)].sum(axis=0)
        return xlogy(total, total).sum() - xlogy(total.sum(), total.sum())

    bins, splits = np.arange(len(counts)), []
    groups: list[tuple[int, ...]] = [(each,) for each in range(len(counts))]
    while len(groups) > 1:
        choices = combinations(groups, 2) if any_two else pairwise(groups)
        first, second = min(
            choices, key=lambda two: fit(two[0]) + fit(two[1]) - fit(two[0] + two[1])
        )
        splits.append(np.isin(bins, second) if any_two else bins >= second[0])
        groups = [
            first + second if group == first else group for group in groups if group != second
        ]
    return splits[::-1]


def _fit(
    pairs: Float[np.ndarray, "actions bins bins"],
    events: Float[np.ndarray, "bins events"],
    grouping: Int[np.ndarray, " bins"],
) -> LevelFit:
    """EM for pairs = H moves H' and events = H rates, where H is a histogram per level.

    Its steps are the multiplicative updates of non-negative factorisation (Lee and Seung, 2001).
    """
    member, tiny = np.eye(grouping.max() + 1)[grouping], 1e-12
    pooled = events.sum(axis=1, keepdims=True) + 1e-3
    sharp = member * pooled
    histogram = (1 - _BLUR) * sharp / sharp.sum(axis=0) + _BLUR * pooled / pooled.sum()
    moves, rates = member.T @ pairs @ member + 1e-3, member.T @ events + 1e-3
    for _ in range(_ITERATIONS):
        pair_ratio = pairs / (histogram @ moves @ histogram.T + tiny)
        event_ratio = events / (histogram @ rates + tiny)
        ahead, behind = pair_ratio @ histogram, pair_ratio.swapaxes(1, 2) @ histogram
        pull = (ahead @ moves.swapaxes(1, 2) + behind @ moves).sum(axis=0) + event_ratio @ rates.T
        moves, rates = moves * (histogram.T @ ahead), rates * (histogram.T @ event_ratio)
        histogram = histogram * pull + 0.1 * pooled / pooled.sum()
        histogram /= histogram.sum(axis=0)
    relevance = xlogy(events, histogram @ rates + tiny).sum() - (rates > 0.5).sum() / 2
    dynamics = xlogy(pairs, histogram @ moves @ histogram.T + tiny).sum() - (moves > 0.5).sum() / 2
    cost = (
        (rates > 0.5).sum() / 2 + (moves > 0.5).sum() / 2 + (histogram * pooled.sum() > 1).sum() / 2
    )
    shares = rates.sum(axis=1) + 1e-3
    return LevelFit(histogram, shares / shares.sum(), relevance + dynamics - cost, relevance)
