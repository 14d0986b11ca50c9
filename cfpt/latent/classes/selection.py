"""Choose the number of classes, the factoring and every table's parents on held-out episodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from cfpt.data import TARGET, Space
from cfpt.latent.classes.events import CLASS, HOSPITAL, Events, Level, Variable, variables_of
from cfpt.latent.classes.mixture import Mixture, run_em
from cfpt.latent.classes.structure import choose_parents
from cfpt.latent.mixture_em import ClassPosterior
from cfpt.latent.overfitting import HELD_OUT, OPENING_ALPHA, PerEpisode, clearly_above

_OPENING_ITERATIONS, ITERATIONS = 25, 60  # Budgets of EM, for each start and for the best.


class Candidate(NamedTuple):
    factored: bool
    variables: list[Variable]
    posterior: ClassPosterior
    held_out: PerEpisode  # The log-likelihood of each held-out episode.


def choose_model(
    events: Events,
    space: Space,
    allow_factored: bool,
    max_classes: int,
    restarts: int,
    rng: np.random.Generator,
) -> tuple[Candidate, list[Candidate]]:
    """The best candidate, and all that were tried."""
    n_episodes = len(events.hospital)
    held = rng.permutation(n_episodes) < int(HELD_OUT * n_episodes)
    tried, finalists = [], []
    for factored in (False, True) if allow_factored and space.features else (False,):
        search = _Search(events, held, factored)
        best = search.refined(variables_of(space, factored), np.ones((n_episodes, 1)))
        tried.append(best)
        for _ in range(1, max_classes):
            tried.append(search.with_another_class(best, restarts, rng))
            # A needless class would split the data for nothing.
            if not clearly_above(tried[-1].held_out, best.held_out):
                break
            best = tried[-1]
        finalists.append(best)
    return max(finalists, key=lambda candidate: candidate.held_out.sum()), tried


class _Search(NamedTuple):
    events: Events
    held: Bool[np.ndarray, " episodes"]
    factored: bool

    def refined(self, variables: list[Variable], posterior: ClassPosterior) -> Candidate:
        """Choose parents given the classes, then fit the classes given the parents."""
        events, weight = self.events, (~self.held).astype(float)
        cases = events.in_each_class(posterior.shape[1])
        fitted, held = (
            (events.by_event @ (posterior * part[:, None])).ravel() for part in (weight, 1 - weight)
        )
        variables = [choose_parents(variable, cases, fitted, held) for variable in variables]
        posterior = run_em(events, variables, [posterior], weight, ITERATIONS)
        _, likelihood = Mixture.fit(events, variables, posterior, weight).explain(events)
        return Candidate(self.factored, variables, posterior, likelihood[self.held])

    def with_another_class(
        self, smaller: Candidate, restarts: int, rng: np.random.Generator
    ) -> Candidate:
        # At first the class may affect everything, and it alone may explain the hospitals' gap.
        variables = [
            variable.with_chain(
                [level for level in variable.chain if level.parent is not HOSPITAL]
                + ([] if CLASS in variable.parents else [Level(CLASS, OPENING_ALPHA)])
            )
            for variable in smaller.variables
        ]
        starts = list(self._starts(smaller.posterior, restarts, rng))
        weight = (~self.held).astype(float)
        return self.refined(
            variables, run_em(self.events, variables, starts, weight, _OPENING_ITERATIONS)
        )

    def _starts(
        self, smaller: ClassPosterior, restarts: int, rng: np.random.Generator
    ) -> Iterator[ClassPosterior]:
        """A new class that leans to the target, then random splits of each class in turn."""
        n_episodes, n_classes = smaller.shape
        taken = np.where(self.events.hospital == TARGET, 0.5, 0.05)[:, None] * smaller
        for restart in range(restarts):
            yield np.column_stack([smaller - taken, taken.sum(axis=1)])
            split = np.arange(n_classes) == restart % n_classes
            taken = smaller * split * rng.random((n_episodes, 1))
