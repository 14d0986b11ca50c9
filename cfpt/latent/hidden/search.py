"""Choose a chain's form and size on held-out episodes, and refit it on all.

Sizes of one form compete on the likelihood of the whole record. Forms describe different columns
on different scales, so they compete on what all of them predict: each action, outcome and reward,
given the record before it.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cfpt.data import SOURCE, TARGET, Space
from cfpt.latent.hidden.chain import Chain
from cfpt.latent.hidden.columns import Column, by_relevance, find_regimens, varying_columns
from cfpt.latent.hidden.expectation import Expectation
from cfpt.latent.hidden.fitting import baum_welch
from cfpt.latent.hidden.levels import ending_on_arrival, start_levels
from cfpt.latent.hidden.profiles import blank_profiles, started
from cfpt.latent.hidden.splitting import Splitter
from cfpt.latent.hidden.visits import Visits
from cfpt.latent.overfitting import HELD_OUT, PerEpisode, clearly_above, reward_scores

_SIZES = (1, 2, 4, 8, 16, 24, 32, 48)  # A grid of profiles. Held-out episodes choose within it.
_FIRST_SIZE = 8  # The search goes up or down from here.
_VISITS_PER_STATE = 50  # Our choice of the fewest visits that a profile's Gaussian needs.
# The rest are budgets.
_MOST_SEARCHED = 45_000  # Visits. A larger log's form is chosen on a sample.
_FEW_VISITS = 5_000  # With more, columns that show no bearing are not tried.
_OPENING, _SEARCHING, _FINAL = 8, 20, 30  # EM iterations.
_MOST_FITS = 6
# In visits times states times columns: of all averaged fits, and of one fit's iterations.
_AVERAGING_WORK, _REFITTING_WORK = 3e7, 8e9
_MOVES_PER_COLUMN = 6  # Entries of a transition matrix that take as long as one column.

_log = logging.getLogger("cfpt")


class Trial(NamedTuple):
    chain: Chain
    record: PerEpisode  # Log-likelihood of each held-out episode.
    events: PerEpisode  # That of its actions, outcomes and rewards alone.
    by_endings: bool = False


Grower = Callable[[int, bool], Trial]  # Fits profiles of a size, from one kind of start.


def split(visits: Visits, rng: np.random.Generator) -> tuple[Bool[np.ndarray, " episodes"], ...]:
    """The episodes to fit on and to hold out. In a sample, the target gets up to half the room."""
    hospital = visits.hospital[visits.admissions]
    sizes, (fitted, held) = (
        np.bincount(visits.hospital, minlength=2),
        np.zeros((2, len(hospital)), bool),
    )
    for site, other in (SOURCE, TARGET), (TARGET, SOURCE):
        episodes = rng.permutation(np.flatnonzero(hospital == site))
        room = max(_MOST_SEARCHED / 2, _MOST_SEARCHED - sizes[other])
        episodes = episodes[: max(int(len(episodes) * room / max(sizes[site], 1)), 4)]
        first = int(HELD_OUT * len(episodes))
        held[episodes[:first]], fitted[episodes[first:]] = True, True
    return fitted, held


@dataclass(eq=False)
class ChainSearch:
    visits: Visits
    space: Space
    restarts: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        visits, self.tried = self.visits, list[Trial]()
        self.parts = split(visits, self.rng)
        self._fitted, self._held = (visits.where(part[visits.episode]) for part in self.parts)
        columns = varying_columns(visits, self.space)
        self._regimens = find_regimens(visits, columns, self.space.n_actions)
        columns = [column for column in columns if column not in self._regimens.columns]
        self._columns, self._n_clear = by_relevance(visits, columns, self._regimens)
        self._n_outcomes = int(self.space.terminal.sum()) + 1

    def best(self, levels: bool, profiles: bool, max_classes: int) -> Trial | None:
        """A form that falls far behind the other is not grown further."""
        small, grow = self._small_profiles() if profiles else (None, None)
        factored = self._levels(max_classes, small) if levels else None
        flat = self._sized(small, grow, factored) if small and grow else None
        return max(filter(None, [factored, flat]), key=_events, default=None)

    def whole_record(self, trial: Trial) -> PerEpisode:
        """With the categorical columns that the chain leaves out, each given the last action."""
        total, form = trial.record.copy(), trial.chain.form
        for column in (c for c in (*self._columns, *form.regimens.columns) if c not in form.binned):
            edges, cells = column.edges(len(column.distinct)), []
            for visits in self._fitted, self._held:
                bins = column.bins(visits, edges)
                cells.append((visits.last_action[bins >= 0], bins[bins >= 0]))
            counts = np.full((form.n_actions + 1, len(edges) + 1), 1 / (len(edges) + 1))
            np.add.at(counts, cells[0], 1)
            logs = np.log(counts / counts.sum(axis=1, keepdims=True))
            total += np.bincount(visits.episode[bins >= 0], logs[cells[1]], len(total))
        return total

    def _levels(self, max_classes: int, rival: Trial | None) -> Trial | None:
        _log.info("looking for hidden levels of each reading")
        unheld = self.visits.where(~self.parts[1][self.visits.episode])
        columns = self._columns[: self._n_clear]
        if not (blank := start_levels(unheld, columns, self._regimens, self._n_outcomes)):
            return None
        expect = Expectation(self._fitted, blank.form, blank.sensors)
        openings = [(self._judged(baum_welch(expect, blank, _OPENING)), expect)]
        if self._n_outcomes > 1:
            start = ending_on_arrival(openings[0][0].chain)
            expect = Expectation(self._fitted, start.form, start.sensors)
            openings.append((self._judged(baum_welch(expect, start, _OPENING)), expect))
        # Only the second explains the readings after an ending, if the log has any.
        after_endings = self.visits.readings[self.visits.before(self.visits.outcome) > 0]
        score = _record if np.isnan(after_endings).all() else _events
        single, expect = max(openings, key=lambda opening: score(opening[0]))
        splitter = Splitter(expect.visits, expect.form, expect.posterior().argmax(axis=1))
        best = single
        for n_classes in range(2, max_classes + 1):
            classes = splitter.guess(n_classes, self.restarts, self.rng)
            trial = self._judged(baum_welch(expect, single.chain, _OPENING, classes))
            if not clearly_above(trial.record, best.record):
                break
            best, before = trial, best
            if _out_of_reach(rival, best, before):
                break
        return best

    def _small_profiles(self) -> tuple[Trial, Grower]:
        """The better start, on the better set of columns: those that clearly matter, or all."""
        _log.info("looking for hidden profiles across readings")
        openings: list[tuple[Trial, Grower]] = []
        for count in sorted({self._n_clear, len(self._columns)}):
            # With much data, a column that shows no bearing has none worth its cost.
            if not openings or not self._n_clear or len(self.visits) < _FEW_VISITS:
                grow, starts = self._grower(self._columns[:count]), (False, True)
                openings += [
                    (grow(_FIRST_SIZE, start), grow) for start in starts[: self._n_outcomes]
                ]
        return max(openings, key=lambda opening: _events(opening[0]))

    def _sized(self, opening: Trial, grow: Grower, rival: Trial | None) -> Trial:
        best, trial, place = opening, opening, _SIZES.index(_FIRST_SIZE)
        most = len(self.visits) / _VISITS_PER_STATE
        for size in (size for size in _SIZES[place + 1 :] if size <= most):
            trial = grow(size, best.by_endings)
            if _out_of_reach(rival, trial, best):
                return trial
            if trial.record.sum() <= best.record.sum():
                break
            best = trial
        for size in _SIZES[place - 1 :: -1] if best is opening else ():
            smaller = grow(size, best.by_endings)
            if smaller.record.sum() < best.record.sum():
                break
            best = smaller
        # The refit has more data and averages several fits, so it can afford one size more.
        affordable = best.chain.form.n_states >= _FIRST_SIZE
        return trial if affordable and not clearly_above(best.record, trial.record, 3) else best

    def refitted(self, trial: Trial) -> list[Chain]:
        """On all episodes. Profiles differ from start to start, so several fits are averaged."""
        _log.info("fitting the chosen hidden states on all episodes")
        chain, form = trial.chain, trial.chain.form
        expect = Expectation(self.visits, form, chain.sensors)
        work = len(self.visits) * form.n_states * (len(form.scored) + 4)
        moving = len(self.visits) * chain.n_classes * form.n_states**2 / _MOVES_PER_COLUMN
        iterations = int(np.clip(_REFITTING_WORK / (work + moving), _OPENING, _FINAL))
        fits = [baum_welch(expect, chain, iterations)]
        if form.name == "levels" or form.n_states == 1:
            return fits
        blank = blank_profiles(
            form.n_states, form.binned + form.scored, form.regimens, form.n_outcomes
        )
        for _ in range(1, min(_MOST_FITS, int(_AVERAGING_WORK / work))):
            fits.append(
                baum_welch(expect, started(expect, blank, trial.by_endings, self.rng), _FINAL)
            )
        return fits

    def _grower(self, columns: list[Column]) -> Grower:
        def grow(size: int, by_endings: bool) -> Trial:
            blank = blank_profiles(size, columns, self._regimens, self._n_outcomes)
            start = started(expect, blank, by_endings, self.rng)
            return self._judged(baum_welch(expect, start, _SEARCHING), by_endings)

        single = blank_profiles(1, columns, self._regimens, self._n_outcomes)
        expect = Expectation(self._fitted, single.form, single.sensors)
        return grow

    def _judged(self, chain: Chain, by_endings: bool = False) -> Trial:
        self.tried.append(Trial(chain, *held_out_scores(chain, self._held), by_endings))
        return self.tried[-1]


def _record(trial: Trial) -> float:
    return trial.record.sum()


def _events(trial: Trial) -> float:
    return trial.events.sum()


def _out_of_reach(rival: Trial | None, larger: Trial, smaller: Trial) -> bool:
    """Whether the rival would lead even if the larger model gained as much again."""
    gain = max((larger.events - smaller.events).sum(), 0) / max(len(larger.events), 1)
    return rival is not None and clearly_above(rival.events, larger.events + gain)


def held_out_scores(chain: Chain, visits: Visits) -> tuple[PerEpisode, PerEpisode]:
    """Each episode's log-likelihood: of the record, and of its events given what came before."""
    visits, rewards = chain.form.explained(visits), chain.rewards
    of_readings, of_events, expected = np.zeros((3, len(visits)))
    pair = chain.form.pair(visits)
    for moment in chain.filter(visits):
        of_readings[moment.visits], of_events[moment.visits] = (
            moment.of_readings,
            moment.of_events,
        )
        if rewards.variance:
            paid = moment.filtered * rewards.by_step[pair[moment.visits]]
            expected[moment.visits] = paid.sum(axis=(1, 2))
    record = of_readings + of_events
    if rewards.variance:
        error = (visits.reward - rewards.by_outcome[visits.outcome] - expected) * visits.acted
        of_events += reward_scores(error, rewards.variance)
    return np.bincount(visits.episode, record), np.bincount(visits.episode, of_events)
