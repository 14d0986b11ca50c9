"""Keep JAX's compiled code on disk, and replace an entry that is damaged."""

import gc
import os
import platform
import re
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import psutil
from jax._src.compilation_cache import decompress_executable

from cfpt.machine import release_freed

_MOST_GROWTH = 200 * 2**20  # Bytes.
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


class LoadedCode:
    """Each size of log has its own programs, so a run over many environments would fill the memory.

    They are dropped between environments, once memory has grown. Any that is needed again comes
    from the disk.
    """

    def __init__(self) -> None:
        self.start_over()

    def start_over(self) -> None:
        self._env: object = None
        self._lean = 0

    def move_to(self, env: object) -> None:
        if env == self._env:
            return
        self._env, self._lean = env, self._lean or _resident()
        if _resident() > self._lean + _MOST_GROWTH:
            jax.clear_caches()
            gc.collect()
            release_freed()
            self._lean = _resident()


def _resident() -> int:
    return psutil.Process().memory_info().rss


def _repair_or_show(cache: Path, show: Any, message: Any, *details: Any, **more: Any) -> None:
    """JAX warns, compiles again, and then keeps the damaged file because it exists."""
    if not (unreadable := re.match(_UNREADABLE, str(message))):
        return show(message, *details, **more)
    for entry in cache.glob(f"{unreadable[1]}-*-cache"):
        try:
            decompress_executable(entry.read_bytes())
        except Exception:  # Which error depends on the compression library.
            entry.unlink(missing_ok=True)
