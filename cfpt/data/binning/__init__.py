"""Discrete states for raw readings, so that tabular methods run on them.

Cuts and k-means clusters compete on how well their cells predict, in held-out episodes, what was
done and what came of it. A user's own cuts are always kept, and rule out clusters.
"""

from dataclasses import replace

from cfpt.data import Cohorts, Episodes, Space
from cfpt.data.binning.clusters import learn_clusters
from cfpt.data.binning.cuts import learn_cuts
from cfpt.data.binning.restating import encoded_log, encoded_space
from cfpt.data.binning.sample import sample_of

# Our choice, in nats. Cuts were searched for on the events that score them, and clusters were not.
_CUT_PRICE = 30
_CHANCE_GAIN = 3  # The best of a dozen useless clusterings gains about log 12 nats.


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
    sample, readings = sample_of(cohorts), cohorts.space.readings or ()
    cuts, relevant = learn_cuts(sample, readings)
    clusters = None
    if all(reading.cuts is None for reading in readings):
        gain = sample.decisions.gain(cuts) - _CUT_PRICE * sum(map(len, cuts.cuts))
        by_chance = _CHANCE_GAIN * sample.redundancy
        clusters = learn_clusters(sample.decisions, relevant, max(gain, by_chance))
    return _applied(cohorts, encoded_space(cohorts.space, clusters or cuts))


def _applied(cohorts: Cohorts, space: Space) -> Cohorts:
    source, target = cohorts.source, encoded_log(cohorts.target, cohorts.space, space)
    if isinstance(source, Episodes):
        source = encoded_log(source, cohorts.space, space)
    return replace(cohorts, space=space, source=source, target=target)
