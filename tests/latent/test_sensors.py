"""The Gaussian density of readings, with and without gaps."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from cfpt.latent.policies.sensors import gaussian_log_density

RNG = np.random.default_rng(0)
MEAN, ROOT = RNG.normal(size=(2, 3)), RNG.normal(size=(2, 3, 3))
COVARIANCE = ROOT @ ROOT.swapaxes(1, 2) + np.eye(3)


@pytest.mark.parametrize("seen", [3, 2, 1])
def test_it_is_exact_when_only_the_last_columns_are_missing(seen):
    points = np.random.default_rng(1).normal(size=(300, 3))
    expected = [
        multivariate_normal(mean[:seen], covariance[:seen, :seen]).logpdf(points[:, :seen])
        for mean, covariance in zip(MEAN, COVARIANCE, strict=True)
    ]
    points[:, seen:] = np.nan
    ours = gaussian_log_density(points, MEAN, COVARIANCE)
    np.testing.assert_allclose(ours.T, expected, rtol=1e-4)


def test_with_any_gap_it_is_still_a_density():
    grid = np.stack(np.meshgrid(*[np.arange(-20, 20, 0.2)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(gaussian_log_density(np.insert(grid, 1, np.nan, axis=1), MEAN, COVARIANCE))
    np.testing.assert_allclose(density.sum(axis=0) * 0.2**2, 1, atol=1e-3)
    assert not gaussian_log_density(np.full((1, 3), np.nan), MEAN, COVARIANCE).any()
