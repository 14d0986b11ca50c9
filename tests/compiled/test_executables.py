import shutil

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from cfpt.compiled.executables import kept, kept_in


@pytest.fixture
def jax_cache(tmp_path):
    """An empty one, which takes every program."""
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"

    def configure(*values):
        for name, value in zip(names, values, strict=True):
            jax.config.update(name, value)
        reset_cache()

    before = [getattr(jax.config, name) for name in names]
    configure(str(tmp_path / "jax"), 0)
    yield tmp_path / "jax"
    configure(*before)


def test_a_kept_function_is_traced_only_for_what_is_new_or_damaged(tmp_path, jax_cache):
    traced, folder = [], tmp_path / "kept"

    def in_a_new_process(x, power):
        def raised(x, power):
            traced.append((len(x), power))
            return x**power + 1

        with kept_in(folder):
            function = kept(jax.jit(raised, static_argnames="power"), "raised", ["power"])
            return function(np.array(x, np.float32), power).tolist()

    assert in_a_new_process([1, 2], 2) == [2, 5]
    (file,) = folder.iterdir()
    assert in_a_new_process([3, 4], 2) == [10, 17]
    assert traced == [(2, 2)]
    assert in_a_new_process([3, 4], 3) == [28, 65]
    assert in_a_new_process([3], 2) == [10]

    damaged = file.read_bytes()[:-1] + b"?"
    file.write_bytes(damaged)
    assert in_a_new_process([3, 4], 2) == [10, 17]
    assert file.read_bytes() == damaged  # What came from JAX's cache is not saved.
    shutil.rmtree(jax_cache)
    jax_cache.mkdir()
    for _ in range(2):
        assert in_a_new_process([3, 4], 2) == [10, 17]
    assert traced == [(2, 2), (2, 3), (1, 2), (2, 2), (2, 2)]
