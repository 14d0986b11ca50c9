"""Where a command imports from, and sparing the garbage collector work that finds nothing."""

import gc
import os
import sys
from argparse import ArgumentParser
from collections.abc import Iterator
from contextlib import contextmanager


def import_from_here() -> None:
    """A `_target_` may name a module in the current directory. It hides no installed library,
    but comes before a checkout's own top-level folders."""
    home = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    is_checkout = home in sys.path and os.path.exists(os.path.join(home, "pyproject.toml"))
    place = sys.path.index(home) if is_checkout else len(sys.path)
    if os.getcwd() not in sys.path[: place + 1]:
        sys.path.insert(place, os.getcwd())


@contextmanager
def importing() -> Iterator[None]:
    """Modules are never garbage, yet the collector would search them again and again."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """For planning and drawing, which make many small objects. A fit's garbage is too large."""
    usual = gc.get_threshold()
    gc.set_threshold(100_000, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def add_trust_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="NAMES",
        help="agree to run this code, which a run's folder names",
    )
