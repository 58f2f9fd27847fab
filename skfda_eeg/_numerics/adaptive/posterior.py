"""The posterior of the rows' linear predictors f, given their prior covariance K.

Each row's likelihood stands as a Gaussian factor exp(−τ f² / 2 + ν f), its *site*. For a Gaussian
outcome that is exact. For a binary one, expectation propagation (Minka, 2001) finds the site that
gives the row's predictor the mean and variance which the logistic likelihood would give it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.special import log_expit, logsumexp

from ..gflm.glm import Outcome

# The trapezoid rule for a standard normal. It stays accurate when the logistic curve is sharp on
# that scale, where Gauss-Hermite nodes would be too far apart.
_NODES = np.linspace(-6, 6, 49)
_LOG_WEIGHTS = -(_NODES**2) / 2 - logsumexp(-(_NODES**2) / 2)
_DAMPING = 0.8
_LEAST_PRECISION = 1e-6  # per unit of a row's weight
_MOST_SWEEPS = 100
_SITE_TOLERANCE = 1e-3
# An anchor whose variance given the others is below this share of the largest adds nothing.
_REDUNDANT = 1e-8


class Sites(NamedTuple):
    """τ and ν of each row."""

    precision: np.ndarray
    pull: np.ndarray


@dataclass(frozen=True, eq=False)
class Posterior:
    """A new row whose covariances with the anchor rows are k has the mean k' ``dual``.

    Its variance is the prior's less k' ``reduction`` k. The anchors are all rows, if they are few.
    """

    mean: np.ndarray  # (row,)
    variance: np.ndarray  # (row,)
    log_determinant: float  # of I + K diag(τ)
    dual: np.ndarray  # (anchor,)
    reduction: np.ndarray  # (anchor, anchor)


Solver = Callable[[Sites], Posterior]


def first_sites(outcome: Outcome, noise: float) -> Sites:
    """Exact for a Gaussian outcome; for a binary one, a start near even odds."""
    if outcome.family == "gaussian":
        return Sites(outcome.weights / noise, outcome.weights * outcome.y / noise)
    return Sites(outcome.weights / 6, outcome.weights * (outcome.y - 0.5))


def sweep(outcome: Outcome, sites: Sites, posterior: Posterior) -> tuple[Sites, float, float]:
    """Better sites, how far the old ones were from them, and the log marginal likelihood."""
    shared = (sites.pull @ posterior.mean - posterior.log_determinant) / 2
    if outcome.family == "gaussian":
        constants = outcome.weights @ np.log(2 * np.pi * outcome.weights / sites.precision)
        return sites, 0.0, float(shared - (constants + sites.pull @ outcome.y) / 2)

    # The cavity is what the other rows say of a row's predictor.
    mean, variance = posterior.mean, posterior.variance
    cavity = np.maximum(1 / variance - sites.precision, 1e-12)
    centre = (mean / variance - sites.pull) / cavity
    points = centre[:, None] + _NODES / np.sqrt(cavity)[:, None]
    log_mass = outcome.weights[:, None] * log_expit((2 * outcome.y - 1)[:, None] * points)
    log_mass += _LOG_WEIGHTS
    peak = log_mass.max(axis=1)
    total, first, second = (np.exp(log_mass - peak[:, None]) @ np.vander(_NODES, 3, True)).T
    shift, spread = first / total, np.maximum(second / total - (first / total) ** 2, 1e-12)

    # No logistic likelihood has a curvature above 1/4.
    limits = _LEAST_PRECISION * outcome.weights, outcome.weights / 4
    precision = np.clip(cavity / spread - cavity, *limits)
    pull = (centre + shift / np.sqrt(cavity)) * (precision + cavity) - centre * cavity
    gaps = precision - sites.precision, pull - sites.pull
    better = Sites(sites.precision + _DAMPING * gaps[0], sites.pull + _DAMPING * gaps[1])
    # Each site is scaled so that it has the likelihood's own integral against the cavity.
    site_integrals = (mean**2 / variance - centre**2 * cavity + np.log(variance * cavity)) / 2
    log_likelihood = shared + (peak + np.log(total) - site_integrals).sum()
    return better, float(np.abs(np.divide(gaps, outcome.weights)).max()), float(log_likelihood)


def propagate(outcome: Outcome, noise: float, solve: Solver) -> tuple[Posterior, float, bool]:
    """Sweep until the sites settle: the posterior, log marginal likelihood, and whether so."""
    sites = first_sites(outcome, noise)
    for _ in range(_MOST_SWEEPS):
        posterior = solve(sites)
        sites, change, log_likelihood = sweep(outcome, sites, posterior)
        if change < _SITE_TOLERANCE:
            break
    return posterior, log_likelihood, change < _SITE_TOLERANCE


def average_log_odds(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The log odds of the probability averaged over a normal predictor."""
    points = mean[..., None] + np.sqrt(variance)[..., None] * _NODES
    success, failure = (logsumexp(log_expit(s * points) + _LOG_WEIGHTS, axis=-1) for s in (1, -1))
    return success - failure


