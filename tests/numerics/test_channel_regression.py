import numpy as np
from numpy.testing import assert_allclose

from skfda_eeg._numerics.channel_regression import (
    channel_covariance,
    channel_products,
    fill_channels,
)


def test_filling_is_the_conditional_expectation():
    rng = np.random.default_rng(0)
    covariance = np.cov(rng.normal(size=(10, 30)))
    residuals = rng.normal(size=(3, 10, 2, 4))
    residuals[rng.random(residuals.shape) < 0.2] = residuals[0, :, 1] = np.nan
    filled = fill_channels(residuals, covariance)
    for subject, trial, point in np.ndindex(3, 2, 4):
        x = residuals[subject, :, trial, point]
        seen = ~np.isnan(x)
        expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], x[seen])
        assert_allclose(filled[subject, :, trial, point], expected, atol=1e-12)


def test_the_ridge_keeps_what_channels_share_and_invents_nothing():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(212, 30, 3))
    shared = 5 * rng.normal(size=(30, 2)) @ rng.normal(size=(212, 2, 3))
    for whole, most_missed in [(noise, 1.1), (noise + shared, 1.6)]:  # the noise alone is 1
        products = channel_products(whole[:12])  # hardly more values than channels
        covariance = channel_covariance(products)
        assert_allclose(channel_covariance(1e-12 * products[::-1]), covariance)
        seen = np.where(np.arange(30)[:, None] == 4, np.nan, whole[12:])
        assert np.mean((fill_channels(seen, covariance) - whole[12:])[:, 4] ** 2) < most_missed
