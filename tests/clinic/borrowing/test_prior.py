"""The random-effects arithmetic, against statsmodels, scipy and brute force."""

import numpy as np
import pytest
from scipy.stats import halfnorm, multivariate_normal, norm
from statsmodels.stats.meta_analysis import combine_effects

from cfpt.clinic.borrowing.prior import Likelihood, Mixture, robust_prior

ONE = np.zeros(1, int)


def estimates(means, errors):
    means, precisions = np.array(means, float), 1 / np.broadcast_to(errors, np.shape(means)) ** 2
    return Likelihood(precisions[:, None, None], (precisions * means)[:, None], 0 * means)


def test_the_mean_over_sites_matches_statsmodels():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.05, 0.3, 12)
    means = rng.normal(0.3, np.hypot(errors, 0.25))
    theirs = combine_effects(means, errors**2, method_re="pm")
    sites = estimates(means, errors).blurred(np.array([theirs.tau2]))
    mean, covariance, _ = sites.total(np.arange(12)).about_zero(np.array([1e8]))
    assert theirs.tau2 > 0
    assert mean[0] == pytest.approx(theirs.mean_effect_re)
    assert covariance[0, 0] == pytest.approx(theirs.var_eff_w_re)


def test_marginal_likelihoods_match_scipy():
    rng = np.random.default_rng(1)
    design, outcome = rng.normal(size=(2, 3)), rng.normal(size=2)  # Too few rows to fit.
    between, mean, root = rng.random(3), rng.normal(size=3), rng.normal(size=(3, 3))
    constant = norm.logpdf(outcome).sum()
    site = Likelihood(design.T @ design, design.T @ outcome, constant).blurred(between)
    spread = design @ (root @ root.T + np.diag(between)) @ design.T + np.eye(2)
    after, _, fit = site.updating(mean, root @ root.T)
    assert fit == pytest.approx(multivariate_normal.logpdf(outcome, design @ mean, spread))
    step = root @ root.T @ design.T @ np.linalg.solve(spread, outcome - design @ mean)
    assert after == pytest.approx(mean + step)


def test_the_prediction_for_a_new_site_matches_a_fine_grid():
    means, error = np.array([0.2, 0.55, 0.35, 0.1, 0.45, 0.3]), 0.08
    mu, tau = np.meshgrid(np.linspace(-1, 2, 601), np.linspace(1e-3, 1.5, 600))
    weight = halfnorm.pdf(tau, scale=0.25) * norm.pdf(mu, 0, 0.5)
    weight *= norm.pdf(means[:, None, None], mu, np.hypot(tau, error)).prod(axis=0)
    weight /= weight.sum()
    ours = robust_prior(estimates(means, error), ONE, 0.25).mixture.unless_shown_unlike()
    for chance in (0.025, 0.5, 0.975):
        below = (weight * norm.cdf(ours.quantile(np.ones(1), chance), mu, tau)).sum()
        assert below == pytest.approx(chance, abs=0.008 + 0.03 * (chance == 0.5))


def test_a_mixture_is_updated_by_bayes_rule():
    prior = Mixture(
        np.array([0.9, 0.1]), np.array([[0.5], [0]]), np.array([[[0.01]], [[1]]]), np.array([0, -1])
    )
    x = np.linspace(-6, 6, 20_001)
    density = (0.9 * norm.pdf(x, 0.5, 0.1) + 0.1 * norm.pdf(x)) * norm.pdf(-0.1, x, 0.2)
    density /= density.sum()
    posterior = prior.given(estimates([-0.1], 0.2).at(0))
    assert posterior.mean[0] == pytest.approx(density @ x)
    assert posterior.variance(np.ones(1)) == pytest.approx(density @ x**2 - (density @ x) ** 2)


def test_sites_form_groups_only_if_they_clearly_do():
    rng = np.random.default_rng(2)
    signs = np.tile([1, -1, -1], 5)
    split = robust_prior(estimates(rng.normal(0.6 * signs, 0.05), 0.05), ONE, 0.25)
    assert sorted(map(list, split.groups)) == [list(np.flatnonzero(signs == s)) for s in (1, -1)]
    assert split.mixture.given(estimates([0.5], 0.2).at(0)).mean[0] == pytest.approx(0.6, abs=0.05)
    assert len(robust_prior(estimates(rng.normal(0.3, 0.2, 15), 0.05), ONE, 0.25).groups) == 1
