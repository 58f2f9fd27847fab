"""Best linear prediction of component scores, at one level or several nested ones.

A curve is a sum over levels of ``components.T @ scores`` plus white noise. The scores are
uncorrelated, and the components of different levels need not be orthogonal. All that the data
say about the scores is in each curve's Gram matrix and projection over its observed points.
"""

from collections.abc import Sequence

import numpy as np


def curve_statistics(
    residuals: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Reduce centred curves to the statistics that predict their scores.

    Parameters
    ----------
    residuals : ndarray of shape (..., n_points)
        Centred curves, NaN where not observed.
    components : ndarray of shape (..., n_components, n_points)
        The components of all levels, stacked from the top level down. Leading axes broadcast
        against those of `residuals`, so each trial may have its own.

    Returns
    -------
    gram : ndarray of shape (..., n_components, n_components)
        Inner products of the components over the observed points. Without gaps it has only
        the leading axes of `components`, and is left to broadcast.
    projection : ndarray of shape (..., n_components)
    """
    seen = ~np.isnan(residuals)
    transposed = components.swapaxes(-1, -2)
    projection = (np.where(seen, residuals, 0.0)[..., None, :] @ transposed)[..., 0, :]
    if seen.all():
        return components @ transposed, projection
    whole = seen.all(axis=-1)
    if np.array_equal(whole, seen.any(axis=-1)):
        return whole[..., None, None] * (components @ transposed), projection
    return (components * seen[..., None, :]) @ transposed, projection


def predict_scores(
    gram: np.ndarray,
    projection: np.ndarray,
    variances: Sequence[np.ndarray],
    noise_variance: float | np.ndarray,
) -> list[np.ndarray]:
    """Predict the scores of nested levels by their conditional expectations.

    The lowest level is eliminated curve by curve, so no system is larger than one level's
    number of components. A variance may be zero. Pad unequal nests with curves that are all NaN.

    Parameters
    ----------
    gram : ndarray of shape (..., *nests, n_components, n_components)
    projection : ndarray of shape (..., *nests, n_components)
        From :func:`curve_statistics`. `nests` has one axis for each level below the top:
        none for one level, ``(channel,)`` for two, ``(region, channel)`` for three.
    variances : sequence of ndarray of shape (..., n_components_of_level)
        From the top level down. Leading axes broadcast against ``...``, without `nests`.
    noise_variance : float or ndarray of shape (...)
        Positive; broadcasts in the same way.

    Returns
    -------
    list of ndarray
        For three levels, of shapes (..., count), (..., region, count) and
        (..., region, channel, count).
    """
    *upper, lowest = variances
    ratio = lowest / np.asarray(noise_variance)[..., None]
    ratio = ratio.reshape(ratio.shape[:-1] + (1,) * len(upper) + ratio.shape[-1:])
    split = projection.shape[-1] - ratio.shape[-1]

    # The lowest level's posterior covariance, (gram + diag(1 / ratio))⁻¹, is root' root. Written
    # so, a ratio may be zero. And where it is huge and a gap leaves gram singular, the posterior's
    # huge entries are never formed, whose rounding would swamp what is left for the upper levels.
    scale = np.sqrt(ratio)[..., None, :]
    own = scale.mT * gram[..., split:, split:] * scale
    root = np.linalg.inv(np.linalg.cholesky(np.eye(own.shape[-1]) + own)) * scale
    whitened = _times(root, projection[..., split:])
    if not upper:
        return [_times(root.mT, whitened)]

    cross = root @ gram[..., split:, :split]
    reduced = gram[..., :split, :split] - cross.mT @ cross
    nest = np.broadcast_shapes(reduced.shape[:-2], projection.shape[-2:-1])
    scores = predict_scores(
        np.broadcast_to(reduced, nest + (split, split)).sum(axis=-3),
        (projection[..., :split] - _times(cross.mT, whitened)).sum(axis=-2),
        upper,
        noise_variance,
    )
    above = [
        np.broadcast_to(
            level.reshape(level.shape[:-1] + (1,) * (len(upper) - depth) + level.shape[-1:]),
            whitened.shape[:-1] + level.shape[-1:],
        )
        for depth, level in enumerate(scores)
    ]
    return [*scores, _times(root.mT, whitened - _times(cross, np.concatenate(above, axis=-1)))]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
