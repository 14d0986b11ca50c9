"""Give freed memory back to the system."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed() -> None:
    """glibc keeps what a thread has freed for that thread alone. So without this, the peaks of
    reading, compiling and fitting would add up. Elsewhere it does nothing."""
    if _trim:
        _trim(0)
