"""The model that explains a pair of logs best. `latent` plans on it, and the judge scores on it."""

from dataclasses import replace
from math import prod

import numpy as np

from cfpt.data import Cohorts, Episodes
from cfpt.models.base import SOURCE, TARGET, PatientModel, logs_of
from cfpt.models.classes.fitting import fit_classes
from cfpt.models.classes.model import LatentModel
from cfpt.models.classes.on_readings import ClassesOnReadings
from cfpt.models.classes.selection import Candidate
from cfpt.models.encoding import encoded
from cfpt.models.heldout import PerEpisode, clearly_above
from cfpt.models.hidden.model import HiddenModel
from cfpt.models.hidden.search import Search, Trial
from cfpt.models.hidden.visits import Visits
from cfpt.randomness import stream

_MOST_ENDINGS = 16
_MOSTLY_SEEN = 0.9

Model = LatentModel | ClassesOnReadings | HiddenModel
# Each candidate, with the held-out log-likelihood of its events if it competed across forms.
Tried = list[Candidate | Trial]


def best_model(
    cohorts: Cohorts,
    use_source: bool = True,
    factored: bool = True,
    max_classes: int = 4,
    restarts: int = 3,
) -> PatientModel:
    """Fitted once for these cohorts and settings, whoever asks."""
    return chosen(cohorts, use_source, factored, max_classes, restarts)[0]


def chosen(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[Model, Tried]:
    """The best model, and the candidates that were tried."""
    use_source = use_source and cohorts.has_source
    return cohorts.derive(_choose, use_source, factored, max_classes, restarts)


def _choose(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[Model, Tried]:
    space, logs = cohorts.space, logs_of(cohorts, use_source)
    raw = space.readings is not None and space.encoding is None
    tried: Tried = []
    if raw or (factored and _hides_final_states(cohorts)):
        visits = Visits.of(logs, space)
        search = Search(visits, space, restarts, stream(cohorts.seed, "hidden states"))
        best = search.best(levels=factored, profiles=raw, max_classes=max_classes)
        tried += search.tried
        if best:
            # Classes are only searched for if a single one keeps up with single-class chains.
            single = max((t.events for t in search.tried if t.chain.n_classes == 1), key=np.sum)
            for most, rival in {1: single, max_classes: best.events}.items():
                classes = _classes_held_out(cohorts, search, use_source, factored, most, restarts)
                tried.append(classes)
                # The states of a discrete log are the user's own, so they win a close contest.
                if clearly_above(rival, classes.events, 2 if most == 1 or not raw else 0):
                    return HiddenModel(space, search.refitted(best), visits), tried

    model, candidates = fit_classes(encoded(cohorts), use_source, factored, max_classes, restarts)
    return ClassesOnReadings(model, cohorts, use_source) if raw else model, [*tried, *candidates]


def _hides_final_states(cohorts: Cohorts) -> bool:
    """Endings are logged without features, and many combinations of features are never seen in a
    living patient. Those may be where episodes end, which the class model cannot learn."""
    space, features = cohorts.space, cohorts.space.features
    if space.readings is not None or features is None or space.terminal.sum() > _MOST_ENDINGS:
        return False
    bare = features.values[:, 0] < 0
    ended = cohorts.target.next_state[cohorts.target.next_state >= 0]
    combinations = prod(map(len, features.levels))
    return bool(bare[ended].any()) and (~space.terminal).sum() < _MOSTLY_SEEN * combinations


def _classes_held_out(
    cohorts: Cohorts, search: Search, use_source: bool, factored: bool, most: int, restarts: int
) -> Candidate:
    """The class model on the search's own split, with its held-out events' likelihood."""
    discrete = encoded(cohorts)
    logs, hospital = logs_of(discrete, use_source), search.visits.hospital[search.visits.admissions]
    fitted, held = (
        {site: log.take(np.flatnonzero(part[hospital == site])) for site, log in logs.items()}
        for part in search.parts
    )
    sample = replace(
        discrete, source=fitted.get(SOURCE, Episodes.none()), target=fitted[TARGET], twins=None
    )
    model, _ = fit_classes(sample, use_source, factored, most, restarts)
    scores: list[PerEpisode] = [
        model.event_scores(log, site, search.reward_variance)
        for site, log in held.items()
        if len(log)
    ]
    return model.chosen._replace(events=np.concatenate([[], *scores]))
