"""Where a policy's logs had data, so that no advice is given outside it."""

from dataclasses import dataclass
from hashlib import sha256
from statistics import NormalDist
from typing import Any

import numpy as np
from jaxtyping import Bool

from cfpt.data import Cohorts, Episodes
from cfpt.data.encodings import Rows
from cfpt.data.units import Moments, moments_of
from cfpt.policies.base import Policy
from cfpt.policies.encoded import EncodedPolicy
from cfpt.policies.restricted import unrestricted

_QUANTILES = 0.001, 0.1, 0.9, 0.999


@dataclass(frozen=True)
class Support:
    """Empty where it is not known, as in files of version 1."""

    # For each reading, the lowest and highest value not far outside the logs; None if never seen.
    ranges: tuple[tuple[float, float] | None, ...] = ()
    visits: tuple[int, ...] = ()  # Logged steps from each state, in discrete logs.
    logs: tuple[str, ...] = ()  # Their digests, to notice a policy being scored on its own data.
    seen: tuple[tuple[float, float] | None, ...] = ()  # As `ranges`, before they were extended.
    moments: tuple[Moments | None, ...] = ()  # Of each reading.
    complete: tuple[int, ...] = ()  # The readings that every logged patient had on admission.

    @staticmethod
    def from_json(stored: dict[str, list]) -> "Support":
        """Later versions added every key but `ranges` and `visits`."""
        ranges, seen = (
            tuple(each and tuple(each) for each in own)
            for own in (stored["ranges"], stored.get("seen", ()))
        )
        moments = tuple(each and Moments(*each) for each in stored.get("moments", ()))
        logs, complete = (tuple(stored.get(key, ())) for key in ("logs", "complete"))
        return Support(ranges, tuple(stored["visits"]), logs, seen, moments, complete)


def is_far(value: Any, ends: tuple[float, float] | None) -> Any:
    """For one value or many. A gap is not."""
    return (value < ends[0]) | (value > ends[1]) if ends else np.zeros(np.shape(value), bool)


def lacking(
    policy: Policy, support: Support, known: Rows
) -> dict[str, Bool[np.ndarray, " patients"]]:
    """The patients about whom too little is known, by the reason in words."""
    policy, is_gap = unrestricted(policy), np.isnan(known)
    encoding = policy.space.encoding if isinstance(policy, EncodedPolicy) else None
    used = is_gap[:, encoding.columns] if encoding else is_gap
    found = {"No reading that the policy uses is known.": used.all(axis=1) & (used.shape[1] > 0)}
    for name, patients in policy.hinging(known, support.complete).items():
        found[f"The advice depends on {name}, which is missing."] = patients
    return {reason: patients for reason, patients in found.items() if patients.any()}


def support_of(cohorts: Cohorts) -> Support:
    space, logs = cohorts.space, (cohorts.source, cohorts.target)
    digests = tuple(log_digest(log) for log in logs if isinstance(log, Episodes) and len(log))
    if space.readings is None:
        steps = cohorts.source_counts.pair_counts(space) + cohorts.target.action_counts(space)
        return Support(visits=tuple(steps.sum(axis=1).tolist()), logs=digests)
    raw = [log for log in logs if isinstance(log, Episodes) and log.readings is not None]
    rows = [space.rows_of(log) for log in raw]
    columns = [own[~np.isnan(own)] for own in np.vstack(rows).T]
    admitted = np.vstack([own[log.bounds[:-1]] for own, log in zip(rows, raw, strict=True)])
    complete = tuple(np.flatnonzero(~np.isnan(admitted).any(axis=0)).tolist())
    # The last thousandth is left out, or one mistyped value would excuse the next.
    marks = [[np.quantile(own, _QUANTILES)] if len(own) else [] for own in columns]
    for summary in cohorts.summaries:
        for place, each in enumerate(summary.columns):
            if each.spread and not space.readings[place].levels:
                normal = NormalDist(each.mean, each.spread)
                marks[place].append(np.array(list(map(normal.inv_cdf, _QUANTILES))))
    ranges = tuple(_spanning([_extended(*each) for each in own]) for own in marks)
    seen = tuple(_spanning([(each[0], each[-1]) for each in own]) for own in marks)
    return Support(ranges, (), digests, seen, tuple(map(moments_of, columns)), complete)


def _extended(lowest: float, low: float, high: float, highest: float) -> tuple[float, float]:
    """Each tail, by its own length. Positive values fall by the same factor instead."""
    return lowest**2 / low if lowest > 0 else 2 * lowest - low, 2 * highest - high


def _spanning(ranges: list[tuple[float, float]]) -> tuple[float, float] | None:
    return (float(np.min(ranges)), float(np.max(ranges))) if ranges else None


def log_digest(log: Episodes) -> str:
    """It recognises a log again, whatever its file, order or labels, and keeps none of it."""
    used = np.bincount(log.action) > 0
    by_action = (np.bincount(log.action, weights)[used] for weights in (None, log.reward))
    parts = [np.sort(np.round(part, 6) + 0.0) for part in (log.lengths, log.returns, *by_action)]
    return sha256(np.concatenate(parts).tobytes()).hexdigest()[:16]
