"""What each column of readings is good for, and its scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri, xlogy

from cfpt.data import Reading, Space
from cfpt.data.binning.clusters import normal_scores
from cfpt.latent.hidden.visits import NONE, PerVisit, Visits, columns_of

_FEW_VALUES = 5  # Our choice. A measurement with no more is treated as categorical.
_MOST_BINS, _KNOTS = 256, 512  # Budgets, for a column's histogram and its map to normal scores.
_COMMON = 0.003  # Our choice of the share of readings that marks a value as a rounded one.
# Our choices. A column echoes the last action if that removes this share of the errors in guessing
# it, with enough visits per action that it is no accident.
_ECHO_AGREEMENT, _ECHO_VISITS_PER_ACTION = 0.99, 10
_MOST_PAIRS = 700  # A budget. Each regimen and action has a transition matrix.
_SCREENED_VISITS, _SCREEN_BINS, _SHUFFLES = 60_000, 5, 6  # Budgets of the screen for relevance.
# Our choices. The bar, in standard deviations, is high because each column is tested five ways,
# against a spread from only six shuffles. In a large log a column must also matter beside the best.
_CLEAR, _SHARE_OF_BEST = 4.5, 0.005


@dataclass(frozen=True, eq=False)
class Column:
    place: int
    reading: Reading
    values: Float[np.ndarray, " seen"]  # Sorted.
    distinct: Float[np.ndarray, " distinct"]

    @property
    def categorical(self) -> bool:
        return self.reading.levels is not None or len(self.distinct) <= _FEW_VALUES

    def edges(self, bins: int) -> Float[np.ndarray, " edges"]:
        """Between logged values: bins of about equal size, or one per value if there are few."""
        between = (self.distinct[1:] + self.distinct[:-1]) / 2
        if len(self.distinct) <= (_MOST_BINS if self.categorical else bins):
            return between
        quantiles = self.values[np.arange(1, bins) * len(self.values) // bins]
        wanted = self.distinct.searchsorted(quantiles) - 1
        # A value that fills a whole bin gets one to itself.
        repeated = quantiles[1:][np.diff(quantiles) == 0]
        places = np.union1d(wanted, self.distinct.searchsorted(repeated))
        return between[places[(places >= 0) & (places < len(between))]]

    def bins(self, visits: Visits, edges: Float[np.ndarray, " edges"]) -> PerVisit:
        values = visits.readings[:, self.place]
        return np.where(np.isnan(values), NONE, edges.searchsorted(values))

    def knots(self) -> tuple[Float[np.ndarray, " knots"], Float[np.ndarray, " knots"]]:
        """Knots of the map from a reading to its normal score.

        Where most readings are rounded and some are not, the exact ones would be squeezed between
        the ties. So they are spread over the ranks of the value that they would round to.
        """
        n, rounded = len(self.values), self._rounded()
        low, high = (rounded.searchsorted(rounded, side) for side in ("left", "right"))
        scores, exact = normal_scores(rounded), rounded != self.values
        first, end = (
            rounded[exact].searchsorted(rounded[exact], side) for side in ("left", "right")
        )
        within = (np.arange(exact.sum()) - first + 0.5) / (end - first)
        scores[exact] = ndtri((low[exact] + within * (high - low)[exact]) / n)
        places = np.linspace(0, n - 1, _KNOTS).round().astype(int)
        return self.values[places], scores[places]

    def _rounded(self) -> Float[np.ndarray, " seen"]:
        """Readings near a grid of common values, moved onto it."""
        counts = np.diff(np.append(self.values.searchsorted(self.distinct), len(self.values)))
        common = counts >= max(_COMMON * len(self.values), 2)
        grid = self.distinct[common]
        if len(grid) <= _FEW_VALUES or counts[common].sum() < len(self.values) / 2:
            return self.values
        nearest = grid[((grid[1:] + grid[:-1]) / 2).searchsorted(self.values)]
        return np.where(
            np.abs(nearest - self.values) < np.diff(grid).min() / 2, nearest, self.values
        )


class Regimens(NamedTuple):
    """Columns that only repeat the last action, such as "is on a ventilator". They are no evidence
    of a hidden state, but what follows may depend on them. A regimen is a row of their values.

    Only through these does the model remember an action. A free memory of it would stand in for
    whatever the clinicians knew and the log omits, and hide that confounding from the checks.
    """

    columns: list[Column]
    values: Int[np.ndarray, "regimens columns"]
    after: Int[np.ndarray, " actions_plus_1"]  # The last entry is for admission.


def varying_columns(visits: Visits, space: Space) -> list[Column]:
    columns = []
    for place, reading in enumerate(columns_of(space)):
        values = np.sort(visits.readings[:, place])
        values = values[np.isfinite(values)]
        columns.append(Column(place, reading, values, np.unique(values)))
    return [column for column in columns if len(column.distinct) > 1]


def find_regimens(visits: Visits, columns: list[Column], n_actions: int) -> Regimens:
    found = Regimens([], np.zeros((1, 0), int), np.zeros(n_actions + 1, int))
    for column in (column for column in columns if column.categorical):
        bins = column.bins(visits, column.edges(_MOST_BINS))
        counts = np.zeros((n_actions + 1, bins.max() + 1))
        np.add.at(counts, (visits.last_action[bins >= 0], bins[bins >= 0]), 1)
        treated = counts[:-1]
        misses = treated.sum() - treated.max(axis=1).sum()
        misses_without = treated.sum() - treated.sum(axis=0).max()
        enough = treated.sum() >= _ECHO_VISITS_PER_ACTION * treated.any(axis=1).sum()
        if enough and misses < (1 - _ECHO_AGREEMENT) * misses_without:
            table = np.column_stack([found.values[found.after], counts.argmax(axis=1)])
            values, after = np.unique(table, axis=0, return_inverse=True)
            if len(values) * n_actions <= _MOST_PAIRS:
                found = Regimens([*found.columns, column], values, after)
    return found


def reward_bands(visits: Visits) -> PerVisit:
    """Each step's outcome, split by whether it paid more than usual for that outcome and action."""
    acted = visits.acted
    group = np.unique(
        visits.outcome[acted] * (visits.action.max() + 1) + visits.action[acted],
        return_inverse=True,
    )[1]
    usual = (np.bincount(group, visits.reward[acted]) / np.bincount(group))[group]
    bands = np.full(len(visits), NONE)
    above = (visits.reward[acted] > usual) & ~np.isclose(visits.reward[acted], usual)
    bands[acted] = 2 * visits.outcome[acted] + above
    return bands


