"""The methods, by the names that `baseline=` takes."""

from functools import cache
from typing import Any

from cfpt.errors import InputError
from cfpt.methods.base import Method
from cfpt.names import find
from cfpt.settings import suggest

# Each name's class, and the settings that set it apart.
NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    "scratch": ("PolicyIteration", {"data": "target"}),
    "pooled": ("PolicyIteration", {"data": "pooled"}),
    "blind": ("PolicyIteration", {"data": "source"}),
    "regpi": ("RegPI", {}),
    "red_cfpt": ("ReducedCFPT", {}),
    "cfpt": ("CFPT", {}),
    "adaptive": ("Adaptive", {}),
    "random": ("Random", {}),
    "bc": ("BehaviorCloning", {}),
    "bc_greedy": ("BehaviorCloning", {"greedy": True}),
    "full_obs": ("PolicyIteration", {"data": "target", "sees_groups": True}),
    "pessimistic": ("Pessimistic", {}),
    "spibb": ("SPIBB", {}),
    "bcq": ("BCQ", {}),
    "cql": ("CQL", {}),
    "weighted": ("Weighted", {}),
    "dara": ("DARA", {}),
    "filtered": ("Filtered", {}),
    "latent": ("Latent", {}),
    "constant": ("Constant", {}),
    "rule": ("Rule", {}),
    "regression": ("Regression", {}),
    "select": ("Select", {}),
}


@cache
def named(name: str) -> Method:
    """The method that ``baseline=NAME`` gives, with its default settings.

    Args:
        name: A key of ``METHODS``, such as ``"cfpt"``.
    """
    if name not in NAMES:
        raise InputError(f"{name} is not a method. {suggest(name, list(NAMES))}")
    kind, settings = NAMES[name]
    return find(kind)(**settings)


def name_of(method: Method) -> str:
    """Whatever its settings, unless they are what sets two names apart."""
    own = type(method)
    same = [name for name, (kind, _) in NAMES.items() if kind == own.__name__ and find(kind) is own]
    exact = [name for name in same if named(name) == method]
    return [*exact, *same, own.__name__.lower()][0]
