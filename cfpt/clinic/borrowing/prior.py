"""The robust meta-analytic predictive prior (Schmidli et al. 2014), for a vector of effects.

    a site's effects ~ Normal(its group's mean, the spread between sites)
    a group's mean   ~ Normal(0, each term's own variance)

The target joins a group with a chance in proportion to its sites, or with chance 0.1 is unlike
them all. Everything is normal given the spread and the terms' size, which are summed over a
grid. Effects are in standard deviations of the outcome.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import gammaln, logsumexp, ndtr, softmax

from cfpt.clinic.borrowing.terms import AVERAGE

Vector = Float[np.ndarray, "*batch effects"]
Matrix = Float[np.ndarray, "*batch effects effects"]
Members = Int[np.ndarray, " members"]

UNLIKE = 0.1  # The weight of the vague part, as in Schmidli et al.
# The half-normal's scale: moderate heterogeneity, in the terms of Neuenschwander et al. (2010).
SPREAD = 0.25
# The spreads tried for the average effect and for the rest, as multiples of that scale.
_OF_AVERAGE, _OF_REST = 2.0 ** np.arange(-4, 3), 2.0 ** np.arange(-3, 2.5, 1.5)
# Effects may vary with the state as much as they seem to, by a third of that, or not at all. The
# three are equally likely, so that noise does not pass for a reason to personalise.
_FAINTER = np.array([1 / 3, 0])
GRID = len(_OF_AVERAGE) * (len(_OF_REST) + len(_FAINTER))
MEDIUM = 0.5  # Cohen's medium effect, which is the size expected before any data.
_CLEARLY = 3  # The odds that Kass and Raftery (1995) call positive evidence.
_TAILS = 2  # Student's degrees of freedom, so that a few terms may carry the effect.
_ROUNDS, _MOST_GROUPS, _MOST_CUTS = 30, 4, 15  # Budgets of time.


class Likelihood(NamedTuple):
    """Its logarithm at effects x is `constant + score . x - x . information . x / 2`."""

    information: Matrix
    score: Vector
    constant: Float[np.ndarray, "*batch"]

    def blurred(self, variances: Vector) -> "Likelihood":
        """About a mean, from which the effects stray independently with these variances."""
        widened = np.eye(self.score.shape[-1]) + self.information * variances[..., None, :]
        inverse = np.linalg.inv(widened)
        score = _times(inverse, self.score)
        gained = ((self.score * variances * score).sum(-1) - np.linalg.slogdet(widened)[1]) / 2
        return Likelihood(inverse @ self.information, score, self.constant + gained)

    def total(self, members: Members) -> "Likelihood":
        return Likelihood(*(each[members].sum(axis=0) for each in self))

    def at(self, *index: int | slice) -> "Likelihood":
        return Likelihood(*(each[index] for each in self))

    def updating(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix, np.ndarray]:
        """The posterior of a normal prior, and the logarithm of the marginal likelihood."""
        widened = np.eye(self.score.shape[-1]) + covariance @ self.information
        after, surprise = np.linalg.solve(widened, covariance), self.surprise(mean)
        step = _times(after, surprise)
        fit = (mean * (self.score + surprise) + surprise * step).sum(-1)
        return mean + step, after, self.constant + (fit - np.linalg.slogdet(widened)[1]) / 2

    def about_zero(self, variances: Vector) -> tuple[Vector, Matrix, np.ndarray]:
        covariance = np.broadcast_to(_diagonal(variances), self.information.shape)
        return self.updating(0 * self.score, covariance)

    def surprise(self, effects: Vector) -> Vector:
        return self.score - _times(self.information, effects)


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return (matrix @ vector[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Mixture:
    """Of normal distributions of the target's effects."""

    weights: Float[np.ndarray, " parts"]
    means: Float[np.ndarray, "parts effects"]
    covariances: Float[np.ndarray, "parts effects effects"]
    group: Int[np.ndarray, " parts"]  # -1 for the vague ones.

    def given(self, likelihood: Likelihood) -> "Mixture":
        means, covariances, fit = likelihood.updating(self.means, self.covariances)
        return Mixture(softmax(np.log(self.weights + 1e-300) + fit), means, covariances, self.group)

    def chance_of(self, group: int) -> float:
        return float(self.weights[self.group == group].sum())

    def of_group(self, group: int) -> "Mixture":
        own = self.group == group
        weights = softmax(np.log(self.weights[own] + 1e-300))
        return Mixture(weights, self.means[own], self.covariances[own], self.group[own])

    def tail(self, likelihood: Likelihood) -> float:
        """The chance that a site would bear out the mean effects as little as this one does: the
        prior predictive check of Box (1980)."""
        direction = likelihood.information @ self.mean
        if not (noise := direction @ self.mean) > 0:
            return 1
        errors = np.sqrt((self.covariances @ direction @ direction).clip(0) + noise)
        gaps = likelihood.score @ self.mean - self.means @ direction
        return float(self.weights @ ndtr(gaps / errors))

    def perhaps_times(self, factor: float, error: float) -> "Mixture":
        """With an even chance, like sites' effects are multiplied by a factor. Its logarithm has
        this error, which three points of Gauss and Hermite stand for."""
        like = self.group >= 0
        factors = factor * np.exp(error * np.sqrt(3) * np.array([-1, 0, 1]) - error**2 / 2)
        weights = self.weights / (1 + like)
        return Mixture(
            np.append(weights, np.outer([1 / 6, 2 / 3, 1 / 6], weights[like])),
            np.vstack([self.means, *(each * self.means[like] for each in factors)]),
            np.vstack([self.covariances, *(each**2 * self.covariances[like] for each in factors)]),
            np.append(self.group, np.tile(self.group[like], 3)),
        )

    def unless_shown_unlike(self) -> "Mixture":
        """The vague parts keep only what the target's patients added to their chance."""
        unlike = self.chance_of(-1)
        kept = max(unlike - UNLIKE, 0) / (1 - UNLIKE) / (unlike or 1)
        weights = self.weights * np.where(self.group < 0, kept, 1 / (1 - UNLIKE))
        return replace(self, weights=weights / weights.sum())

    @cached_property
    def mean(self) -> Vector:
        return self.weights @ self.means

    def variance(self, direction: Vector) -> float:
        centres = (self.means - self.mean) @ direction
        return float(self.weights @ (self.covariances @ direction @ direction + centres**2))

    def quantile(self, direction: Vector, chance: float, noise: float = 0) -> float:
        """Of the effects' sum along a direction, with independent noise of this variance."""
        centres = self.means @ direction
        errors = np.sqrt((self.covariances @ direction @ direction).clip(0) + noise) + 1e-300
        low, high = (centres - 8 * errors).min(), (centres + 8 * errors).max()
        for _ in range(50):
            middle = (low + high) / 2
            is_below = self.weights @ ndtr((middle - centres) / errors) < chance
            low, high = (middle, high) if is_below else (low, middle)
        return float(low)


