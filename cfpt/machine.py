"""Use this process's share of the cores, and give its freed memory back."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 3  # One for each fold.


def side_by_side(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """A sweep's workers set `CFPT_THREADS` to their share of the cores."""
    cores = int(os.environ.get("CFPT_THREADS") or os.cpu_count() or 1)
    if cores == 1 or len(items) < 2:
        return list(map(function, items))
    pool = ThreadPoolExecutor(_MOST_THREADS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for the rest.


_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed() -> None:
    """glibc keeps what a thread has freed for that thread alone. So without this, the peaks of
    reading, compiling and fitting would add up. Elsewhere it does nothing."""
    if _trim:
        _trim(0)
