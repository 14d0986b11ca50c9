"""Compiled functions that a later process can load without tracing them again.

JAX's own cache is keyed by the traced program, and tracing takes longer than a fit does.
Here the key is the function's name and its arguments' shapes, and the folder names the code.
"""

import hashlib
import inspect
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from cfpt.memory import release_freed
from cfpt.storage.files import write_atomically

_AFRESH = "/jax/compilation_cache/cache_misses"
_folder: Path | None = None
_thread = threading.local()
jax.monitoring.register_event_listener(lambda event, **_: setattr(_thread, event, True))


@contextmanager
def kept_in(folder: Path | None) -> Iterator[None]:
    """The folder must be for one version of cfpt's code, its libraries and the machine."""
    global _folder
    before, _folder = _folder, folder
    try:
        yield
    finally:
        _folder = before


def kept(jitted: Any, name: str, static_argnames: Sequence[str]) -> Callable:
    """`jitted`, which `name` must tell from every other function. Call it outside any `jit`."""
    signature = inspect.signature(jitted)
    loaded: dict[tuple, Callable] = {}
    locks: dict[tuple, threading.Lock] = {}  # So that two threads do not both compile.

    def call(*arguments: Any, **keywords: Any) -> Any:
        if (folder := _folder) is None:
            return jitted(*arguments, **keywords)
        traced = signature.bind(*arguments, **keywords).arguments
        static = {key: traced.pop(key) for key in static_argnames}
        leaves, tree = jax.tree.flatten(traced)
        key = tree, *map(jax.typeof, leaves), *static.items(), jax.enable_x64.value
        with locks.setdefault(key, threading.Lock()):
            if key not in loaded:
                file = folder / hashlib.sha256(repr((name, key)).encode()).hexdigest()[:32]
                loaded[key] = _load(file) or _compile(file, jitted.lower(**traced, **static))
        return loaded[key](**traced)

    return call


def _load(file: Path) -> Callable | None:
    with suppress(Exception):  # Whatever is wrong with the file, compiling replaces it.
        content = file.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return deserialize_and_load(*pickle.loads(content[32:]))
    return None


def _compile(file: Path, lowered: Any) -> Callable:
    """Only what was compiled afresh is saved: one from JAX's cache would lose its kernels."""
    setattr(_thread, _AFRESH, False)
    compiled = lowered.compile()
    if getattr(_thread, _AFRESH):
        with suppress(OSError, ValueError, NotImplementedError):  # JAX cannot save every kind.
            content = pickle.dumps(serialize(compiled))
            write_atomically(file, hashlib.sha256(content).digest() + content)
    release_freed()
    return compiled
