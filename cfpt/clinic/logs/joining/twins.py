"""Find the episodes that stand in both logs, whatever their ids or order.

Short episodes match by chance, and hospitals reuse ids. So a match counts only where chance does
not explain it: the ids agree as well, one log contains the other, or the episode is too rare.
A copy may have been rounded or edited, so near matches are looked for too.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from cfpt.clinic.logs.joining.near_twins import near_twins, on_one_grid
from cfpt.data import Counts, Episodes

Kinds = Int[np.ndarray, " episodes"]  # Equal for episodes with equal steps.
_LOG_ODDS = 9  # Chance must be about this many factors of e less likely.
_FEWEST_TO_ESTIMATE = 3
_RAREST_MOVE = 0.003


def find_twins(
    source: Episodes, target: Episodes, by_place: bool = True
) -> Int[np.ndarray, " source_episodes"]:
    """For each source episode, the target episode that is the same stay, or -1. Without
    `by_place`, equal ids and equal positions are no evidence."""
    columns = _columns(source, target)
    twins = _exact(source, target, columns, by_place)
    if (twins >= 0).sum() < min(len(source), len(target)):
        twins = np.where(twins < 0, near_twins(source, target), twins)
    if by_place and (twins < 0).all() and source.ids and target.ids:
        # Under the same ids, actions and rewards are enough, whatever became of the state.
        kinds = _kinds(source, target, columns[:2])[0]
        twins = _by_place(kinds[: len(source)], kinds[len(source) :], _namesakes(source, target))
    return twins


def _namesakes(source: Episodes, target: Episodes) -> Kinds:
    return pd.Index(target.ids, object).get_indexer(pd.Index(source.ids, object))


def _kinds(
    source: Episodes, target: Episodes, columns: list[np.ndarray]
) -> tuple[Kinds, np.ndarray]:
    """Of both logs' episodes, with a token for each step."""
    token = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        token = pd.util.hash_array(token + pd.util.hash_array(column))
    time = np.append(source.time, target.time)
    tokens = pd.util.hash_array(token + time.astype(np.uint64))
    return pd.factorize(np.add.reduceat(tokens, np.flatnonzero(time == 0)))[0], token


def _exact(source: Episodes, target: Episodes, columns: list[np.ndarray], by_place: bool) -> Kinds:
    (kinds, token), time = _kinds(source, target, columns), np.append(source.time, target.time)
    starts = np.flatnonzero(time == 0)
    first, second = kinds[: len(source)], kinds[len(source) :]
    counts = np.array([np.bincount(each, minlength=kinds.max() + 1) for each in (first, second)])
    twins = np.full(len(source), -1)
    if not counts.min(axis=0).any():
        return twins
    if by_place and source.ids and target.ids:
        twins = _by_place(first, second, _namesakes(source, target))
    if by_place and (twins < 0).all() and len(source) == len(target):
        twins = _by_place(first, second, np.arange(len(source)))
    if (twins >= 0).sum() == min(len(source), len(target)):
        return twins
    if is_contained(counts[0], counts[1]) or is_contained(counts[1], counts[0]):
        return _paired(first, second, twins, np.ones(counts.shape[1], bool))
    surprise = np.zeros(counts.shape[1])
    surprise[kinds] = np.add.reduceat(
        _surprise(columns, token, time, source.readings is not None), starts
    )
    return _paired(first, second, twins, _too_rare(surprise, counts))


def _columns(source: Episodes, target: Episodes) -> list[np.ndarray]:
    """Numbers are compared to 32 bits, as a copy may have been saved so."""
    names = ("action", "reward", "state")
    columns = [np.append(getattr(source, name), getattr(target, name)) for name in names]
    if source.readings is not None and target.readings is not None:
        columns[2:] = np.concatenate([source.readings, target.readings], dtype=np.float32).T
    if (first := source.follow_up) and (second := target.follow_up) and first.aim.is_timed:
        ends = (np.bincount(each.step, each.stop - each.start) for each in (first, second))
        columns.append(np.concatenate(list(ends)))
    rounded = [1, *range(3 if source.readings is None else 2, len(columns))]
    for place in rounded:
        columns[place] = on_one_grid(columns[place], len(source.state))
    return [np.nan_to_num(column.astype(np.float32) + 0, nan=np.inf) for column in columns]


def _by_place(first: Kinds, second: Kinds, partner: Kinds) -> Kinds:
    """Pairs that an id or a position suggests, if far more of them match than would by chance."""
    offered = partner >= 0
    matches = offered & (first == second[partner])
    chance = np.bincount(second, minlength=first.max() + 1)[first[offered]] / len(second)
    found, expected, pairs = matches.sum(), chance.sum(), len(chance)
    if found <= 2 * expected and found < pairs:
        return np.full(len(first), -1)
    # The log of Chernoff's bound, or of the exact chance if all match.
    if found == pairs:
        evidence = -np.log(chance).sum()
    else:
        evidence = found * np.log(found / (expected + 1)) - found + expected + 1
    return np.where(matches & (evidence > _LOG_ODDS), partner, -1)


def is_contained(part: Int[np.ndarray, " kinds"], whole: Int[np.ndarray, " kinds"]) -> bool:
    """Whether these counts fit within the others as an independent sample's would not."""
    if (part > whole).any():
        return False
    if (part == whole).all():
        return 0.5 * np.log(4 * np.pi * np.sort(part[part > 0])[:-1]).sum() > _LOG_ODDS
    # By Good and Turing, a new sample that meets kinds seen once also meets unseen ones.
    once, twice = (whole == 1).sum(), (whole == 2).sum()
    return part[whole == 1].sum() * min(once / (2 * twice + 1), 1) > 1.5 * _LOG_ODDS


def _surprise(
    columns: list[np.ndarray], token: np.ndarray, time: np.ndarray, is_raw: bool
) -> Float[np.ndarray, " steps"]:
    """Minus the log chance of each step given the one before, not counting it or its copy."""

    def others(keys: np.ndarray) -> np.ndarray:
        codes = pd.factorize(keys)[0]
        return np.maximum(np.bincount(codes)[codes] - 2, 0)

    size = len(token)
    if is_raw:
        new = np.exp(np.maximum(sum(np.log((others(c) + 1) / size) for c in columns), -200))
    else:
        new = np.full(size, 1 / size)
    alone = others(token) / size + new
    before = np.where(time == 0, np.uint64(0), np.roll(token, 1))
    chance = (others(pd.util.hash_array(before) + token) + alone) / (others(before) + 1)
    # A discrete state has few successors, even if it is too rare for the logs to show them.
    return -np.log(np.maximum(chance, _RAREST_MOVE * ((time > 0) & (not is_raw))))


def _too_rare(
    surprise: Float[np.ndarray, " kinds"], counts: np.ndarray
) -> Bool[np.ndarray, " kinds"]:
    """Repeats within a log are chance at work, and so check the model of `_surprise`."""
    sizes = counts.sum(axis=1)
    order = np.argsort(-surprise)
    across = np.cumsum(counts.prod(axis=0)[order])
    within = np.cumsum((counts * (counts - 1)).sum(axis=0)[order])
    expected = within * sizes.prod() / max((sizes * (sizes - 1)).sum(), 1)

    def rarer_than(least: float, margin: float) -> Bool[np.ndarray, " kinds"]:
        is_safe = (surprise[order] > least) & (across > margin * expected)
        rare = np.zeros(len(order), bool)
        rare[order[: np.flatnonzero(is_safe).max(initial=-1) + 1]] = True
        return rare

    sure = rarer_than(np.log(sizes.prod()) + _LOG_ODDS, 10)
    if (found := counts.min(axis=0)[sure].sum()) < _FEWEST_TO_ESTIMATE:
        return sure
    # Once the share of twins is known, a commoner match is one too if that is the likelier cause.
    share = found / counts[1][sure].sum()
    return sure | rarer_than(np.log(sizes[0] / share), 3)


def _paired(first: Kinds, second: Kinds, twins: Kinds, chosen: Bool[np.ndarray, " kinds"]) -> Kinds:
    """`twins`, and the other episodes of the chosen kinds paired in order."""

    def keys(kinds: Kinds) -> pd.Index:
        return pd.Index(
            kinds * (len(first) + len(second)) + pd.Series(kinds).groupby(kinds).cumcount()
        )

    lone = np.flatnonzero((twins < 0) & chosen[first])
    free = np.setdiff1d(np.flatnonzero(chosen[second]), twins)
    twins = twins.copy()
    twins[lone] = np.append(free, -1)[keys(second[free]).get_indexer(keys(first[lone]))]
    return twins


def summarises(summary: Counts, target: Counts, is_whole: bool = True) -> bool:
    """Whether one of the two seems to count the other's episodes. A summary that is not whole
    lacks its rare transitions."""
    fields = ("state", "action", "next_state")
    moves = np.column_stack([np.append(getattr(summary, n), getattr(target, n)) for n in fields])
    kinds = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    first, second = (
        np.bincount(own, each.count, kinds.max() + 1)
        for own, each in zip(np.split(kinds, [len(summary.count)]), (summary, target), strict=True)
    )
    second *= is_whole | (first > 0)
    return is_contained(first, second) or is_contained(second, first)
