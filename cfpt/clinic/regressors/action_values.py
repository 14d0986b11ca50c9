"""Regressions of an outcome on the record and the action, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from cfpt.clinic.history import Design
from cfpt.clinic.policies.regression import Forest, Linear, demoted, for_each_action, with_action
from cfpt.clinic.regressors.extra_trees import ExtraTrees
from cfpt.clinic.regressors.record import RARE, Record
from cfpt.clinic.regressors.ridge import FOLDS, Ridge, held_out_mean
from cfpt.data import Space
from cfpt.machine import side_by_side

# Budgets of time: trees, their rows, depth and terms tried at a split, and one ridge's products.
_TREES_PER_FOLD, _MOST_ROWS, _DEEPEST, _MOST_TRIED, _MOST_WORK = 12, 20_000, 50, 128, 1e10
_MOST_CHOSEN, _ROWS_PER_TERM = 4, 10  # Beyond these an effect is not sparse, and ridge has it.
# Over many steps an action costs this many standard errors, as in Rashidinejad et al. (2021).
# Else noise would pick rare actions, and no log could judge that. The number is our choice.
_CAUTION = 3

Outcome = Float[np.ndarray, " steps"]
PerAction = Float[np.ndarray, "steps actions"]
Effects = Float[np.ndarray, "fits terms actions"]  # Without each fold in turn, then with all.
Member = Callable[[Outcome], Effects]


class Values(NamedTuple):
    held_out: PerAction  # From the other folds' patients.
    stored: Callable[[], Linear | Forest]  # The same up to a constant per row, from all of them.


class Regressor(Protocol):
    def fit(self, outcome: Outcome) -> Values: ...


def dose_levels(space: Space) -> Float[np.ndarray, "actions doses"] | None:
    """Each action's place in each dose, from -1 to 1. None unless the actions are amounts."""
    if space.doses and len(space.action_levels) == space.n_actions:
        places = space.action_levels.astype(float)
    else:
        try:
            places = np.array([[float(label)] for label in space.action_labels])
        except ValueError:
            return np.array([[-1.0], [1.0]]) if space.n_actions == 2 else None
        places = places.argsort(axis=0).argsort(axis=0)
    return 2 * places / np.maximum(places.max(axis=0), 1) - 1


