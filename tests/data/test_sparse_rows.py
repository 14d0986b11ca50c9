import numpy as np
import pytest
from scipy.sparse import csr_array

from cfpt.data.sampling import SparseRows


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_draws_invert_each_rows_distribution(scale):
    rng = np.random.default_rng(0)
    dense = scale * rng.dirichlet(np.full(30, 0.1), 50) * (rng.random((50, 30)) < 0.7)
    rows = rng.integers(50, size=20_000)
    cumulative = dense.cumsum(axis=1)[rows]
    points = np.random.default_rng(1).random(len(rows)) * cumulative[:, -1]
    drawn = SparseRows(csr_array(dense)).draw(rows, np.random.default_rng(1))
    assert (drawn == (cumulative <= points[:, None]).sum(axis=1)).all()
