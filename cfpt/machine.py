"""Use this process's share of the cores, and give its freed memory back."""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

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


@contextmanager
def rounding_alike() -> Iterator[None]:
    """BLAS rounds differently on each number of threads, which can change a close verdict. With
    one, a fit gives the same answer alone as in a sweep, on any number of cores."""
    with _blas().limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's, which are both loaded by the time of the first fit."""
    return ThreadpoolController().select(user_api="blas")


_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed() -> None:
    """glibc keeps what a thread has freed for that thread alone. So without this, the peaks of
    reading, compiling and fitting would add up. Elsewhere it does nothing."""
    if _trim:
        _trim(0)
