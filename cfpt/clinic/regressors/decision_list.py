"""A short decision list that maximises a sum of scores (Zhang et al. 2015).

It starts with one action for all. Each new row goes on top: the best pair of conditions, found
exhaustively, and any further ones that help. Cross-validation says how many rows to keep.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.policies.rules import Row, RulePolicy
from cfpt.data import Space
from cfpt.data.conditions import Condition, Group, both, round_limits
from cfpt.data.encodings import Rows, distinct_rows

Scores = Float[np.ndarray, "rows actions"]  # What each action is worth at each step.

_PARTS = 20  # Of each measurement, so that a limit misses at most 1 patient in 40.
_MOST_CONDITIONS, _MOST_PAIRED = 4, 4e9  # In a row; and the budget of one search, in products.
_MOST_LEVELS = 32
# Our choice. A further condition that adds a smaller share of the row's gain mostly fits noise.
_WORTHWHILE = 0.1
_CLEARLY = 2.4  # Standard errors: 2.5% shared among the three lengths that are always tried.
_PATIENCE = 2  # Rows tried in vain before the search ends.


class Split(NamedTuple):
    inside: Condition
    outside: Condition


@dataclass(frozen=True, eq=False)
class ListSearch:
    space: Space
    known: Rows

    @cached_property
    def splits(self) -> list[Split]:
        splits = []
        for place, (column, values) in enumerate(
            zip(self.space.columns, self.known.T, strict=True)
        ):
            gaps = bool(np.isnan(values).any())
            if column.levels is None:
                limits = round_limits(values, _PARTS)
                splits += [Split(Condition(place, high=x), Condition(place, low=x)) for x in limits]
                continue
            counts = np.bincount(values[values >= 0].astype(int), minlength=1)
            seen = np.flatnonzero(counts).tolist()
            commonest = sorted(seen, key=lambda level: -counts[level])[:_MOST_LEVELS]
            last_is_implied = len(seen) <= 2 and not gaps
            sets = [[level] for level in (commonest[:-1] if last_is_implied else commonest)]
            if len(seen) <= _MOST_LEVELS:  # Levels are in their natural order.
                sets += [seen[:end] for end in range(2, len(seen) - 1)]
            for inside in sets:
                outside = tuple(level for level in seen if level not in inside)
                splits.append(Split(Condition(place, tuple(inside)), Condition(place, outside)))
        return splits

    @cached_property
    def conditions(self) -> list[Condition]:
        return [split.inside for split in self.splits] + [split.outside for split in self.splits]

    @cached_property
    def _kinds(self) -> tuple[Bool[np.ndarray, "kinds conditions"], Int[np.ndarray, " rows"]]:
        """Steps that every condition treats alike are summed once."""
        flags = np.zeros((len(self.known), len(self.conditions)), bool, order="F")
        for place, condition in enumerate(self.conditions):
            flags[:, place] = condition.holds(self.known)
        first, kind = distinct_rows(np.packbits(flags, axis=1))
        return flags[first], kind

    def grown(self, scores: Scores) -> Iterator[RulePolicy]:
        """Lists of one row, two rows and so on, while a row adds anything."""
        (flags, kind), actions = self._kinds, np.eye(self.space.n_actions)
        totals = np.column_stack([np.bincount(kind, own, len(flags)) for own in scores.T])
        flags, totals = flags[totals.any(axis=1)], totals[totals.any(axis=1)]
        numbers, first = flags.astype("f4"), int(totals.sum(axis=0).argmax())
        rule, current = RulePolicy(self.space, (Row((), actions[first]),)), totals[:, first].copy()
        while True:
            yield rule
            gains = (totals - current[:, None]).astype("f4")
            options = [self._best_group(numbers, own) for own in gains.T]
            action = int(np.argmax([gain for gain, _ in options]))
            if (best := options[action])[0] <= 1e-6 * np.abs(totals).sum():
                return
            inside, group = flags[:, best[1]].all(axis=1), tuple[Condition, ...]()
            for place in best[1]:
                group = both(group, (self.conditions[place],)) or group
            current[inside] = totals[inside, action]
            rule = replace(rule, rows=(Row(group, actions[action]), *rule.rows))

    def _best_group(
        self, flags: Float[np.ndarray, "kinds conditions"], gain: Float[np.ndarray, " kinds"]
    ) -> tuple[float, list[int]]:
        if not flags.shape[1] or not (gain > 0).any():
            return 0.0, []
        alone = gain @ flags
        rows = np.flatnonzero(gain)
        # With too many pairs, one of the two comes from the conditions that say most alone.
        share = flags.mean(axis=0)
        telling = (alone - gain.sum() * share) / np.sqrt(share * (1 - share) + 1e-9)
        size = int(max(_MOST_PAIRED / self.space.n_actions / len(rows) / flags.shape[1] / 4, 8))
        firsts = np.argsort(-telling, kind="stable")[:size]
        pairs = (flags[:, firsts] * gain[:, None]).T @ flags
        first, second = np.unravel_index(pairs.argmax(), pairs.shape)
        chosen, best = [int(alone.argmax())], float(alone.max())
        if pairs.max() > (1 + _WORTHWHILE) * max(best, 0):
            chosen, best = [int(firsts[first]), int(second)], float(pairs.max())
        while 1 < len(chosen) < _MOST_CONDITIONS:
            further = (gain * flags[:, chosen].prod(axis=1)) @ flags
            if further.max() <= (1 + _WORTHWHILE) * best:
                break
            chosen, best = [*chosen, int(further.argmax())], float(further.max())
        return best, chosen


def worth(rule: RulePolicy, known: Rows, scores: Scores) -> Float[np.ndarray, " rows"]:
    return (rule.advice(known) * scores).sum(axis=1)


def cross_validated(
    search: ListSearch, scores: Scores, fold: np.ndarray, unit: np.ndarray, most_rows: int
) -> RulePolicy:
    """The shortest list within a standard error of the best (Breiman et al. 1984), and more than
    one row only if that clearly beats one."""
    folds = [fold == each for each in np.unique(fold)]
    growing = [search.grown(scores * ~held[:, None]) for held in folds]
    rules: list[RulePolicy] = []
    totals: list[np.ndarray] = []
    while len(totals) < most_rows and len(totals) - _leader(totals) <= _PATIENCE:
        rules = [next(own, None) or rules[place] for place, own in enumerate(growing)]
        values = np.zeros(len(scores))
        for held, rule in zip(folds, rules, strict=True):
            values[held] = worth(rule, search.known[held], scores[held])
        totals.append(np.bincount(unit, values))
    best = totals[_leader(totals)]
    # Where actions tie, a held-out choice of one action is unlucky, and so too easy to beat.
    totals[0] = np.bincount(unit, scores[:, scores.sum(axis=0).argmax()])
    margins = (_CLEARLY, *[1] * len(totals))
    size = next(n for n, own in enumerate(totals) if _errors_ahead(best, own) <= margins[n])
    *_, rule = islice(search.grown(scores), size + 1)
    return tidied(rule, search.known)


def nearest(search: ListSearch, scores: Scores, most_rows: int, enough: float = 0.98) -> RulePolicy:
    """For scores with no noise: the shortest list that gets `enough` of what is to be gained."""
    rules = list(islice(search.grown(scores), most_rows))
    totals = np.array([worth(rule, search.known, scores).sum() for rule in rules])
    gained = totals - totals[0]
    return tidied(rules[int(np.argmax(gained >= enough * gained[-1]))], search.known)


def tidied(rule: RulePolicy, known: Rows) -> RulePolicy:
    """Without rows and conditions that change no logged patient's advice."""
    advice, rows = rule.advice(known), list(rule.rows)

    def is_same(trial: list[Row]) -> bool:
        return np.array_equal(replace(rule, rows=tuple(trial)).advice(known), advice)

    for place in reversed(range(len(rows) - 1)):
        if is_same(rows[:place] + rows[place + 1 :]):
            del rows[place]
            continue
        for condition in rows[place].group:
            group: Group = tuple(each for each in rows[place].group if each != condition)
            trial = [*rows[:place], rows[place]._replace(group=group), *rows[place + 1 :]]
            rows = trial if group and is_same(trial) else rows
    return replace(rule, rows=tuple(rows))


def _leader(totals: Sequence[np.ndarray]) -> int:
    return int(np.argmax([each.sum() for each in totals])) if totals else 0


def _errors_ahead(first: np.ndarray, second: np.ndarray) -> float:
    lead = first - second
    return float(lead.sum() / (lead.std() * np.sqrt(len(lead)) or 1))
