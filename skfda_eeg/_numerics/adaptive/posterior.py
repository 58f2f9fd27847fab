"""The posterior of the rows' linear predictors f, given their prior covariance K.

Each row's likelihood stands as a Gaussian factor exp(−τ f² / 2 + ν f), its *site*. For a Gaussian
outcome that is exact. For a binary one, expectation propagation (Minka, 2001) finds the site that
gives the row's predictor the mean and variance which the logistic likelihood would give it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack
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
    inverse = inverse_from(factor)
    variance = np.maximum(1 - inverse.diagonal(), 1e-15) / sites.precision
    return Posterior(covariance @ dual, variance, log_determinant, dual, inverse * scaling)


def inverse_from(factor: np.ndarray) -> np.ndarray:
    """The inverse of L L', overwriting the lower triangular L."""
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse
