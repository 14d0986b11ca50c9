"""What was known at the start of each spell, and the hazards that are fitted on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from cfpt.clinic.history import Design
from cfpt.clinic.regressors.hazards import Hazard, PerSpell, Places, RiskSets, forward_selection
from cfpt.data import Episodes, FollowUp
from cfpt.data.sampling import stream

_THRESHOLDS = (0.1, 0.25, 0.5, 0.75, 0.9)  # Quantiles of a measurement, where its effect may jump.
_FEWEST_IN_STRATUM = 20  # With fewer at a later step, often nobody would stay to stand in.
_MOST_SPELLS, _MOST_CELLS = 40_000, 8_000_000  # For fitting slopes: budgets of time and memory.


@dataclass(frozen=True, eq=False)
class Predictors:
    design: Design
    names: Sequence[str]  # Of each term.
    action: Places
    stratum: Places  # Each has a baseline of loss of its own.
    fold: Places
    order: Places  # One that does not depend on the file's.
    seed: int
    barred: Sequence[int] = ()  # Terms that the model of loss must not use.

    @staticmethod
    def of(
        log: Episodes,
        spells: FollowUp,
        design: Design,
        names: Sequence[str],
        fold: Int[np.ndarray, " steps"],
        seed: int,
    ) -> "Predictors":
        """The first arguments are by step."""
        cell = log.action * log.lengths.max() + log.time
        is_rare = (np.bincount(cell)[cell] < _FEWEST_IN_STRATUM) & (log.lengths.max() > 1)
        stratum, step = np.where(is_rare, 0, log.action + 1), spells.step
        order = np.argsort(np.argsort(log.order)[spells.episode], kind="stable")
        design = design if len(step) == len(design) else design[step]
        found = Predictors(design, names, log.action[step], stratum[step], fold[step], order, seed)
        if spells.recorded is not None:
            found = found.with_columns(spells.recorded, "the readings of later visits")
        if not spells.aim.is_timed and np.delete(spells.reward, spells.last).any():
            before, visit = spells.reward.cumsum() - spells.reward, spells.visit
            mean = (before - before[spells.bounds[spells.episode]]) / np.maximum(visit, 1)
            past = np.where(visit > 0, [np.roll(spells.reward, 1), mean], np.nan)
            found = found.with_columns(past.T, "the earlier rewards")
        return found

    def rng(self) -> np.random.Generator:
        return stream(self.seed, "loss")

    def with_columns(self, table: Float[np.ndarray, "spells columns"], name: str) -> "Predictors":
        """Standardised, with outliers clipped at four standard deviations, and a term for gaps."""
        gaps, known = np.isnan(table), np.ma.masked_invalid(table)
        is_flag = ((table == 0) | (table == 1) | gaps).all(axis=0)
        scores = (known - known.mean(axis=0)) / np.where(is_flag, 1, known.std(axis=0))
        terms = np.hstack([scores.filled(0).clip(-4, 4), gaps[:, gaps.any(axis=0)]], dtype="f4")
        terms = terms[:, np.ptp(terms, axis=0) > 0]
        names = [*self.names, *[name] * terms.shape[1]]
        return replace(self, design=np.hstack([self.design, terms]), names=names)

    def with_reward(self, spells: FollowUp) -> "Predictors":
        """For what happens after the spell."""
        if not np.delete(spells.reward, spells.last).any():
            return self
        return self.with_columns(spells.reward[:, None], "the earlier rewards")

    @cached_property
    def _candidates(
        self,
    ) -> tuple[Int[np.ndarray, " candidates"], Float[np.ndarray, " candidates"]]:
        """Each term itself, marked by NaN, then whether a measurement is above each threshold."""
        some = self.design[self.order[:: len(self.order) // 5000 + 1]]
        pairs = [(place, np.nan) for place in range(some.shape[1])]
        for place, values in enumerate(some.T):
            if len(distinct := np.unique(values)) > 2:
                limits = np.unique(np.quantile(values, _THRESHOLDS, method="lower"))
                pairs += [(place, limit) for limit in limits[limits < distinct[-1]]]
        parent, limit = np.reshape(pairs, (-1, 2)).T
        return parent.astype(int), limit.astype("f4")

    def _terms(self, spells: np.ndarray, chosen: np.ndarray | list[int] | slice) -> Design:
        parent, limit = (each[chosen] for each in self._candidates)
        terms = self.design[np.ix_(spells, parent)]
        return np.where(np.isnan(limit), terms, terms > limit)

    def _sample(self, sets: RiskSets, among: np.ndarray | bool = True) -> Int[np.ndarray, " some"]:
        at_risk = self.order[(((sets.leave > sets.enter) | sets.leaves) & among)[self.order]]
        most = min(_MOST_SPELLS, _MOST_CELLS // max(len(self._candidates[0]), 1))
        return at_risk if len(at_risk) <= most else self.rng().choice(at_risk, most, replace=False)

    def _named(self, chosen: list[int]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.names[place] for place in self._candidates[0][chosen]))

    def of_loss(self, sets: RiskSets, cell: Places) -> tuple[Hazard, tuple[str, ...]]:
        """Slopes for everyone, and then what each stratum's own patients add to them."""
        parent, score = self._candidates[0], np.zeros(len(cell))
        is_open = ~np.isin(parent, self.barred)

        def refine(among: np.ndarray, chosen: list[int]) -> list[int]:
            some, own = self._sample(sets, among), np.flatnonzero(among)
            terms = self._terms(some, slice(None)) * is_open
            chosen, slopes = forward_selection(
                sets.take(some), terms, parent, cell[some], chosen, score[some]
            )
            score[own] += self._terms(own, chosen) @ slopes
            return chosen

        found = shared = refine(np.ones(len(cell), bool), [])
        if np.ptp(self.stratum):
            for each in np.unique(self.stratum[sets.leaves]):
                found = found + refine(self.stratum == each, shared)
        return Hazard(sets, score), self._named(found)

    def of_ending(self, sets: RiskSets) -> tuple[Hazard, tuple[str, ...]]:
        """One baseline for all, so that a short arm's can go on, and a slope for each action."""
        some, n_actions = self._sample(sets), self.action.max() + 1
        if not sets.leaves.any():
            return Hazard(sets, np.zeros(len(self.action))), ()
        taken = np.eye(n_actions, dtype="f4")[self.action[some]]
        terms = np.hstack([taken, self._terms(some, slice(None))])
        parent = np.append(np.arange(n_actions), n_actions + self._candidates[0])
        chosen, slopes = forward_selection(
            sets.take(some), terms, parent, 0 * some, list(range(n_actions))
        )
        chosen = [place - n_actions for place in chosen[n_actions:]]
        own: PerSpell = self._terms(np.arange(len(self.action)), chosen) @ slopes[n_actions:]
        return Hazard(sets, slopes[self.action] + own), self._named(chosen)
