"""The methods, by the names that `baseline=` takes."""

from cfpt.errors import InputError
from cfpt.methods.base import Method
from cfpt.methods.cautious import SPIBB, Pessimistic
from cfpt.methods.constant import Constant
from cfpt.methods.imitation import BehaviorCloning, Random
from cfpt.methods.latent import Latent
from cfpt.methods.planners import PolicyIteration
from cfpt.methods.regression import Regression
from cfpt.methods.rule import Rule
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
    "constant": Constant(),
    "rule": Rule(),
    "regression": Regression(),
}


def named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"{name} is not a method. {suggest(name, list(METHODS))}")
    return METHODS[name]


def name_of(method: Method) -> str:
    """Whatever its settings, unless they are what sets two names apart."""
    same = [name for name, known in METHODS.items() if type(known) is type(method)]
    exact = [name for name in same if METHODS[name] == method]
    return [*exact, *same, type(method).__name__.lower()][0]
