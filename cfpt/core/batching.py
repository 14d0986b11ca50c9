"""Run one jitted function over many seeds and settings, a few vmapped members at a time."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np

from cfpt.core.options import WIDTH
from cfpt.core.padding import stack
from cfpt.core.precision import double_precision

R = TypeVar("R")

_LARGE_BYTES = 8 * 2**20  # Data this large fills the vector units by itself.
_LARGE_AT_ONCE = 2  # A large log's fit and its folds' fits then run side by side.
_COMPILER_OPTIONS = {
    # XLA would split a small read of a large table across threads, at four times the cost.
    # Cores are put to use by running chunks side by side instead.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}


def run_batched(
    function: Callable[..., R], data: Sequence[Any], settings: Sequence[Any], **static: Any
) -> list[R]:
    """`function(data[i], settings[i], **static)` for each i, as NumPy arrays.

    Arrays in `data` are padded, and so are the results. Members that are the same object are
    shared, not copied. `settings` are traced, so their values never cause a compilation.
    """
    if not data:
        return []
    distinct = {id(item): item for item in data}
    position = dict(zip(distinct, range(len(distinct)), strict=True))
    stacked = stack(list(distinct.values()))
    large = sum(leaf[0].nbytes for leaf in jax.tree.leaves(stacked)) > _LARGE_BYTES
    width = 1 if large or len(data) == 1 else WIDTH
    shared = width == 1 or len(distinct) == 1
    compiled = _compiled(function, shared, tuple(static.items()))

    @double_precision
    def run(first: int) -> list[R]:
        # The last batch repeats its last member, to keep the compiled shape.
        members = np.minimum(np.arange(first, first + width), len(data) - 1)
        rows = [position[id(data[member])] for member in members]
        batch = _take(stacked, rows[0] if shared else np.array(rows))
        output = jax.device_get(compiled(batch, np.array([settings[i] for i in members], float)))
        return [_take(output, i) for i in range(min(width, len(data) - first))]

    with ThreadPoolExecutor(_LARGE_AT_ONCE) as threads:
        batches = (threads.map if large else map)(run, range(0, len(data), width))
        return [result for batch in batches for result in batch]


def jit(function: Callable, **options: Any) -> Callable:
    return jax.jit(function, compiler_options=_COMPILER_OPTIONS, **options)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


@cache
def _compiled(function: Callable, shared: bool, static: tuple[tuple[str, Any], ...]) -> Callable:
    return jit(jax.vmap(partial(function, **dict(static)), (None if shared else 0, 0)))
