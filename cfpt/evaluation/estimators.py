"""Estimators by name: those that are built in, and a user's functions."""

import re
from collections.abc import Callable
from importlib import import_module
from inspect import isfunction
from typing import Annotated, Any

from pydantic import BeforeValidator

from cfpt.errors import InputError

USUAL = ("wis", "pdwis", "wdr", "fqe", "cfpe")
BUILT_IN = (*USUAL, "posterior")  # It takes seconds to compile, and is meant for ranking.


def own_estimator(name: str) -> Callable[..., float]:
    module, _, function = name.rpartition(".")
    try:
        found = getattr(import_module(module), function)
    except Exception as error:  # Importing runs the user's module.
        raise InputError(
            f"The estimator {name} cannot be imported ({error}). Define it at the top level of a "
            "module in the current directory or on PYTHONPATH."
        ) from None
    if isinstance(found, type) or not callable(found):
        raise InputError(f"The estimator {name} must be a function of a policy and cohorts.")
    return found


def _name(given: Any) -> str:
    """A function goes by its name, which other processes and later runs can look up."""
    if isfunction(given):
        name = f"{given.__module__}.{given.__qualname__}"
        if own_estimator(name) is given:
            return name
    if given in BUILT_IN or (isinstance(given, str) and re.fullmatch(r"\w+(\.\w+)+", given)):
        return given
    hint = f" Without rank_by, a sweep is ranked by {given}." * (given in ("true_reward", "value"))
    raise InputError(
        f"{given} is no estimator. Use {', '.join(BUILT_IN)} or module.function.{hint}"
    )


Estimator = Annotated[str, BeforeValidator(_name)]
