"""Keep from a summary every level, action and value that too few patients had."""

from dataclasses import replace

import numpy as np

from cfpt.data import Cohorts
from cfpt.data.binning import encoded
from cfpt.data.binning.restating import encoded_log, encoded_space
from cfpt.data.encodings import Cuts
from cfpt.errors import InputError


def patients_by(kind: np.ndarray, patient: np.ndarray, size: int = 0) -> np.ndarray:
    """How many different patients have each kind."""
    return np.bincount(np.unique(np.column_stack([kind, patient]), axis=0)[:, 0], minlength=size)


def without_rare_levels(cohorts: Cohorts, fewest: int) -> Cohorts:
    """Among raw readings, a rare level becomes a gap."""
    log, readings = cohorts.target, list(cohorts.space.readings or ())
    if log.readings is None or log.final_readings is None:
        return cohorts
    rows = np.vstack([log.readings, log.final_readings])
    patient = np.append(log.episode, np.arange(len(log)))
    for place, reading in enumerate(readings):
        if reading.levels:
            level = np.nan_to_num(rows[:, place], nan=len(reading.levels)).astype(int)
            is_common = patients_by(level, patient, len(reading.levels) + 1)[:-1] >= fewest
            places = np.where(is_common, is_common.cumsum() - 1, np.nan)
            rows[:, place] = np.append(places, np.nan)[level]
            levels = tuple(np.array(reading.levels)[is_common].tolist())
            readings[place] = replace(reading, levels=levels or ("(rare)",))
    log = replace(log, readings=rows[: -len(log)], final_readings=rows[-len(log) :])
    return replace(cohorts, space=replace(cohorts.space, readings=tuple(readings)), target=log)


def top_coded(cohorts: Cohorts, fewest: int) -> Cohorts:
    """An encoding quotes values, so each measurement's extremes are drawn in until enough patients
    share them."""
    log = cohorts.target
    assert log.readings is not None
    rows = log.readings.copy()
    for place, reading in enumerate(cohorts.space.readings or ()):
        own = rows[:, place]
        if reading.levels is None:
            lows, highs = (np.sort(f.reduceat(own, log.bounds[:-1])) for f in (np.fmin, np.fmax))
            known = np.count_nonzero(~np.isnan(lows))
            ends = (lows[fewest - 1], highs[known - fewest]) if known >= fewest else [np.nan] * 2
            rows[:, place] = own.clip(*ends)
    return cohorts.with_target(replace(log, readings=rows))


def in_common_states(raw: Cohorts, fewest: int) -> Cohorts:
    """An encoding holds each state's typical readings, so a rare state joins its nearest."""
    cohorts = encoded(raw)
    encoding, log = cohorts.space.encoding, cohorts.target
    assert encoding
    sizes = patients_by(log.state, log.episode, cohorts.space.n_states)[~cohorts.space.terminal]
    if fewest == 1 or (kept := sizes >= fewest).all():
        return cohorts
    if not kept.any():
        encoding = Cuts((), (), np.zeros((1, 0), int), np.array([len(log.state)]), np.zeros((1, 0)))
    else:
        names = ("cells", "visits") if isinstance(encoding, Cuts) else ("centres",)
        encoding = replace(encoding, **{n: getattr(encoding, n)[kept] for n in (*names, "typical")})
    space = encoded_space(raw.space, encoding)
    return replace(raw, space=space, target=encoded_log(raw.target, raw.space, space))


def without_rare_actions(name: str, cohorts: Cohorts, fewest: int) -> Cohorts:
    """`cohorts` has the common transitions as its source, so none of them loses its names."""
    space, counts, episodes = cohorts.space, cohorts.source_counts, cohorts.target
    is_common = patients_by(episodes.action, episodes.episode, space.n_actions) >= fewest
    if not is_common.any():
        raise InputError(
            f"{name} has no action with {fewest} patients. Group them, or lower --fewest."
        )
    actions = tuple(np.array(space.action_labels)[is_common].tolist())
    doses = space.doses and tuple(
        dose if dose.cuts else replace(dose, labels=tuple(dose.labels[k] for k in np.unique(own)))
        for dose, own in zip(space.doses, space.action_levels[is_common].T, strict=True)
    )
    counts = replace(counts, action=(is_common.cumsum() - 1)[counts.action])
    space = replace(space, action_labels=actions, doses=doses, bans=(), usual=())
    return replace(cohorts, space=space, source=counts)
