"""A source gets the target's checks of confounding. One that fails them lends nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from cfpt.clinic.doubly_robust.adjustment import (
    joins_source,
    needs_hidden_states,
    on_history,
    sample_of,
)
from cfpt.clinic.doubly_robust.diagnostics import FEWEST_EPISODES, check_size, is_clear
from cfpt.clinic.doubly_robust.nuisances import nuisances_of
from cfpt.clinic.doubly_robust.propensity import SLIGHT
from cfpt.clinic.doubly_robust.unrecorded import doubted, drivers_of
from cfpt.clinic.doubly_robust.unused import confounded_by, predicting
from cfpt.clinic.regressors.fitted_q import FEW_STEPS
from cfpt.clinic.regressors.record import record_of, target_record
from cfpt.data import Cohorts, Episodes
from cfpt.data.claims import Caution, Check
from cfpt.data.splits import SIXTHS

Failure = tuple[Bool[np.ndarray, " episodes"], Check]
_MOST_NAMED = 5


def with_sound_sources(cohorts: Cohorts) -> Cohorts:
    """The same cohorts if every source passes."""
    cohorts = _without_lacking_summaries(cohorts)
    log = cohorts.source
    if not isinstance(log, Episodes) or not len(log):
        return cohorts
    # The target's own check of history may have covered the source, or allowed for what it hides.
    is_covered = joins_source(cohorts) or needs_hidden_states(cohorts)
    found = failures(cohorts, log, with_history=not is_covered) + _by_lacking(cohorts, log)
    return _without(cohorts, without_doubted(cohorts, log), found)


def without_confounded_sites(cohorts: Cohorts) -> Cohorts | None:
    """Only the checks that name a column, for methods that must also run under a hidden class, as
    in the paper. None if every site passes."""
    log = cohorts.source
    if not isinstance(log, Episodes) or not len(log):
        return None
    alike = replace(cohorts, seed=0)  # Every seed gets the same sources.
    found = failures(alike, log, with_history=False) + _by_lacking(alike, log)
    return _without(cohorts, log, found) if found else None


def _without(cohorts: Cohorts, log: Episodes, found: list[Failure]) -> Cohorts:
    if not found:
        return cohorts if log is cohorts.source else replace(cohorts, source=log)
    kept = np.flatnonzero(~np.any([episodes for episodes, _ in found], axis=0))
    cautions = (
        Caution("source", f"{_named(log, episodes)} nothing. {check.finding}", check.advice)
        for episodes, check in found
    )
    return replace(
        cohorts,
        source=log.take(kept) if len(kept) else Episodes.none(),
        twins=cohorts.twins[kept] if cohorts.twins is not None and len(kept) else None,
        cautions=(*cohorts.cautions, *cautions),
    )


def without_doubted(cohorts: Cohorts, log: Episodes) -> Episodes:
    """The expected gain gets no second look, so such decisions lend nothing from the start."""
    if not check_size(log).passed or log.lengths.max() > FEW_STEPS:
        return log
    propensity = record_of(cohorts.space, log, cohorts.seed).derive(nuisances_of).propensity
    if not (found := propensity.derive(doubted)) or found.steps.mean() <= SLIGHT:
        return log
    cleared = found.cleared.log
    return cleared if cohorts.space.readings else replace(log, garbled=cleared.garbled)


def failures(cohorts: Cohorts, log: Episodes, with_history: bool = True) -> list[Failure]:
    """Each failed check, with the episodes of the sites that it condemns."""
    if not check_size(log).passed:
        return []
    found = _by_unused(cohorts, log) if log.unused else []
    if with_history and log.lengths.max() > 1:
        alone = Cohorts(cohorts.space, Episodes.none(), sample_of(log), cohorts.seed)
        if check_size(alone.target).passed and not (history := on_history(alone)[0]).passed:
            found.append((np.ones(len(log), bool), history))
    return found


def _by_unused(cohorts: Cohorts, log: Episodes) -> list[Failure]:
    """One site may fail among many. The rest are tested together, as each may be too small."""
    propensity = record_of(cohorts.space, log, cohorts.seed).derive(nuisances_of).propensity
    site = _site_of(log)
    failed, names, n_sites = np.zeros(len(log), bool), list[str](), site.max() + 1
    for place in np.flatnonzero(np.bincount(site) >= FEWEST_EPISODES) if n_sites > 1 else ():
        own = predicting(propensity, np.where(site == place, 0, -1), looks=n_sites)
        failed, names = failed | (site == place) & bool(own), names + own
    if not failed.all() and (own := predicting(propensity, np.where(failed, -1, site))):
        failed, names = np.ones(len(log), bool), names + own
    return [(failed, confounded_by(list(dict.fromkeys(names))))] if names else []


def _site_of(log: Episodes) -> Int[np.ndarray, " episodes"]:
    return np.unique_inverse(np.asarray([""] * len(log) if log.site is None else log.site, str))[1]


def _by_lacking(cohorts: Cohorts, log: Episodes) -> list[Failure]:
    """A site's own checks cannot see a column that it never recorded."""
    if not cohorts.space.readings:
        return []
    site, found = _site_of(log), []
    known = pd.DataFrame(cohorts.space.rows_of(log)).groupby(site[log.episode])
    spread, size = (known.max() - known.min()).to_numpy(), np.bincount(site)
    for column, own in zip(cohorts.space.columns, spread.T, strict=True):
        is_filled = (own == 0) & (size >= FEWEST_EPISODES) & (not column.levels)
        if (lacks := np.isnan(own) | is_filled).any() and column.name in _drivers(cohorts):
            found.append((lacks[site], _lacking(column.name)))
    return found


def _without_lacking_summaries(cohorts: Cohorts) -> Cohorts:
    kept, cautions = [], []
    for each in cohorts.summaries:
        blank = (c.name for c in each.columns if c.missing == 1)
        if name := next((name for name in blank if name in _drivers(cohorts)), None):
            check = _lacking(name)
            finding = f"Of the sources, {each.name} can lend nothing. {check.finding}"
            cautions.append(Caution("source", finding, check.advice))
        else:
            kept.append(each)
    if not cautions:
        return cohorts
    return replace(cohorts, summaries=tuple(kept), cautions=(*cohorts.cautions, *cautions))


def _drivers(cohorts: Cohorts) -> list[str]:
    if cohorts.randomised or len(cohorts.target) < SIXTHS:
        return []
    propensity = cohorts.derive(target_record).derive(nuisances_of).propensity
    return drivers_of(propensity) if is_clear(propensity.linear_skill) else []


def _lacking(name: str) -> Check:
    finding = f"It does not record {name}, which drives treatment in the target."
    return Check("source", False, finding, f"Give that site's values of {name}.")


def _named(log: Episodes, episodes: Bool[np.ndarray, " episodes"]) -> str:
    if log.site is None or episodes.all():
        return "The source lends"
    names = list(dict.fromkeys(log.site[episodes]))
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"Of the sources, {', '.join(names[:_MOST_NAMED])}{more} can lend"
