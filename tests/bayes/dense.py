"""Each draw's Gaussian law, written out in full on the grid."""

import numpy as np


def dense_laws(model):
    """Return means (draw, point) and noise-free covariances (draw, point, point)."""
    factors = model.factors_
    design = np.einsum("sl,tm->stml", factors.splines.trial, factors.splines.curve)
    design = design.reshape(model.mean_.size, -1)
    covariances = []
    for draw in range(len(factors)):
        loadings = np.kron(factors.curve_loadings[draw], factors.trial_loadings[draw])
        covariance = loadings @ np.diag(factors.score_variances[draw].ravel()) @ loadings.T
        if factors.residual_variances is not None:
            covariance += np.diag(factors.residual_variances[draw].ravel())
        covariances.append(design @ covariance @ design.T)
    return factors.mean @ design.T, np.array(covariances)


def trapezoid(grid):
    return np.trapezoid(np.eye(len(grid)), np.asarray(grid))


def point_weights(X):
    """Trapezoid weights over trials (one, if there are none) and along the curve."""
    return trapezoid(X["trial"]) if "trial" in X.dims else np.ones(1), trapezoid(X["curve"])


def dense_marginals(model, X):
    """Return each draw's covariance along each axis, integrated over the other."""
    trial, curve = point_weights(X)
    kernels = dense_laws(model)[1].reshape(-1, *(len(trial), len(curve)) * 2)
    return {
        "trial": np.einsum("dstut,t->dsu", kernels, curve),
        "curve": np.einsum("dstsu,s->dtu", kernels, trial),
    }
