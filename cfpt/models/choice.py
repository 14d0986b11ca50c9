"""The model that explains a pair of logs best. `latent` plans on it, and the judge scores on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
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
from cfpt.models.hidden.search import ChainSearch, Trial
from cfpt.models.hidden.visits import Visits
from cfpt.randomness import stream

# Our choices. They only decide whether chains join the contest, which held-out episodes settle.
_MOST_ENDINGS = 16
_MOSTLY_SEEN = 0.9  # Of all combinations of features.

Model = LatentModel | ClassesOnReadings | HiddenModel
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
    if all(log.lengths.max() == 1 for log in logs.values()):
        # One step cannot tell anything hidden from an effect of the action, so nothing is.
        max_classes = 1
    elif raw or (factored and _hides_final_states(cohorts)):
        visits = Visits.of(logs, space)
        search = ChainSearch(visits, space, restarts, stream(cohorts.seed, "hidden states"))
        best = search.best(levels=factored, profiles=raw, max_classes=max_classes)
        tried += search.tried

        @cache
        def classes(most: int) -> Candidate:
            candidate = _classes_held_out(cohorts, search, use_source, factored, most, restarts)
            tried.append(candidate)
            return candidate

        if best and _chain_wins(search, best, classes, max_classes, raw):
            return HiddenModel(space, search.refitted(best), visits), tried

    model, candidates = fit_classes(encoded(cohorts), use_source, factored, max_classes, restarts)
    return ClassesOnReadings(model, cohorts, use_source) if raw else model, [*tried, *candidates]


def _chain_wins(
    search: ChainSearch,
    best: Trial,
    classes: Callable[[int], Candidate],
    max_classes: int,
    raw: bool,
) -> bool:
    """Discrete logs show every model the same record, and raw ones share only their events.

    A close contest goes to the user's own states if there are any, and otherwise against cuts.
    """

    def score(each: Trial | Candidate) -> PerEpisode:
        if raw and each.events is not None:
            return each.events
        return search.whole_record(each) if isinstance(each, Trial) else each.held_out

    # More classes are only searched for if one alone keeps up with the chains of one class.
    single = max((score(each) for each in search.tried if each.chain.n_classes == 1), key=np.sum)
    if clearly_above(single, score(classes(1))):
        return True
    ours, theirs = score(best), score(classes(max_classes))
    return not clearly_above(theirs, ours) if raw else clearly_above(ours, theirs)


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
    cohorts: Cohorts,
    search: ChainSearch,
    use_source: bool,
    factored: bool,
    most: int,
    restarts: int,
) -> Candidate:
    """The class model on the search's own split, scored as the chains are."""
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
    scores = [
        model.held_out_scores(log, site, search.reward_variance)
        for site, log in held.items()
        if len(log)
    ]
    record, events = np.hstack([np.empty((2, 0)), *scores])
    return model.chosen._replace(held_out=record, events=events)
