"""The largest logs that fit in a few gigabytes."""

from cfpt.errors import InputError

LIMITS = {
    "bytes": 2**30,
    "rows": 5_000_000,
    "events": 25_000_000,
    "cells": 200_000_000,
    "levels": 1_000,
    "state columns": 500,
    "states": 50_000,
    "actions": 100,
    "state-action pairs": 2_000_000,
    "rows times actions": 130_000_000,
    "steps in one episode": 5_000,
}


FEWER_BYTES = "Drop unused columns, or use Parquet."
FEWER_ROWS = "Use fewer episodes."


def check(name: str, what: str, size: int, fix: str) -> None:
    if size > LIMITS[what]:
        raise InputError(f"{name} has {size:,} {what}, and the limit is {LIMITS[what]:,}. {fix}")


def check_shape(name: str, rows: int, columns: int, counted: str = "rows") -> None:
    """`counted` is "events" for a table of them, which may be longer."""
    check(name, counted, rows, FEWER_ROWS)
    check(name, "cells", rows * columns, "Drop unused columns.")
