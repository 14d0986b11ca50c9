import jax
import numpy as np
import pytest
from scipy import stats

from cfpt.core.compiled import lookup, noise
from cfpt.core.compiled.padding import bucket


@pytest.mark.parametrize("size", [0, 1, 50_000])
def test_every_key_is_found_and_no_other(size):
    keys = np.arange(size, dtype=np.uint64) << 24
    table, others = lookup.build(keys), np.append(keys + 5, np.append(keys, np.uint64(7)) + 2**63)
    with jax.enable_x64(True):
        position = lookup.find(table, jax.numpy.asarray(np.append(keys, others)))
    assert np.asarray(position).tolist() == list(range(size)) + [size] * len(others)


def test_noise_from_structured_counters_is_uniform_and_uncorrelated():
    with jax.enable_x64(True):
        counters = jax.numpy.arange(100_000, dtype="uint64") << 36
        bits, following = (noise.bits(np.uint64(3), counters + offset) for offset in (0, 1 << 12))
        draws = np.array([noise.uniform(bits), noise.exponential(bits), noise.uniform(following)])
    assert stats.kstest(draws[0], "uniform").pvalue > 1e-3
    assert stats.kstest(draws[1], "expon").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws) - np.eye(3)).max() < 0.015


def test_buckets():
    assert [bucket(n) for n in (0, 64, 65, 303, 513, 769, 2000, 2049)] == [
        64,
        64,
        128,
        320,
        768,
        1024,
        2048,
        3072,
    ]
