"""Guess each episode's class, to start EM with more classes than one.

Classes that start alike take many passes to part, so they are parted here on the likeliest paths,
where a pass costs almost nothing.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from cfpt.data import TARGET
from cfpt.latent.hidden.chain import Form
from cfpt.latent.hidden.visits import PerVisit, Visits
from cfpt.latent.mixture_em import SHARE_PRIOR, ClassPosterior
from cfpt.latent.overfitting import OPENING_ALPHA, shrunk

_ITERATIONS = 30  # A budget. This is only a start, which Baum-Welch then refines.


class Splitter:
    """Each episode as a bag of cells: first levels, moves of each level, and actions by state."""

    def __init__(self, visits: Visits, form: Form, path: PerVisit) -> None:
        self._hospital = visits.hospital[visits.admissions]
        acted, read = visits.acted, ~np.isnan(visits.readings).all(axis=1)
        tables = [(acted, path * form.n_regimens + form.regimen(visits), visits.action)]
        for level in form.values[:, path]:
            came_from = (visits.before(level) + 1) * (form.n_actions + 1) + visits.last_action + 1
            tables.append((read, came_from, level))
        episodes, keys = [], []
        for number, (used, context, value) in enumerate(tables):
            episodes.append(visits.episode[used])
            keys.append(((context[used] * len(tables) + number) << 16) + value[used])
        cells, cell = np.unique(np.concatenate(keys), return_inverse=True)
        context = np.unique(cells >> 16, return_inverse=True)[1]
        shape = len(self._hospital), len(cells)
        self._bags = csr_array((np.ones(len(cell)), (np.concatenate(episodes), cell)), shape)
        self._context = context
        self._totals = csr_array((np.ones(len(cells)), (context, np.arange(len(cells)))))
        counts = np.bincount(cell)
        self._pooled = (counts / (self._totals @ counts)[context])[:, None]

    def guess(self, n_classes: int, restarts: int, rng: np.random.Generator) -> ClassPosterior:
        """The best of a start whose last class leans to the target, and of random ones.
        The target's largest class comes first."""
        starts = rng.dirichlet(np.ones(n_classes), (restarts, len(self._hospital)))
        starts[0, :, -1] *= np.where(self._hospital == TARGET, 3, 0.1)
        runs = [self._em(start / start.sum(axis=1, keepdims=True)) for start in starts]
        classes = max(runs, key=lambda run: run[1])[0]
        return classes[:, np.argsort(-classes[self._hospital == TARGET].sum(axis=0))]

    def _em(self, classes: ClassPosterior) -> tuple[ClassPosterior, float]:
        for _ in range(_ITERATIONS):
            counts = self._bags.T @ classes
            shares = np.eye(2)[self._hospital].T @ classes + SHARE_PRIOR
            totals = (self._totals @ counts)[self._context]
            joint = self._bags @ np.log(shrunk(counts, totals, self._pooled, OPENING_ALPHA))
            joint += np.log(shares / shares.sum(axis=1, keepdims=True))[self._hospital]
            marginal = logsumexp(joint, axis=1, keepdims=True)
            classes = np.exp(joint - marginal)
        return classes, marginal.sum()
