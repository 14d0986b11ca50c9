"""Reduce a source's log to what may leave its hospital."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cfpt.borrowing.summaries import summary_of
from cfpt.data import UNKNOWN, Cohorts, Counts, Episodes, Space
from cfpt.data.encoded import encoded_log, encoded_space
from cfpt.data.encodings import Cuts
from cfpt.errors import InputError
from cfpt.logs.joining.summary import save_summary
from cfpt.logs.joining.vocabulary import Log
from cfpt.models.encoding import encoded
from cfpt.regressors.record import Record
from cfpt.storage.files import PathLike

_MOST_LINES = 8


def export(path: PathLike, log: Log, cohorts: Cohorts, fewest: int) -> list[str]:
    """`cohorts` has the log as its target. Returns what was left out, as lines for the user."""
    space, episodes = cohorts.space, cohorts.target
    if len(episodes) < fewest:
        raise InputError(
            f"{log.name} has under {fewest} patients. To share it all the same, lower --fewest."
        )
    sites, left_out = [], []
    names = np.full(len(episodes), "") if episodes.site is None else episodes.site
    for name in dict.fromkeys(names):
        own = Record(space, episodes.take(np.flatnonzero(names == name)), 0)
        site, dropped = summary_of(own, str(name), fewest)
        sites += [site] if site else []
        left_out += [f"at {name}, " * bool(name) + each for each in dropped]
    if space.readings:
        cohorts = _in_common_states(cohorts, fewest)
    counts, share = _common_counts(cohorts.target, fewest)
    if share:
        rare = f"the counts of rare transitions, which are {share:.0%} of all steps"
        left_out.insert(0, f"{rare} (only tabular methods use counts)")
    lowest = np.sort(np.minimum.reduceat(episodes.to_go, episodes.bounds[:-1]))[:fewest]
    log = replace(log, worst_reward=min(float(lowest.mean()), 0), sites=tuple(sites))
    save_summary(path, log, replace(cohorts, source=counts), share)
    if len(left_out) > _MOST_LINES:
        left_out[_MOST_LINES:] = [f"and {len(left_out) - _MOST_LINES} more such"]
    opening = f"Summary: {Path(path)}. No count or fit in it rests on under {fewest} patients."
    if fewest == 1:
        opening = f"Summary: {Path(path)}. A count or fit in it may rest on one patient."
    return [opening + " Left out:" * bool(left_out), *(f"  {each}" for each in left_out)]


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


def _patients(kind: np.ndarray, patient: np.ndarray, size: int = 0) -> np.ndarray:
    """How many different patients have each kind."""
    return np.bincount(np.unique(np.column_stack([kind, patient]), axis=0)[:, 0], minlength=size)


def _in_common_states(raw: Cohorts, fewest: int) -> Cohorts:
    """An encoding holds each state's typical readings, so a rare state joins its nearest."""
    cohorts = encoded(raw)
    encoding, log = cohorts.space.encoding, cohorts.target
    assert encoding
    sizes = _patients(log.state, log.episode, cohorts.space.n_states)[~cohorts.space.terminal]
    if fewest == 1 or (kept := sizes >= fewest).all():
        return cohorts
    if not kept.any():
        encoding = Cuts((), (), np.zeros((1, 0), int), np.array([len(log.state)]), np.zeros((1, 0)))
    else:
        names = ("cells", "visits") if isinstance(encoding, Cuts) else ("centres",)
        encoding = replace(encoding, **{n: getattr(encoding, n)[kept] for n in (*names, "typical")})
    space = encoded_space(raw.space, encoding)
    return replace(raw, space=space, target=encoded_log(raw.target, raw.space, space))


def _common_counts(log: Episodes, fewest: int) -> tuple[Counts, float]:
    """With the share of steps left out, rounded up to a hundredth."""
    known = log.next_state != UNKNOWN
    moves = np.column_stack([log.state, log.action, log.next_state])[known]
    edge = np.unique(moves, axis=0, return_inverse=True)[1].ravel()
    kept = _patients(edge, log.episode[known])[edge] >= fewest
    columns = (*moves[kept].T, np.ones(kept.sum(), int), log.reward[known][kept])
    counts = Counts.merged(*columns)
    return counts, float(np.ceil(100 * np.mean(~kept)) / 100)
