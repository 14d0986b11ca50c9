"""Keep JAX's compiled code on disk, and replace an entry that is damaged."""

import os
import platform
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax._src.compilation_cache import decompress_executable

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"
_UNWRITABLE = "Error writing persistent compilation cache"


def keep_compiled_code(output_dir: str) -> None:
    """Compiled code suits one kind of processor, so each machine has its own cache."""
    default = Path(output_dir).absolute() / ".compiled" / platform.node()
    cache = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or default)
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    warnings.filterwarnings("ignore", _UNWRITABLE)
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = partial(_repair_or_show, cache, warnings.showwarning)


def _repair_or_show(cache: Path, show: Any, message: Any, *details: Any, **more: Any) -> None:
    """JAX warns, compiles again, and then keeps the damaged file because it exists."""
    if not (unreadable := re.match(_UNREADABLE, str(message))):
        return show(message, *details, **more)
    for entry in cache.glob(f"{unreadable[1]}-*-cache"):
        try:
            decompress_executable(entry.read_bytes())
        except Exception:  # Which error depends on the compression library.
            entry.unlink(missing_ok=True)