class Prior(NamedTuple):
    mixture: Mixture
    groups: list[Members]
    spread: float  # Of the average effect between a group's sites: its posterior mean.


def robust_prior(sites: Likelihood, kinds: Int[np.ndarray, " effects"], scale: float) -> Prior:
    """`sites` has one entry per site. The effects of a kind are expected to be of like size."""
    is_average = kinds == AVERAGE
    # The effects of one contrast share their kind's variance.
    each = np.where(is_average, 1, np.minimum(is_average.sum() / np.bincount(kinds)[kinds], 1))
    first, second, size, log_chance = _grid()
    between = (scale * np.where(is_average, first[:, None], second[:, None])) ** 2 * each
    faded = np.where(is_average, 1, size[:, None] ** 2)
    blurred = Likelihood(*(part[:, None] for part in sites)).blurred(between)
    usual = MEDIUM**2 * each
    groups = _grouped(blurred, usual * faded, log_chance)
    totals = [blurred.total(members) for members in groups]
    fit = log_chance + sum(total.about_zero(usual)[2] for total in totals)
    likeliest = int(np.argmax(np.where(size == 1, fit, -np.inf)))
    variances = _learned([total.at(likeliest) for total in totals], usual, kinds)
    found = (total.about_zero(variances * faded) for total in totals)
    means, covariances, fits = zip(*found, strict=True)
    chance = softmax(log_chance + sum(fits))
    # An unlike target may have effects of any size, perhaps on the same terms.
    vague = [np.where(is_average, usual, variances), np.where(is_average, usual, 0), usual]
    vague = [*vague, 4 * usual]
    shares = np.array([len(members) for members in groups]) / len(sites.score)
    mixture = Mixture(
        np.append((1 - UNLIKE) * np.outer(shares, chance), [UNLIKE / len(vague)] * len(vague)),
        np.vstack([*means, np.zeros((len(vague), len(kinds)))]),
        np.vstack([*(own + _diagonal(between) for own in covariances), _diagonal(np.array(vague))]),
        np.append(np.repeat(np.arange(len(groups)), GRID), [-1] * len(vague)),
    )
    return Prior(mixture, groups, float(scale * chance @ first))