@dataclass(frozen=True, eq=False)
class RidgeValues:
    """The R-learner of Nie and Wager (2021): take off what the record predicts, then explain the
    rest by the action. Effects that are constant, linear, sparse or curved are stacked on held-out
    rows."""

    record: Record

    @cached_property
    def _members(self) -> list[Member]:
        record = self.record
        widths = list(dict.fromkeys([1, 1 + record.n_now, record.terms.shape[1]]))
        if record.space.n_actions * widths[-1] ** 3 > _MOST_WORK:
            del widths[2:]
        members = [*map(self._by_action, widths), self._sparse]
        if (levels := dose_levels(record.space)) is not None and levels.shape[1] == 1:
            curve = np.hstack([levels, levels**2])[:, : record.space.n_actions - 1]
            members += [self._by_dose(width, curve) for width in widths if curve.size]
        return members

    def _by_action(self, width: int) -> Member:
        record, groups = self.record, [np.flatnonzero(each) for each in self.record.taken.T]
        ridges = [Ridge(record.terms[g, :width], record.fold[g]) for g in groups]
        return lambda rest: np.stack(
            [_all_fits(ridge, rest[rows]) for rows, ridge in zip(groups, ridges, strict=True)], -1
        )

    def _sparse(self, rest: Outcome) -> Effects:
        """Ridge spreads an effect over every column, where often one or two carry it."""
        record, terms = self.record, self.record.terms[:, : 1 + self.record.n_now]
        effects = np.zeros((FOLDS + 1, terms.shape[1], record.space.n_actions))
        for fold, action in np.ndindex(FOLDS + 1, record.space.n_actions):
            rows = np.flatnonzero((record.fold != fold) & (record.log.action == action))
            effects[fold, :, action] = _stepwise(terms[rows], rest[rows])
        return effects

    def _by_dose(self, width: int, curve: Float[np.ndarray, "actions shapes"]) -> Member:
        record = self.record
        unusual = ((record.taken - record.usual) @ curve).astype("f4")
        terms = np.hstack([record.terms[:, :width] * each[:, None] for each in unusual.T])
        ridge = Ridge(terms, record.fold)
        return lambda rest: _all_fits(ridge, rest).reshape(FOLDS + 1, -1, width).mT @ curve.T

    def _leads(self, effects: Effects) -> PerAction:
        """Each action's held-out lead over the clinicians' mix."""
        record, leads = self.record, np.empty(self.record.taken.shape)
        for fold, own in enumerate(effects[:FOLDS].astype("f4")):
            leads[record.fold == fold] = record.terms[record.fold == fold, : len(own)] @ own
        return leads - (leads * record.usual).sum(axis=1, keepdims=True)

    def fit(self, outcome: Outcome) -> Values:
        record = self.record
        expected = held_out_mean(record.ridge, outcome)
        rest = outcome - expected
        fits = [member(rest) for member in self._members]
        held_out = np.column_stack([self._leads(each)[record.taken > 0] for each in fits])
        shares = _shares(held_out, rest)
        shares[0] += 1e-3  # With no effect to be seen, the arms' plain means break the tie.
        effects = np.zeros((FOLDS + 1, record.terms.shape[1], record.space.n_actions))
        for share, own in zip(shares, fits, strict=True):
            effects[:, : own.shape[1]] += share * own
        if record.goes_on.any():
            effects -= _CAUTION * rest.std() * record.derive(_thinness)
        # Followed for many steps, a line that is trusted where nobody took the action leads
        # patients out of the data. Trees do not extrapolate, so they need no such guard.
        overall = record.taken.mean(axis=0) * record.goes_on.any()
        support = record.habit.coefficients * record.goes_on.any()
        support[0] += (1 - RARE) * overall
        stored = Linear(record.basis, effects[-1], support)
        is_rare = record.usual < RARE * overall
        values = expected[:, None] + self._leads(effects)
        return Values(demoted(values, is_rare), lambda: stored)


def _shares(
    held_out: Float[np.ndarray, "steps members"], rest: Outcome
) -> Float[np.ndarray, " members"]:
    """Least squares with shares that are 0 or more and sum to at most 1. Scaling free shares down
    afterwards would let the huge one of a member that is nearly 0 crush all the others."""
    from scipy.optimize import nnls

    heavy = 1e3 * np.linalg.norm(rest)  # One more row holds the sum, with a member that is idle.
    design = np.vstack([np.pad(held_out, [(0, 0), (0, 1)]), np.full(held_out.shape[1] + 1, heavy)])
    return nnls(design, np.append(rest, heavy), maxiter=1000)[0][:-1]


def _thinness(record: Record) -> Float[np.ndarray, "terms actions"]:
    """1 / sqrt(n g(a | x)) as a function of the terms: the standard error, per unit of noise, that
    an action's mean outcome would have if all patients were like this one."""
    least = RARE * record.taken.mean(axis=0)
    errors = 1 / np.sqrt(np.maximum(len(record.fold) * np.maximum(record.usual, least), 1))
    slopes = record.ridge.fit(errors - errors.mean(axis=0)).coefficients
    slopes[0] += errors.mean(axis=0)
    return slopes


