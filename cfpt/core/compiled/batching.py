"""Run one jitted function over many seeds and settings, vmapped where that is faster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial, wraps
from operator import itemgetter
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from filelock import FileLock

from cfpt.core.compiled.padding import padded
from cfpt.core.options import WIDTH
from cfpt.machine import release_freed

P = ParamSpec("P")
R = TypeVar("R")

_LARGE_BYTES = 8 * 2**20
_LARGE_AT_ONCE = 2  # A large log's fit and its folds' fits then run side by side.
_CPU_OPTIONS = {
    # XLA would split a small read of a large table across threads, at four times the cost.
    # Cores are put to use by running chunks side by side instead.
    # The second pass would drop the barriers of `once` before they have had their effect.
    # A GPU cannot compile a barrier, so there that pass must run.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_prefer_vector_width": 512,
}
_LONGEST_WAIT = 10  # Seconds.
_begun: set["Program"] = set()
_vmap: int | None = None  # Not a context variable, since a fit's own threads must see it.


def double_precision(function: Callable[P, R]) -> Callable[P, R]:
    """Run with 64-bit types, and leave JAX's global flags. Rounding would otherwise decide ties."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def run_batched(
    function: Callable[..., R], data: Sequence[Any], settings: Sequence[Any], **static: Any
) -> list[R]:
    """`function(data[i], settings[i], **static)` for each i, as NumPy arrays.

    Arrays in `data` are padded, and so are the results. Members that are the same object are
    shared, not copied. `settings` are traced, so their values never cause a compilation.
    Members run in turn, or `vmap_width()` at a time, with equal results.
    """
    if not data:
        return []
    distinct = {id(item): item for item in data}
    members = dict(zip(distinct, padded(list(distinct.values())), strict=True))
    compiled = _compiled(function, tuple(static.items()))
    # A small batch is filled up to `WIDTH`, which saves a compilation, but no further.
    if (width := min(vmap_width(), max(len(data), WIDTH))) > 1 and len(data) > 1:
        jobs = [
            (members[id(item)], np.array(setting, float))
            for item, setting in zip(data, settings, strict=True)
        ]
        return _vmapped(_compiled(function, tuple(static.items()), vmapped=True), jobs, width)

    @double_precision
    def run(item: Any, setting: Any) -> R:
        output = compiled(members[id(item)], np.array(setting, float))
        return jax.tree.map(np.asarray, output)

    size = sum(leaf.nbytes for leaf in jax.tree.leaves(members[id(data[0])]))
    if size <= _LARGE_BYTES:
        return list(map(run, data, settings))
    with ThreadPoolExecutor(_LARGE_AT_ONCE) as threads:
        outputs = list(threads.map(run, data, settings))
    members.clear()
    release_freed()
    return outputs


def vmap_width() -> int:
    """A vmapped loop waits for its slowest member, so on a CPU it gains nothing."""
    return _vmap or (1 if jax.default_backend() == "cpu" else WIDTH)


@contextmanager
def vmapping(width: int | None) -> Iterator[None]:
    """Within it, batches are vmapped at this width. None chooses by the device."""
    global _vmap
    before, _vmap = _vmap, width
    try:
        yield
    finally:
        _vmap = before


@double_precision
def _vmapped(compiled: Callable[..., R], jobs: Sequence[Any], width: int) -> list[R]:
    results = []
    for first in range(0, len(jobs), width):
        # The last batch repeats its last member, to keep the compiled shape.
        batch = [jobs[min(first + place, len(jobs) - 1)] for place in range(width)]
        output = jax.device_get(compiled(*jax.tree.map(lambda *leaves: np.stack(leaves), *batch)))
        results += [jax.tree.map(itemgetter(place), output) for place in range(width)]
    return results[: len(jobs)]


@dataclass(frozen=True, eq=False)
class Program:
    """`jax.jit`, with the compiler options of the back end that it runs on."""

    function: Callable
    options: dict[str, Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with _first_turn(self, arguments):
            return _jitted(self, jax.default_backend())(*arguments, **keywords)


def jit(function: Callable, **options: Any) -> Program:
    return Program(function, options)


@cache
def _jitted(program: Program, backend: str) -> Any:
    tuned = _CPU_OPTIONS if backend == "cpu" else None
    return jax.jit(program.function, compiler_options=tuned, **program.options)


@contextmanager
def _first_turn(program: Program, arguments: tuple) -> Iterator[None]:
    """Workers that start together would each compile it. So one does, and the rest load that."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    with ExitStack() as held:
        if program not in _begun and folder and os.path.isdir(folder):
            _begun.add(program)
            name = getattr(program.function, "func", program.function).__name__
            name += f"-{sum(getattr(leaf, 'size', 0) for leaf in jax.tree.leaves(arguments))}"
            with suppress(OSError, NotImplementedError):  # A time-out, or a disk without locks.
                held.enter_context(FileLock(f"{folder}/.{name}.lock", _LONGEST_WAIT))
            held.callback(release_freed)  # The compiler's memory.
        yield


def once(array: jax.Array) -> jax.Array:
    """Under `jit`, computed once and stored. XLA would repeat the arithmetic for every use."""
    return jax.lax.optimization_barrier(array)


@cache
def _compiled(
    function: Callable, static: tuple[tuple[str, Any], ...], vmapped: bool = False
) -> Callable:
    one = partial(function, **dict(static))
    return jit(jax.vmap(one) if vmapped else one)
