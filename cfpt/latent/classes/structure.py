"""Choose a variable's parents and their shrinkage greedily, by held-out likelihood."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfpt.latent.classes.events import Attribute, Cases, Level, Variable
from cfpt.latent.classes.tables import PerCase
from cfpt.latent.overfitting import ROOT_ALPHA, Codes, shrunk

MOST_PARENTS = 6  # A budget.
_ALPHAS = 2.5 ** np.arange(-4, 10)  # A grid, from 0.03 to 3,800. Held-out episodes choose.
_LARGEST_KEY = 2**62  # A cell's key must fit 64 bits.


class _Trial(NamedTuple):
    likelihood: float
    level: Level
    context: Codes
    cell: Codes
    probability: PerCase  # Of the held-out cases.


def choose_parents(variable: Variable, cases: Cases, fitted: PerCase, held: PerCase) -> Variable:
    """`fitted` and `held` are each case's expected count among the two kinds of episode.

    A parent is added while it gains more than one standard error (the rule of Breiman, Friedman,
    Olshen and Stone, 1984), and more than one nat.
    """
    used = variable.applies(cases) & (fitted + held > 1e-3)
    cases, fitted, held = cases.take(used), fitted[used], held[used]
    scored = np.flatnonzero(held > 1e-3)
    held = held[scored]
    if not len(scored):
        return variable.with_chain([])

    def totals(code: Codes) -> PerCase:
        return np.bincount(code, fitted)[code[scored]]

    def refined(code: Codes, parent: Attribute) -> Codes:
        code = code * parent.levels + values[parent]
        return code if code.max() < 8 * len(code) else pd.factorize(code)[0]

    def trial(parent: Attribute) -> _Trial:
        finer = refined(context, parent), refined(cell, parent)
        # Cases of one cell share their probability, so one of them stands for all.
        place, cells = pd.factorize(finer[1][scored])
        example = np.empty(len(cells), int)
        example[place] = np.arange(len(place))
        in_context, in_cell = (totals(code)[example] for code in finer)
        smoothed = shrunk(in_cell, in_context, probability[example], _ALPHAS[:, None])
        likelihoods = np.log(smoothed) @ np.bincount(place, held)
        best = likelihoods.argmax()
        return _Trial(
            likelihoods[best], Level(parent, _ALPHAS[best]), *finer, smoothed[best, place]
        )

    values = {parent: parent.of(cases) for parent in variable.candidates}
    remaining = [parent for parent in values if np.ptp(values[parent]) > 0]
    context, cell = np.zeros(len(fitted), np.int64), variable.value.of(cases)
    size = int(variable.value.levels)
    probability = shrunk(totals(cell), fitted.sum(), 1 / size, ROOT_ALPHA)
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