def _stepwise(terms: Design, outcome: Outcome) -> Float[np.ndarray, " terms"]:
    """Least squares on the constant, and on terms that join while they pass the universal
    threshold of Donoho and Johnstone (1994)."""
    chosen, slopes, squares = [0], np.zeros(terms.shape[1]), np.einsum("rt,rt->t", terms, terms)
    while len(outcome) > _ROWS_PER_TERM * len(chosen):
        products = terms[:, chosen].T @ terms
        inverse = np.linalg.pinv(products[:, chosen])
        slopes[chosen] = inverse @ (outcome @ terms[:, chosen])
        error = outcome - terms[:, chosen] @ slopes[chosen]
        left = (squares - (products * (inverse @ products)).sum(axis=0)).clip(0) + 1e-3
        z = np.abs(error @ terms) / (error.std() * np.sqrt(left) + 1e-12)
        if len(chosen) > _MOST_CHOSEN or z.max() ** 2 < 2 * np.log(2 * len(slopes)):
            break
        chosen.append(int(z.argmax()))
    return slopes


def _all_fits(ridge: Ridge, outcome: Outcome) -> Float[np.ndarray, "fits terms"]:
    fitted = ridge.fit(outcome)
    return np.vstack([fitted.by_fold, fitted.coefficients])


@dataclass(frozen=True, eq=False)
class EstimatorValues:
    """A scikit-learn regressor, fitted once per fold on the first `width` terms and the action.

    With none, extremely randomised trees, as in Ernst, Geurts and Wehenkel (2005).
    """

    record: Record
    width: int
    estimator: Any = None
    leaf: int = 2

    @cached_property
    def _codes(self) -> Float[np.ndarray, "actions codes"]:
        levels = dose_levels(self.record.space)
        return np.eye(self.record.space.n_actions) if levels is None else levels

    def fit(self, outcome: Outcome) -> Values:
        record, held_out = self.record, np.empty(self.record.taken.shape)
        fold, codes = record.fold, self._codes

        def without(each: int) -> Any:
            rows = np.flatnonzero(fold != each)
            rows = np.random.default_rng(each).permutation(rows)[:_MOST_ROWS]
            model = self._unfitted(each)
            inputs = np.hstack([self._design(rows), codes[record.log.action[rows]]], dtype="f4")
            model.fit(inputs, outcome[rows])
            held_out[fold == each] = for_each_action(
                model.predict, self._design(fold == each), codes
            )
            return model

        # A user's regressor may not be safe in threads.
        run = side_by_side if self.estimator is None else map
        models = list(run(without, np.unique(fold).tolist()))
        return Values(held_out, lambda: self._stored(models))

    def _design(self, rows: np.ndarray | slice) -> Design:
        """Not centred, as the policy will be given it."""
        record = self.record
        return record.design[rows, : self.width] + record.basis.means[1 : 1 + self.width]

    def _unfitted(self, fold: int) -> Any:
        from sklearn.base import clone

        seed, model = (self.record.seed * FOLDS + fold) % 2**32, self.estimator
        if model is None:
            return ExtraTrees(
                _TREES_PER_FOLD,
                seed,
                min_samples_leaf=self.leaf,
                max_depth=_DEEPEST,
                max_features=min(_MOST_TRIED / max(self.width, 1), 1.0),
            )
        unseeded = (k for k, v in model.get_params().items() if "random_state" in k and v is None)
        return clone(model).set_params(**dict.fromkeys(unseeded, seed))

    def _stored(self, models: list[Any]) -> Forest:
        """Only a pickle could hold any regressor, so trees learn the user's one's predictions."""
        if self.estimator is not None:
            design = self._design(slice(None, None, len(self.record.fold) // _MOST_ROWS + 1))
            values = np.mean(
                [for_each_action(m.predict, design, self._codes) for m in models], axis=0
            )
            lead = values - values.mean(axis=1, keepdims=True)
            inputs = np.vstack([with_action(design, code) for code in self._codes])
            copy = EstimatorValues(self.record, self.width)._unfitted(0)
            models = [copy.fit(inputs, lead.T.ravel())]
        trees = [each.tree_ for model in models for each in model.trees]
        return Forest.of(trees, self._codes, self.width)