def by_relevance(
    visits: Visits, columns: list[Column], regimens: Regimens
) -> tuple[list[Column], int]:
    """The columns, most relevant first, and how many clearly bear on actions, endings or rewards.

    Each is set against itself moved to other patients, which drifts as it does and means nothing.
    """
    stride = -(-len(visits) // _SCREENED_VISITS)
    visits = visits.where(visits.episode % stride == 0)
    bands, admitted = reward_bands(visits), visits.time == 0
    returns = np.bincount(visits.episode, visits.reward)
    fared_well = np.where(admitted, (returns > returns.mean())[visits.episode], NONE)
    nothing = np.zeros(len(visits), int)
    questions = [
        (regimens.after[visits.last_action], visits.action),
        (visits.action, bands),
        (nothing, bands),
        (nothing, visits.before(bands)),
        (nothing, fared_well),
    ]
    offsets = np.arange(_SHUFFLES + 1) * len(visits) // (_SHUFFLES + 1)
    gains, clarity = np.zeros((2, len(columns)))
    for place, column in enumerate(columns):
        bins = column.bins(visits, column.edges(_SCREEN_BINS))
        for given, answer in questions:
            # Moved among the visits asked about, so that gaps stay where they are.
            asked = np.flatnonzero((answer >= 0) & (bins >= 0))
            seen = given[asked], answer[asked]
            actual, *moved = (_information(*seen, np.roll(bins[asked], by)) for by in offsets)
            chance = np.mean(moved)
            spread = max(float(np.std(moved, ddof=1)), np.sqrt(chance), 1)
            gains[place] += max(actual - chance, 0)
            clarity[place] = max(clarity[place], (actual - chance) / spread)
    clear = (clarity > _CLEAR) & (gains >= _SHARE_OF_BEST * gains.max(initial=0))
    return [columns[place] for place in np.lexsort((-gains, ~clear))], int(clear.sum())


def _information(given: PerVisit, answer: PerVisit, bins: PerVisit) -> float:
    """What the bins say of the answer beyond what is given: their conditional mutual information,
    in nats over all visits."""
    shape = tuple(int(codes.max(initial=0)) + 1 for codes in (given, answer, bins))
    cells = (given * shape[1] + answer) * shape[2] + bins
    counts = np.bincount(cells, minlength=np.prod(shape)).reshape(shape)
    both, by_answer, by_bin, neither = (
        xlogy(table, table).sum()
        for table in (counts, counts.sum(2), counts.sum(1), counts.sum((1, 2)))
    )
    return max(both - by_answer - by_bin + neither, 0)
