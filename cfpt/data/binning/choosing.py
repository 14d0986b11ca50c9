"""Choose how raw readings become discrete states.

Cuts and k-means clusters compete on how well their cells predict, in held-out episodes, what was
done and what came of it. A user's own cuts are always kept, and rule out clusters.
"""

from cfpt.data import Cohorts, Space
from cfpt.data.binning.clusters import learn_clusters
from cfpt.data.binning.cuts import learn_cuts
from cfpt.data.binning.restating import encoded_space
from cfpt.data.binning.sample import sample_of

# Our choice, in nats. Cuts were searched for on the events that score them, and clusters were not.
_CUT_PRICE = 30
_CHANCE_GAIN = 3  # The best of a dozen useless clusterings gains about log 12 nats.


def learned_space(cohorts: Cohorts) -> Space:
    sample, readings = sample_of(cohorts), cohorts.space.readings or ()
    cuts, relevant = learn_cuts(sample, readings)
    clusters = None
    if all(reading.cuts is None for reading in readings):
        gain = sample.decisions.gain(cuts) - _CUT_PRICE * sum(map(len, cuts.cuts))
        by_chance = _CHANCE_GAIN * sample.redundancy
        clusters = learn_clusters(sample.decisions, relevant, max(gain, by_chance))
    return encoded_space(cohorts.space, clusters or cuts)
