"""The two kinds of claim made of a log: an estimate with its interval, and a check's result."""

from typing import Annotated, NamedTuple

from pydantic import BeforeValidator

# A stored record holds null for a number that is not finite.
Number = Annotated[float, BeforeValidator(lambda given: float("nan") if given is None else given)]


class Interval(NamedTuple):
    mean: Number
    low: Number
    high: Number


class Check(NamedTuple):
    name: str
    passed: bool
    finding: str
    advice: str = ""
