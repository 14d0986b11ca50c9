"""Choose a variable's parents and their shrinkage greedily, by held-out likelihood."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfpt.models.classes.events import Attribute, Cases, Column, Level, Variable
from cfpt.models.classes.tables import ROOT_ALPHA, PerCase

MOST_PARENTS = 6
_ALPHAS = 2.5 ** np.arange(-4, 10)
_LARGEST_KEY = 2**62


class _Trial(NamedTuple):
    likelihood: float
    level: Level
    context: Column
    cell: Column
    probability: PerCase  # Of the held-out cases.


def choose_parents(variable: Variable, cases: Cases, fitted: PerCase, held: PerCase) -> Variable:
    """`fitted` and `held` are each case's expected count among the two kinds of episode.

    A parent is added while it gains more than one standard error, and more than one nat.
    """
    used = variable.applies(cases) & (fitted + held > 1e-3)
    cases, fitted, held = cases.take(used), fitted[used], held[used]
    scored = np.flatnonzero(held > 1e-3)
    held = held[scored]
    if not len(scored):
        return variable.with_chain([])

    def totals(code: Column) -> PerCase:
        return np.bincount(code, fitted)[code[scored]]

    def refined(code: Column, parent: Attribute) -> Column:
        code = code * parent.levels + values[parent]
        return code if code.max() < 8 * len(code) else pd.factorize(code)[0]

    def trial(parent: Attribute) -> _Trial:
        finer = refined(context, parent), refined(cell, parent)
        # Cases of one cell share their probability, so one of them stands for all.
        place, cells = pd.factorize(finer[1][scored])
        example = np.empty(len(cells), int)
        example[place] = np.arange(len(place))
        in_context, in_cell = (totals(code)[example] for code in finer)
        alphas = _ALPHAS[:, None]
        smoothed = (in_cell + alphas * probability[example]) / (in_context + alphas)
        likelihoods = np.log(smoothed) @ np.bincount(place, held)
        best = likelihoods.argmax()
        return _Trial(
            likelihoods[best], Level(parent, _ALPHAS[best]), *finer, smoothed[best, place]
        )

    values = {parent: parent.of(cases) for parent in variable.candidates}
    remaining = [parent for parent in values if np.ptp(values[parent]) > 0]
    context, cell = np.zeros(len(fitted), np.int64), variable.value.of(cases)
    size = int(variable.value.levels)
    probability = (totals(cell) + ROOT_ALPHA / size) / (fitted.sum() + ROOT_ALPHA)
    chain: list[Level] = []
    while len(chain) < MOST_PARENTS and np.log(probability) @ held < -1:
        trials = [trial(parent) for parent in remaining if size * int(parent.levels) < _LARGEST_KEY]
        if not trials:
            break
        best = max(trials, key=lambda each: each.likelihood)
        gain = np.log(best.probability / probability)
        if gain @ held <= max(1, np.sqrt(gain**2 @ held)):
            break
        chain.append(best.level)
        remaining.remove(best.level.parent)
        size *= int(best.level.parent.levels)
        context, cell, probability = best.context, best.cell, best.probability
    return variable.with_chain(chain)
