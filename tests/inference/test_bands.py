import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from skfda_eeg.inference import credible_band

METHODS = ["quantile", "parametric"]


def share_inside(draws, lower, upper):
    return ((lower <= draws) & (draws <= upper)).reshape(len(draws), -1).all(axis=1).mean()


@pytest.fixture
def skewed():
    return np.random.default_rng(0).gamma(3, size=(1000, 3, 8)).cumsum(axis=2)


def test_pointwise_bands_are_quantiles_or_normal_intervals(skewed):
    assert_allclose(credible_band(skewed, 0.9, "pointwise"), np.percentile(skewed, [5, 95], axis=0))
    normal = stats.norm(skewed.mean(axis=0), skewed.std(axis=0, ddof=1)).interval(0.9)
    assert_allclose(credible_band(skewed, 0.9, "pointwise", "parametric"), normal)


@pytest.mark.parametrize("method", METHODS)
def test_simultaneous_band_is_the_least_stretch_of_the_pointwise_one(skewed, method):
    mean = skewed.mean(axis=0)
    pointwise = np.array(credible_band(skewed, 0.9, "pointwise", method))
    stretch = optimize.bisect(
        lambda q: share_inside(skewed, *(mean + q * (pointwise - mean))) - 0.8995, 1, 10
    )
    band = credible_band(skewed, 0.9, method=method)
    assert_allclose(band, mean + stretch * (pointwise - mean), atol=1e-8)
    assert share_inside(skewed, *band) == 0.9


@pytest.mark.parametrize("method", METHODS)
def test_independent_normal_points_give_sidak_limits(method):
    draws = np.random.default_rng(1).normal(size=(40_000, 10))
    lower, upper = credible_band(draws, method=method)
    assert_allclose([-lower, upper], stats.norm.ppf(0.5 + 0.5 * 0.95**0.1), rtol=0.04)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [0.05, 0.2, 0.95])
def test_fixed_points_and_extreme_skew_keep_the_level(method, level):
    draws = np.random.default_rng(2).lognormal(sigma=3, size=(1000, 5))
    draws[:, 0] = 0.1
    draws[10:, 1] = 0.0
    lower, upper = credible_band(draws, level, method=method)
    assert lower[0] == upper[0] == 0.1
    assert level <= share_inside(draws, lower, upper) < level + 0.02


def test_labelled_draws_pool_chains_and_keep_labels(skewed):
    draws = xr.DataArray(
        skewed.reshape(2, 500, 3, 8),
        dims=("chain", "draw", "region", "time"),
        coords={"region": list("abc"), "chain": [0, 1]},
    ).transpose("region", "draw", "time", "chain")
    lower, upper = credible_band(draws)
    assert lower.dims == ("region", "time") and list(lower.coords) == ["region"]
    assert_allclose([lower, upper], credible_band(skewed))
    assert_allclose(credible_band(draws, over="time"), credible_band(skewed, over=-1))


def test_over_gives_each_other_position_its_own_band(skewed):
    assert_allclose(credible_band(skewed, over=2)[0][1], credible_band(skewed[:, 1])[0])
    assert_allclose(credible_band(skewed, over=1)[1][:, 5], credible_band(skewed[:, :, 5])[1])


def test_scalar_draws_give_an_interval_and_stay_untouched():
    draws = np.arange(101.0)
    assert_allclose(credible_band(draws, 0.9, "pointwise"), [5, 95])
    assert_allclose(credible_band(draws, 0.9), [5, 95])
    assert_array_equal(draws, np.arange(101.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": 95}, "between 0 and 1"),
        ({"kind": "joint"}, "'simultaneous', 'pointwise'"),
        ({"method": "normal"}, "'quantile', 'parametric'"),
        ({"over": 0}, "axes of draws"),
        ({"draws": np.ones((1, 4))}, "at least 2 draws"),
        ({"draws": np.full((5, 4), np.nan)}, "NaN"),
    ],
)
def test_bad_input_is_named(skewed, change, message):
    with pytest.raises(ValueError, match=message):
        credible_band(**{"draws": skewed} | change)
