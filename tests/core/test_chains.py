"""The sparse linear solver against a dense one."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cfpt.core.chains import RewardProcess, chain_values

N = 200
solve = jax.jit(chain_values)


def solved(successor, weight, reward, tolerance=1e-10):
    nodes = np.arange(len(reward))
    with jax.enable_x64(True):
        chain = RewardProcess(*map(jax.numpy.asarray, (reward, nodes, successor, weight)))
        values, converged = solve(chain, np.zeros(len(nodes)), tolerance)
    return np.asarray(values), bool(converged)


@pytest.mark.parametrize("shape", ["random", "ring", "pairs", "no links"])
def test_values_equal_a_dense_solution(shape):
    # BiCGSTAB breaks down on a ring with one reward, and is exact after half a step with no links.
    rng, nodes = np.random.default_rng(0), np.arange(N)
    successor = {"ring": (nodes + 1) % N, "pairs": nodes ^ 1}.get(shape, rng.integers(N, size=N))
    weight = np.full(N, 0.0 if shape == "no links" else 0.99)
    reward = np.eye(N)[0] if shape == "ring" else rng.normal(size=N)
    values, converged = solved(successor, weight, reward)
    exact = np.linalg.solve(np.eye(N) - weight[:, None] * np.eye(N)[successor], reward)
    assert converged
    np.testing.assert_allclose(values, exact, atol=1e-8)


def test_a_chain_that_mixes_too_slowly_is_reported():
    _, converged = solved((np.arange(N) + 1) % N, np.full(N, 1 - 1e-9), np.eye(N)[0])
    assert not converged


def test_a_large_chain_against_a_sparse_solver():
    size, rng = 5000, np.random.default_rng(0)
    successor, reward = rng.integers(size, size=size), rng.normal(size=size)
    values, converged = solved(successor, np.full(size, 0.99), reward)
    identity = sparse.eye_array(size, format="csr")
    assert converged
    np.testing.assert_allclose(values, spsolve(identity - 0.99 * identity[successor], reward), 1e-6)
