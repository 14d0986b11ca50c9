"""What a learner sees: a vocabulary of states and actions, and two hospitals' logs."""

from cfpt.data.cohorts import SOURCE, TARGET, Cohorts
from cfpt.data.counts import Counts
from cfpt.data.episodes import UNKNOWN, Episodes, episodes_from_steps
from cfpt.data.follow_up import FollowUp
from cfpt.data.spaces import Dose, Features, Reading, Space

__all__ = [
    "SOURCE",
    "TARGET",
    "UNKNOWN",
    "Cohorts",
    "Counts",
    "Dose",
    "Episodes",
    "Features",
    "FollowUp",
    "Reading",
    "Space",
    "episodes_from_steps",
]
