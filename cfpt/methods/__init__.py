"""Cohorts in, policy out."""

from importlib import import_module
from typing import Any

from cfpt.clinic.learners.constant import Constant
from cfpt.clinic.learners.regression import Regression
from cfpt.clinic.learners.rule import Rule
from cfpt.clinic.learners.saved import Saved
from cfpt.latent.method import Latent
from cfpt.methods import registry
from cfpt.methods.adaptive import Adaptive
from cfpt.methods.cautious import BCQ, CQL, SPIBB, Pessimistic
from cfpt.methods.imitation import BehaviorCloning, Random
from cfpt.methods.off_dynamics import DARA, Filtered, Weighted
from cfpt.methods.paper import CFPT, ReducedCFPT, RegPI
from cfpt.methods.planners import PolicyIteration

registry.METHODS |= {
    "scratch": PolicyIteration(data="target"),
    "pooled": PolicyIteration(data="pooled"),
    "blind": PolicyIteration(data="source"),
    "regpi": RegPI(),
    "red_cfpt": ReducedCFPT(),
    "cfpt": CFPT(),
    "adaptive": Adaptive(),
    "random": Random(),
    "bc": BehaviorCloning(),
    "bc_greedy": BehaviorCloning(greedy=True),
    "full_obs": PolicyIteration(data="target", sees_groups=True),
    "pessimistic": Pessimistic(),
    "spibb": SPIBB(),
    "bcq": BCQ(),
    "cql": CQL(),
    "weighted": Weighted(),
    "dara": DARA(),
    "filtered": Filtered(),
    "latent": Latent(),
    "constant": Constant(),
    "rule": Rule(),
    "regression": Regression(),
}

__all__ = [
    "BCQ",
    "CFPT",
    "CQL",
    "DARA",
    "METHODS",
    "SPIBB",
    "Adaptive",
    "BehaviorCloning",
    "Constant",
    "Filtered",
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
    "Weighted",
    "named",
]


def __getattr__(name: str) -> Any:
    """`select` stands above this package, and adds itself to the names when they are asked for."""
    if name not in ("METHODS", "Select", "named"):
        raise AttributeError(f"module 'cfpt.methods' has no attribute {name!r}")
    return getattr(import_module("cfpt.selection"), name)


def __dir__() -> list[str]:
    return __all__
