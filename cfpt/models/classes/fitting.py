"""Choose a latent-class model on held-out episodes, and refit it on all."""

import numpy as np

from cfpt.data import TARGET, Cohorts
from cfpt.models.base import logs_of
from cfpt.models.classes.events import Events
from cfpt.models.classes.mixture import run_em
from cfpt.models.classes.model import LatentModel
from cfpt.models.classes.selection import ITERATIONS, Candidate, choose_model
from cfpt.randomness import stream


def fit_classes(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[LatentModel, list[Candidate]]:
    """The model, and the candidates that were tried."""
    space, rng = cohorts.space, stream(cohorts.seed, "latent")
    events = Events.of(logs_of(cohorts, use_source), space)
    chosen, tried = choose_model(events, space, factored, max_classes, restarts, rng)
    weight = np.ones(len(events.hospital))
    posterior = run_em(events, chosen.variables, [chosen.posterior], weight, ITERATIONS)
    largest_first = np.argsort(-posterior[events.hospital == TARGET].sum(axis=0), kind="stable")
    chosen = chosen._replace(posterior=posterior[:, largest_first])
    counts = cohorts.target.counts + cohorts.source_counts if use_source else cohorts.target.counts
    return LatentModel(space, events, counts, chosen), tried
