"""The methods, by the names that `baseline=` takes."""

from cfpt.errors import InputError
from cfpt.methods.base import Method
from cfpt.methods.cautious import SPIBB, Pessimistic
from cfpt.methods.imitation import BehaviorCloning, Random
from cfpt.methods.latent import Latent
from cfpt.methods.planners import PolicyIteration
from cfpt.methods.transfer import CFPT, ReducedCFPT, RegPI
from cfpt.settings import suggest

METHODS: dict[str, Method] = {
    "scratch": PolicyIteration(data="target"),
    "pooled": PolicyIteration(data="pooled"),
    "blind": PolicyIteration(data="source"),
    "regpi": RegPI(),
    "red_cfpt": ReducedCFPT(),
    "cfpt": CFPT(),
    "random": Random(),
    "bc": BehaviorCloning(),
    "bc_greedy": BehaviorCloning(greedy=True),
    "full_obs": PolicyIteration(data="target", sees_groups=True),
    "pessimistic": Pessimistic(),
    "spibb": SPIBB(),
    "latent": Latent(),
}


def named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"{name} is not a method. {suggest(name, list(METHODS))}")
    return METHODS[name]
