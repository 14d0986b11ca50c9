"""The largest logs that fit in a few gigabytes."""

from cfpt.errors import InputError

LIMITS = {
    "bytes": 2**30,
    "rows": 5_000_000,
    "states": 50_000,
    "actions": 100,
    "state-action pairs": 2_000_000,
    "rows times actions": 130_000_000,
    "steps in one episode": 5_000,
}


def check(name: str, what: str, size: int, fix: str) -> None:
    if size > LIMITS[what]:
        raise InputError(f"{name} has {size:,} {what}, and the limit is {LIMITS[what]:,}. {fix}")
