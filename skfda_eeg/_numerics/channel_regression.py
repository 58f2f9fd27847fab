"""Predicting missing channels from the observed ones, by the covariance between channels.

Residuals are (subject, channel, ...): centred at each channel's own mean, and NaN where not
observed. One covariance serves every position along the trailing axes. In a fit, stack
``channel_products`` over blocks of subjects and pass them to ``channel_covariance``; afterwards
``fill_channels`` treats each subject alone.
"""

import numpy as np

_N_FOLDS = 5
_RIDGES = np.geomspace(1e-4, 10, 11)  # in units of a channel's mean variance


def channel_products(residuals: np.ndarray) -> np.ndarray:
    """Each subject's sums of products of channels, (subject, channel, channel).

    A missing value counts as the mean of the observed channels. So the sums are positive
    semi-definite, and a channel that few subjects have is predicted by about that mean.
    """
    flat = residuals.reshape(*residuals.shape[:2], -1)
    missing = np.isnan(flat)
    if missing.any():
        flat = np.where(missing, 0.0, flat)
        n_seen = np.maximum(np.count_nonzero(~missing, axis=1, keepdims=True), 1)
        flat += missing * (flat.sum(axis=1, keepdims=True) / n_seen)
    return flat @ flat.mT


def channel_covariance(products: np.ndarray) -> np.ndarray:
    """A positive definite (channel, channel) matrix, in units of a channel's mean variance.

    It has the ridge with which the other channels best predict each one in held-out subjects.
    """
    identity = np.eye(products.shape[-1])
    sizes = np.einsum("iaa->i", products)
    if not sizes.any():
        return identity
    # Dealing subjects to folds by their variance makes the folds independent of the rows' order.
    order = np.argsort(sizes)
    folds = np.array([products[order[at::_N_FOLDS]].sum(axis=0) for at in range(_N_FOLDS)])
    folds *= len(identity) / sizes.sum()
    total = folds.sum(axis=0)

    values, vectors = np.linalg.eigh(total - folds)
    errors = []
    for ridge in _RIDGES:
        # With precision K, a channel less its regression on the others is (K x)_j / K_jj.
        precision = (vectors / (values + ridge)[:, None]) @ vectors.mT
        weights = precision / np.einsum("faa->fa", precision)[..., None]
        errors.append(np.vdot(weights @ folds, weights))
    # Among ridges that tie up to rounding, the largest.
    best = _RIDGES[np.array(errors) <= min(errors) * (1 + 1e-9)][-1]
    return total + best * identity


def fill_channels(residuals: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Replace NaN by its regression on the channels observed there, or by zero if none is."""
    columns = np.moveaxis(residuals, 1, -1)
    missing = np.isnan(columns).reshape(-1, columns.shape[-1])
    filled = np.where(missing, 0.0, columns.reshape(missing.shape))
    partial = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
    if len(partial):
        precision = np.linalg.inv(covariance)
        keys = np.ascontiguousarray(np.packbits(missing[partial], axis=1))
        patterns = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
        by_pattern = partial[np.argsort(patterns, kind="stable")]
        for rows in np.split(by_pattern, np.cumsum(np.bincount(patterns))[:-1]):
            lost = missing[rows[0]]
            # E[x_lost | x_seen] = −K_lost,lost⁻¹ K_lost,seen x_seen, and x_lost is zero so far.
            weights = np.linalg.solve(precision[np.ix_(lost, lost)], precision[lost])
            filled[np.ix_(rows, lost)] = -filled[rows] @ weights.T
    return np.moveaxis(filled.reshape(columns.shape), -1, 1)
