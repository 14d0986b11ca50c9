"""Cohorts in, policy out. Each method loads when it is first asked for."""

from typing import Any

from cfpt.methods.registry import NAMES, named
from cfpt.names import METHOD_CLASSES, find

__all__ = [*METHOD_CLASSES, "METHODS", "named"]


def __getattr__(name: str) -> Any:
    if name == "METHODS":
        return {each: named(each) for each in NAMES}
    if name not in METHOD_CLASSES:
        raise AttributeError(f"module 'cfpt.methods' has no attribute {name!r}")
    return find(name)


def __dir__() -> list[str]:
    return __all__