def _grid() -> Float[np.ndarray, "4 grid"]:
    """Each point's spread of the average effect and of the rest, the size of the rest, and the
    logarithm of its chance."""
    rest = [
        (spread, 1, chance) for spread, chance in zip(_OF_REST, _half_normal(_OF_REST), strict=True)
    ]
    rest += [(size * _OF_REST[1], size, 1) for size in _FAINTER]
    average = zip(_OF_AVERAGE, _half_normal(_OF_AVERAGE), strict=True)
    return np.transpose([(a, b, size, np.log(p * q)) for a, p in average for b, size, q in rest])


def _diagonal(variances: Vector) -> Matrix:
    return variances[..., None] * np.eye(variances.shape[-1])


def _half_normal(points: Float[np.ndarray, " grid"]) -> Float[np.ndarray, " grid"]:
    """The chance that each point stands for."""
    return 2 * np.diff(ndtr(np.r_[0, np.sqrt(points[1:] * points[:-1]), np.inf]))


def _learned(groups: list[Likelihood], usual: Vector, kinds: np.ndarray) -> Vector:
    """Each term's variance, by EM for a Student prior with one scale for each kind of term. The
    usual size counts as one more term."""
    variances, scales, counts = usual, usual, np.bincount(kinds)[kinds]
    for _ in range(_ROUNDS):
        fits = (each.about_zero(variances) for each in groups)
        squares = np.mean([mean**2 + np.diag(covariance) for mean, covariance, _ in fits], axis=0)
        variances = (_TAILS * scales + squares) / (_TAILS + 1)
        scales = (usual + np.bincount(kinds, squares * scales / variances)[kinds]) / (1 + counts)
    return variances


def _grouped(sites: Likelihood, usual: Vector, log_chance: np.ndarray) -> list[Members]:
    """Groups are cut in two while that is clearly likelier, under a Dirichlet process."""

    def fit(members: Members) -> Float[np.ndarray, " grid"]:
        return gammaln(len(members)) + sites.total(members).about_zero(usual)[2]

    groups = [np.arange(len(sites.score))]
    while len(groups) < _MOST_GROUPS:
        fits = list(map(fit, groups))
        best, chosen = logsumexp(log_chance + sum(fits)) + np.log(_CLEARLY), groups
        for place, members in enumerate(groups):
            order = _by_disagreement(sites.at(slice(None), 0), members, usual[0])
            for cut in np.unique(np.linspace(1, len(order) - 1, _MOST_CUTS).astype(int)):
                halves = [np.sort(each) for each in np.split(order, [cut]) if len(each)]
                others = log_chance + sum(fits) - fits[place]
                if len(halves) > 1 and (own := logsumexp(others + sum(map(fit, halves)))) > best:
                    best, chosen = own, [*groups[:place], *halves, *groups[place + 1 :]]
        if chosen is groups:
            break
        groups = chosen
    return groups


def _by_disagreement(sites: Likelihood, members: Members, usual: Vector) -> Members:
    """In order along the direction in which they stray most from their common fit."""
    mean, covariance, _ = sites.total(members).about_zero(usual)
    own = Likelihood(*(each[members] for each in sites))
    root, surprise = np.linalg.cholesky((covariance + covariance.T) / 2), own.surprise(mean)
    direction = root @ np.linalg.svd(surprise @ root, False)[2][0]
    return members[
        np.argsort(surprise @ direction / (own.information @ direction @ direction + 1e-9))
    ]