def exact_posterior(covariance: np.ndarray, sites: Sites) -> Posterior:
    """By the Cholesky factor of B = I + √τ K √τ, whose eigenvalues are at least 1."""
    root = np.sqrt(sites.precision)
    scaling = np.outer(root, root)
    system = covariance * scaling
    system.flat[:: len(root) + 1] += 1
    factor = cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
    log_determinant = 2 * np.log(factor.diagonal()).sum()
    dual = root * cho_solve((factor, True), sites.pull / root, check_finite=False)
    inverse = _inverse_from(factor)
    variance = np.maximum(1 - inverse.diagonal(), 1e-15) / sites.precision
    return Posterior(covariance @ dual, variance, log_determinant, dual, inverse * scaling)


class AnchoredSolver:
    """For many rows: f = V u + (person's effect) + (independent remainder), with u ~ N(0, I).

    V V' is the covariance that the anchor rows explain, and the remainder makes up each row's
    variance (Snelson and Ghahramani, 2006). A solution costs rows × anchors².
    """

    def __init__(
        self,
        cross: np.ndarray,
        variances: np.ndarray,
        anchors: np.ndarray,
        people: np.ndarray,
        person_variance: float,
    ) -> None:
        among = cross[anchors]
        factor, order, rank, _ = lapack.dpstrf(among, _REDUNDANT * among.max(), lower=True)
        kept = order[:rank] - 1
        self.anchors = anchors[kept]
        self.whitening = lapack.dtrtri(np.tril(factor[:rank, :rank]), lower=True)[0]
        self.features = cross[:, kept] @ self.whitening.T
        explained = np.einsum("ij,ij->i", self.features, self.features)
        self.remainder = np.maximum(variances - explained, 0.0)
        self.people, self.person_variance = people, person_variance

    def __call__(self, sites: Sites) -> Posterior:
        """Integrate out the remainder, then the people's effects, and solve for u."""
        features, people = self.features, self.people
        kept = 1 / (1 + sites.precision * self.remainder)
        precision, pull = kept * sites.precision, kept * sites.pull
        scaled = features * np.sqrt(precision)[:, None]
        system = scaled.T @ scaled + np.eye(features.shape[1])
        del scaled
        person_precision = self.person_variance * np.bincount(people, precision)
        person_spread = self.person_variance / (1 + person_precision)  # its variance given u
        if self.person_variance:
            sums = sparse.csr_array((precision, (people, np.arange(len(people))))) @ features
            system -= (sums.T * person_spread) @ sums
            features = features - (person_spread[:, None] * sums)[people]
        factor = cholesky(system, lower=True, check_finite=False)
        u = cho_solve((factor, True), features.T @ pull, check_finite=False)

        mean = features @ u + (person_spread * np.bincount(people, pull))[people]
        spread = solve_triangular(factor, features.T, lower=True, check_finite=False)
        variance = np.einsum("ji,ji->i", spread, spread) + person_spread[people]
        log_determinant = 2 * np.log(factor.diagonal()).sum() - np.log(kept).sum()
        return Posterior(
            kept * (mean + self.remainder * sites.pull),
            kept * (kept * variance + self.remainder),
            log_determinant + np.log1p(person_precision).sum(),
            u,
            np.eye(len(u)) - _inverse_from(factor),
        )

    def among_anchors(self, posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        """``dual`` and ``reduction`` of a solution, which are in terms of u, for the anchors."""
        whitening = self.whitening
        return whitening.T @ posterior.dual, whitening.T @ posterior.reduction @ whitening


def _inverse_from(factor: np.ndarray) -> np.ndarray:
    """The inverse of L L', overwriting the lower triangular L."""
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse
