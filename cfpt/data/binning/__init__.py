"""Discrete states for raw readings, so that tabular methods run on them."""

from dataclasses import replace

from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.binning.restating import encoded_log


def encoded(cohorts: Cohorts) -> Cohorts:
    """The cohorts over states learned from them alone. Their episodes keep their readings."""
    if cohorts.space.readings is None or cohorts.space.encoding is not None:
        return cohorts
    return cohorts.derive(_learned)


def encoded_like(cohorts: Cohorts, space: Space) -> Cohorts:
    """Other episodes of the same hospitals, over the states of a space that `encoded` gave."""
    if space.encoding is None or cohorts.space is space:
        return cohorts
    return cohorts.derive(_applied, space)


def _learned(cohorts: Cohorts) -> Cohorts:
    from cfpt.data.binning.choosing import learned_space  # Discrete logs never need it.

    return _applied(cohorts, learned_space(cohorts))


def _applied(cohorts: Cohorts, space: Space) -> Cohorts:
    source, target = cohorts.source, encoded_log(cohorts.target, cohorts.space, space)
    if isinstance(source, Episodes):
        source = encoded_log(source, cohorts.space, space)
    return replace(cohorts, space=space, source=source, target=target)
