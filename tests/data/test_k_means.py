import numpy as np
from scipy.stats import norm
from sklearn.cluster import KMeans

from cfpt.data.binning.clusters import normal_scores
from cfpt.data.binning.k_means import k_means, spread_centres


def test_k_means_agrees_with_scikit_learn():
    points = np.random.default_rng(0).normal(size=(4000, 3))
    theirs = KMeans(20, n_init=1, max_iter=30, tol=0, random_state=0).fit(points)
    centres, nearest = k_means(points, spread_centres(points, 20, np.random.RandomState(0)), 30)
    np.testing.assert_allclose(centres, theirs.cluster_centers_, atol=1e-9)
    np.testing.assert_array_equal(nearest, theirs.labels_)


def test_an_anchor_counts_as_members_and_an_empty_centre_stays():
    points, start = np.array([[1.0], [2.0]]), np.array([[0.0], [50.0]])
    assert k_means(points, start, 1)[0].tolist() == [[1.5], [50]]
    assert k_means(points, start, 1, anchor=1)[0].tolist() == [[1], [50]]


def test_ties_share_their_mean_normal_score():
    low, second, third, high = norm.ppf([1 / 8, 3 / 8, 5 / 8, 7 / 8])
    tied = (low + second) / 2
    np.testing.assert_allclose(normal_scores(np.array([2, 2, 5, 90.0])), [tied, tied, third, high])
