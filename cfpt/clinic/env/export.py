"""Reduce a source's log to what may leave its hospital."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cfpt.clinic.borrowing.summaries import summary_of
from cfpt.clinic.doubly_robust.diagnostics import is_clear
from cfpt.clinic.doubly_robust.nuisances import target_nuisances
from cfpt.clinic.doubly_robust.sound_sources import failures, without_doubted
from cfpt.clinic.env.disclosure import (
    in_common_states,
    patients_by,
    top_coded,
    without_rare_actions,
    without_rare_levels,
)
from cfpt.clinic.logs.joining.summary import save_summary
from cfpt.clinic.logs.joining.vocabulary import Log
from cfpt.clinic.regressors.record import Record
from cfpt.data import UNKNOWN, Cohorts, Counts, Episodes, Space
from cfpt.data.files import PathLike
from cfpt.errors import InputError
from cfpt.methods.losses import copies_of, loss_weights

_MOST_LINES = 8


def export(path: PathLike, log: Log, cohorts: Cohorts, fewest: int) -> list[str]:
    """`cohorts` has the log as its target. Returns what was left out, as lines for the user."""
    if len(cohorts.target) < fewest:
        raise InputError(
            f"{log.name} has under {fewest} patients. To share it all the same, lower --fewest."
        )
    _refuse_confounded(log, cohorts)
    cohorts = without_rare_levels(
        cohorts.with_target(without_doubted(cohorts, cohorts.target)), fewest
    )
    space, episodes = cohorts.space, cohorts.target
    sites, left_out = [], []
    names = np.full(len(episodes), "") if episodes.site is None else episodes.site
    for name in dict.fromkeys(names):
        own = Record(space, episodes.take(np.flatnonzero(names == name)), 0)
        site, dropped = summary_of(own, str(name), fewest)
        sites += [site] if site else []
        left_out += [f"at {name}, " * bool(name) + each for each in dropped]
    if space.readings:
        cohorts = in_common_states(top_coded(cohorts, fewest), fewest)
    weight = loss_weights(space, episodes, 0)
    counts, share = _common_counts(cohorts.target, weight, fewest)
    if share:
        rare = f"the counts of rare transitions, which are {share:.0%} of all steps"
        left_out.insert(0, f"{rare} (only tabular methods use counts)")
    lowest = np.sort(np.minimum.reduceat(episodes.to_go, episodes.bounds[:-1]))[:fewest]
    log = replace(log, worst_reward=min(float(lowest.mean()), 0), sites=tuple(sites))
    save_summary(
        path, log, without_rare_actions(log.name, replace(cohorts, source=counts), fewest), share
    )
    if len(left_out) > _MOST_LINES:
        left_out[_MOST_LINES:] = [f"and {len(left_out) - _MOST_LINES} more such"]
    opening = f"Summary: {Path(path)}. No count or fit in it rests on under {fewest} patients."
    if fewest == 1:
        opening = f"Summary: {Path(path)}. A count or fit in it may rest on one patient."
    return [opening + " Left out:" * bool(left_out), *(f"  {each}" for each in left_out)]


def _refuse_confounded(log: Log, cohorts: Cohorts) -> None:
    """Nobody who is sent the summary could check it."""
    propensity = cohorts.derive(target_nuisances).propensity
    if cohorts.randomised and not is_clear(propensity.linear_skill):
        return
    for _, check in failures(cohorts, cohorts.target):
        raise InputError(f"{log.name} cannot be shared as it is. {check.finding} {check.advice}")


def summary_among(sources: list[Log], log: Episodes, space: Space) -> str | None:
    """The name of a summary with a site that has the very measurements of this log's patients."""
    sites = [(each.name, site) for each in sources for site in each.sites]
    if not (
        sites := [each for each in sites if len(log) / 2 < each[1].evidence.patients <= len(log)]
    ):
        return None
    own = summary_of(Record(space, log, 0), "", 1)[0]
    ours = [(each.mean, each.spread) for each in own.columns] if own else []
    for name, site in sites if any(spread for _, spread in ours) else ():
        if np.allclose(ours, [(each.mean, each.spread) for each in site.columns]):
            return name
    return None


def _common_counts(log: Episodes, weight: np.ndarray | None, fewest: int) -> tuple[Counts, float]:
    """With the share of steps left out, rounded up to a hundredth."""
    copies = np.ones(len(log.state), int) if weight is None else copies_of(log, weight)
    known = (log.next_state != UNKNOWN) & (copies > 0)
    moves = np.column_stack([log.state, log.action, log.next_state])[known]
    edge = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    kept = patients_by(edge, log.episode[known])[edge] >= fewest
    kept &= ~_flatters(moves[:, :2], log.to_go[known], kept)
    columns = (*moves[kept].T, copies[known][kept], (copies * log.reward)[known][kept])
    counts = Counts.merged(*columns)
    return counts, float(np.ceil(100 * np.mean(~kept) if len(kept) else 0) / 100)


def _flatters(pairs: np.ndarray, returns: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The steps of each state and action whose common transitions look better than all of them do,
    by a standard error. A rare death that was left out would be read as impossible."""
    row = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()
    size = np.bincount(row)
    surprise = returns - (np.bincount(row, returns) / size)[row]
    lead = np.bincount(row, surprise * kept) / np.maximum(np.bincount(row, kept), 1)
    return (lead > np.sqrt(np.bincount(row, surprise**2)) / size + 1e-12)[row]
