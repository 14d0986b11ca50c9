"""Cohorts in, policy out."""

from cfpt.methods.cautious import SPIBB, Pessimistic
from cfpt.methods.constant import Constant
from cfpt.methods.imitation import BehaviorCloning, Random
from cfpt.methods.latent import Latent
from cfpt.methods.planners import PolicyIteration
from cfpt.methods.registry import METHODS, named
from cfpt.methods.regression import Regression
from cfpt.methods.rule import Rule
from cfpt.methods.saved import Saved
from cfpt.methods.select import Select
from cfpt.methods.transfer import CFPT, ReducedCFPT, RegPI

METHODS["select"] = Select()  # It chooses among the others, so it comes after them.

__all__ = [
    "CFPT",
    "METHODS",
    "SPIBB",
    "BehaviorCloning",
    "Constant",
    "Latent",
    "Pessimistic",
    "PolicyIteration",
    "Random",
    "ReducedCFPT",
    "RegPI",
    "Regression",
    "Rule",
    "Saved",
    "Select",
    "named",
]
