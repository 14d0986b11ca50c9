"""The model that explains a pair of logs best. `latent` plans on it, and the judge scores on it."""

from dataclasses import replace
from math import prod

import numpy as np

from cfpt.data import SOURCE, TARGET, Cohorts, Episodes
from cfpt.data.sampling import stream
from cfpt.latent.base import PatientModel, logs_of
from cfpt.latent.classes.model import LatentModel, fit_classes
from cfpt.latent.classes.selection import Candidate
from cfpt.latent.hidden.model import HiddenModel
from cfpt.latent.hidden.search import ChainSearch, Trial
from cfpt.latent.hidden.visits import Visits
from cfpt.latent.overfitting import clearly_above

# Our choices. They only decide whether chains join the contest, which held-out episodes settle.
_MOST_ENDINGS = 16
_MOSTLY_SEEN = 0.9  # Of all combinations of features.

Model = LatentModel | HiddenModel
Tried = list[Candidate | Trial]


def best_model(cohorts: Cohorts, use_source: bool = True) -> PatientModel:
    """With the default settings of `latent`, so that the method and the judge share one fit."""
    return chosen(cohorts, use_source, factored=True, max_classes=4, restarts=3)[0]


def chosen(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[Model, Tried]:
    """The best model, and the candidates that were tried."""
    use_source = use_source and cohorts.has_source
    return cohorts.derive(_choose, use_source, factored, max_classes, restarts)


def _choose(
    cohorts: Cohorts, use_source: bool, factored: bool, max_classes: int, restarts: int
) -> tuple[Model, Tried]:
    """Raw readings get a chain. Discrete states get classes, unless a chain is clearly better."""
    space, tried = cohorts.space, Tried()
    is_raw = space.readings is not None and space.encoding is None

    def classes(part: Cohorts, most: int) -> tuple[LatentModel, list[Candidate]]:
        return fit_classes(part, use_source, factored, most, restarts)

    def beats_classes(trials: list[Trial], most: int) -> bool:
        fitted, held = _parts(cohorts, use_source, search)
        model, _ = classes(fitted, most)
        theirs = [model.log_likelihood(log, site) for site, log in held.items() if len(log)]
        tried.append(rival := model.chosen._replace(held_out=np.hstack([[], *theirs])))
        return clearly_above(max(map(search.whole_record, trials), key=np.sum), rival.held_out)

    if is_raw or (factored and _hides_final_states(cohorts)):
        visits = Visits.of(logs_of(cohorts, use_source), space)
        search = ChainSearch(visits, space, restarts, stream(cohorts.seed, "hidden states"))
        best = search.best(levels=factored, profiles=is_raw, max_classes=max_classes)
        tried += search.tried
        # More classes are only searched for if one alone keeps up with the chains of one class.
        single = [each for each in search.tried if each.chain.n_classes == 1]
        if best and (is_raw or beats_classes(single, 1) or beats_classes([best], max_classes)):
            return HiddenModel(space, search.refitted(best), visits), tried
    model, candidates = classes(cohorts, max_classes)
    return model, [*tried, *candidates]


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


def _parts(
    cohorts: Cohorts, use_source: bool, search: ChainSearch
) -> tuple[Cohorts, dict[int, Episodes]]:
    """The episodes that the search fitted on, and each hospital's that it held out."""
    logs, hospital = logs_of(cohorts, use_source), search.visits.hospital[search.visits.admissions]
    fitted, held = (
        {site: log.take(np.flatnonzero(part[hospital == site])) for site, log in logs.items()}
        for part in search.parts
    )
    source = fitted.get(SOURCE, Episodes.none())
    return replace(cohorts, source=source, target=fitted[TARGET], twins=None), held
