"""The terms that an action's effect may depend on, alike at every site."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from cfpt.clinic.basis import Basis
from cfpt.clinic.history import GAP, MEASURED, TAIL, History
from cfpt.clinic.policies.regression import HospitalValues, Linear
from cfpt.data import Reading
from cfpt.data.encodings import Rows
from cfpt.data.labels import canonical
from cfpt.data.sites import Marginal

AVERAGE, SLOPE, BEND = range(3)
_REACH = 3  # Standard deviations, beyond which a line is not extended.
_MOST_LEVELS = 20  # Of a column: a budget of time.


def marginals_of(
    columns: Sequence[Reading], rows: Rows, patient: Int[np.ndarray, " rows"], fewest: int = 1
) -> tuple[Marginal, ...]:
    """Without whatever fewer than `fewest` patients show."""

    def share(flags: np.ndarray) -> float:
        return float(flags.mean()) * (len(np.unique(patient[flags])) >= fewest)

    def marginal(column: Reading, values: np.ndarray) -> Marginal:
        gaps = np.isnan(values)
        if not share(~gaps):
            return Marginal(column.name, missing=1)
        known = values[~gaps]
        if column.levels is None:
            # If nearly all share one value, the moments would give away the others'.
            if not share(~gaps & (values != np.median(known))):
                return Marginal(column.name, float(np.median(known)), missing=share(gaps))
            known = known.clip(*np.quantile(known, [TAIL, 1 - TAIL]))
            return Marginal(column.name, known.mean(), known.std(), missing=share(gaps))
        counts = np.bincount(known.astype(int))
        commonest = sorted(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
        shares = {column.levels[k]: own for k in commonest if (own := share(values == k))}
        total = sum(shares.values()) + share(gaps) or 1
        shares = {level: own / total for level, own in shares.items()}
        return Marginal(column.name, shares=shares, missing=share(gaps) / total if shares else 1)

    return tuple(map(marginal, columns, rows.T))


def made_up_patients(marginals: Sequence[Marginal], size: int) -> Rows:
    """They stand in for a summary's patients, one column at a time."""
    rng, rows = np.random.default_rng(0), np.empty((size, len(marginals)))
    for place, each in enumerate(marginals):
        if shares := list(each.shares.values()):
            rows[:, place] = rng.choice(len(shares), size, p=np.divide(shares, sum(shares)))
        else:
            rows[:, place] = rng.normal(each.mean, each.spread, size)
        rows[rng.random(size) < each.missing, place] = np.nan
    return rows


def translated(rows: Rows, old: Sequence[Reading], new: Sequence[Reading]) -> Rows:
    """Levels are matched by their labels. One site's levels may be another's measurement."""

    def column(values: np.ndarray, given: Reading, wanted: Reading) -> np.ndarray:
        if given.levels is None and wanted.levels is None:
            return values
        places = {label: place for place, label in enumerate(wanted.levels or ())}
        if given.levels is None:
            return np.array([places.get(canonical(value), np.nan) for value in values], float)
        codes = [places.get(each, np.nan) if places else _number(each) for each in given.levels]
        return np.array([*codes, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]

    return np.column_stack(list(map(column, rows.T, old, new)))


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return np.nan


@dataclass(frozen=True, eq=False)
class Terms:
    """A constant, each measurement, level and gap, then each measurement's distance from its mean.

    All but the first are centred, so that the constant is the average patient's effect.
    """

    history: History
    basis: Basis
    places: Int[np.ndarray, " terms"]  # In the basis.

    @staticmethod
    def of(
        marginals: Sequence[Marginal], columns: Sequence[Reading], n_actions: int, most: int
    ) -> "Terms":
        measured, flags, spare = [], list[tuple](), []
        for place, (each, column) in enumerate(zip(marginals, columns, strict=True)):
            if each.spread:
                limits = each.mean - _REACH * each.spread, each.mean + _REACH * each.spread
                measured.append((place, MEASURED, *limits, each.mean, each.spread, 0))
            spare += [len(flags)] * (0 < len(each.shares) <= 2)  # It says what the other does.
            for label, share in each.shares.items():
                flags.append((place, (column.levels or ()).index(label), 0, 1, 0, 1, share))
            if 0 < each.missing < 1:
                flags.append((place, GAP, 0, 1, 0, 1, each.missing))
        table = np.array(measured + flags, float).reshape(-1, 7)
        column, level = table[:, :2].T.astype(int)
        sizes = np.array([len(columns), n_actions, 1, 0])
        history = History(column, level, table[:, 2:4].T, table[:, 4], table[:, 5], sizes)
        hinge_means = np.full(len(measured), 1 / np.sqrt(2 * np.pi))
        means = np.concatenate([[0], table[:, 6], hinge_means], dtype="f4")
        slopes = np.eye(len(table), len(measured), dtype="f4")
        basis = Basis(slopes, np.zeros(len(measured), "f4"), means)
        places = np.delete(np.arange(len(means)), 1 + len(measured) + np.array(spare, int))
        return Terms(history, basis, places[:most])

    @property
    def width(self) -> int:
        return len(self.places)

    @property
    def kinds(self) -> Int[np.ndarray, " terms"]:
        return np.repeat([AVERAGE, SLOPE, BEND], [1, *self.basis.slopes.shape])[self.places]

    @property
    def origins(self) -> Int[np.ndarray, " terms"]:
        """The state column behind each term. The constant's is -1."""
        column = self.history.column
        return np.r_[-1, column, column[: self.basis.slopes.shape[1]]][self.places]

    @property
    def is_gap(self) -> Bool[np.ndarray, " terms"]:
        return np.isin(self.places - 1, np.flatnonzero(self.history.level == GAP))

    def at(self, known: Rows) -> Float[np.ndarray, "rows terms"]:
        return self.expanded(known) @ self._mixing

    def expanded(self, known: Rows) -> Float[np.ndarray, "rows all_terms"]:
        return self.basis.expand(self.history.design(self.history.begin(known), known))

    def as_values(
        self, effects: Float[np.ndarray, "terms actions"], weight: float = 1
    ) -> HospitalValues:
        slopes = self._mixing @ effects
        return HospitalValues(self.history, Linear(self.basis, slopes, 0 * slopes), weight)

    @cached_property
    def _mixing(self) -> Float[np.ndarray, "all_terms terms"]:
        """A distance is twice the hinge, less the measurement. A hinge would mimic the line."""
        (n_own, n_bends), mixing = self.basis.slopes.shape, np.eye(len(self.basis.means))
        bends = np.arange(n_bends)
        mixing[1 + n_own + bends, 1 + n_own + bends] = 2
        mixing[1 + bends, 1 + n_own + bends] = -1
        # With neither of a column's two levels, a patient counts as average, and not as the first.
        flags = 1 + np.flatnonzero(self.history.level >= 0)
        for column in np.unique(self.history.column[flags - 1]):
            if len(pair := flags[self.history.column[flags - 1] == column]) == 2:
                shares = self.basis.means[pair] / self.basis.means[pair].sum()
                mixing[pair, pair[1]] = -shares[1], shares[0]
        return mixing[:, self.places]
