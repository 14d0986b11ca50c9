"""A site's evidence in terms of its own, so that it can be shared without any patient's row."""

import numpy as np
from jaxtyping import Bool, Int

from cfpt.clinic.borrowing.evidence import Columns, Residuals, deviation_of, informative
from cfpt.clinic.borrowing.sources import MOST_EFFECTS
from cfpt.clinic.borrowing.terms import Terms, marginals_of, translated
from cfpt.clinic.policies.bans import found_bans
from cfpt.clinic.policies.rules import known_along
from cfpt.clinic.regressors.fitted_q import fitted_q, returns_under
from cfpt.clinic.regressors.record import Record
from cfpt.data.conditions import rewritten
from cfpt.data.sites import SiteSummary, columns_of

_MANY_VALUES = 10


def summary_of(record: Record, name: str, fewest: int) -> tuple[SiteSummary | None, list[str]]:
    """With what was left out for resting on under `fewest` patients, in words."""
    space, log, rows = record.space, record.log, informative(record)
    ended = rows & ~record.follow_up.lost[log.episode]
    sizes = np.array([len(np.unique(log.episode[ended & (own > 0)])) for own in record.taken.T])
    actions = np.flatnonzero(sizes >= fewest)
    if len(actions) < 2:
        return None, [f"all effects, since no two actions had {fewest} patients with an outcome"]
    is_unusual = _has_unusual_outcome(record)[log.episode] & ended & np.isin(log.action, actions)
    if 0 < len(np.unique(log.episode[is_unusual])) < fewest:
        return None, [f"all effects, since all but under {fewest} patients had the same outcome"]
    rare = [space.action_labels[a] for a in np.setdiff1d(log.action, actions)]
    left_out = [f"the effects of the actions {', '.join(rare)}"] * bool(rare)
    rows &= np.isin(log.action, actions)
    known, patient = known_along(space, log), log.episode[rows]
    marginals = marginals_of(space.columns, known[rows], patient, fewest)
    columns = columns_of(marginals)
    terms = Terms.of(marginals, columns, 1, max(MOST_EFFECTS // (len(actions) - 1), 1))
    known = translated(known, space.columns, columns)
    groups = _groups(terms, terms.expanded(known[rows]), fewest)
    most = max(len(np.unique(patient)) // fewest // (len(actions) - 1), 1)
    # Sums over an action's few unusual outcomes would describe those patients.
    if any(
        0 < len(np.unique(log.episode[is_unusual & (own > 0)])) < fewest for own in record.taken.T
    ):
        most = 1
    kept = _common(groups, log.action[rows], patient, fewest)[:most]
    if dropped := {columns[each].name for each in np.delete(terms.origins, kept)}:
        left_out.append(f"some terms for how the effects vary with {', '.join(sorted(dropped))}")
    outcome, every = record.completed.reward, terms.at(known)
    if record.goes_on.any():
        outcome = returns_under(record, record.derive(fitted_q, "auto").held_out, 1)
    residuals = Residuals(record, outcome, rows, every[:, 1:])
    evidence = residuals.evidence(residuals.design(every[:, kept], np.eye(len(sizes))[:, actions]))
    own, to_go = every[rows][:, kept], record.to_go[rows]
    ridge = own.T @ own + len(kept) * np.eye(len(kept))
    prognosis = np.linalg.solve(ridge, own.T @ (to_go - to_go.mean()))
    labels = tuple(space.action_labels[a] for a in actions)
    bans = rewritten(
        found_bans(space, log), (space.columns, space.action_labels), (columns, labels)
    )
    about = name, record.follow_up.aim, marginals, labels
    return SiteSummary(*about, kept, evidence, prognosis, deviation_of(record), bans), left_out


def _has_unusual_outcome(record: Record) -> Bool[np.ndarray, " episodes"]:
    spells = record.follow_up
    outcomes, counts = np.unique(spells.returns[~spells.lost], return_counts=True)
    return spells.returns != outcomes[counts.argmax()]


def _groups(terms: Terms, expanded: Columns, fewest: int) -> Bool[np.ndarray, "rows terms"]:
    """Where each term is above its least value, as a level's is for those who have it."""
    own = expanded[:, terms.places]
    is_above = own > own.min(axis=0)
    share = is_above.mean(axis=0)
    # A measurement's least value singles nobody out, if next to everyone is above it or if it is
    # one of many values, as the youngest age in years is.
    is_spread = ((~is_above).sum(axis=0) < max(fewest, 2)) & (share > 0.5)
    has_many = np.array([len(np.unique(each)) > _MANY_VALUES for each in own.T])
    return is_above | is_spread | (has_many & (share > 1 - 1 / _MANY_VALUES))


def _common(
    groups: Bool[np.ndarray, "rows terms"],
    action: Int[np.ndarray, " rows"],
    patient: Int[np.ndarray, " rows"],
    fewest: int,
) -> Int[np.ndarray, " kept"]:
    """The sums of products of two terms give away their two-by-two table for each action. So a term
    stays only if every such cell is empty or has enough patients."""
    kept = [0]

    def is_common(first: int, second: int) -> bool:
        cell = 4 * action + 2 * groups[:, first] + groups[:, second]
        counts = np.bincount(np.unique(patient * (cell.max() + 1) + cell) % (cell.max() + 1))
        return bool(counts[counts > 0].min() >= fewest)

    for term in range(1, groups.shape[1]):
        kept += [term] * all(is_common(term, other) for other in kept)
    return np.array(kept)
