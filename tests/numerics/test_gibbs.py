"""The elementary draws, against SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skfda_eeg._numerics.factors.spline_statistics import lower_diagonals
from skfda_eeg._numerics.mcmc.banded import PADDING, band_cholesky, band_solve
from skfda_eeg._numerics.mcmc.gibbs import draw_gamma_above_one, draw_wishart
from skfda_eeg._numerics.mcmc.shrinkage import _log_normaliser, update_increments


@pytest.mark.parametrize(("shape", "rate"), [(5.0, 1.0), (0.3, 2.0), (20.0, 21.0), (3.0, 400.0)])
def test_truncated_gamma(shape, rate):
    rng, law = np.random.default_rng(0), stats.gamma(shape, scale=1 / rate)
    draws = [draw_gamma_above_one(rng, shape, rate) for _ in range(2000)]
    assert stats.kstest(law.sf(draws) / law.sf(1), "uniform").pvalue > 0.001


def test_wishart():
    rng, inverse_scale = np.random.default_rng(0), np.array([[2.0, 0.9], [0.9, 1.0]])
    ours = np.array([draw_wishart(rng, 4.5, inverse_scale) for _ in range(2000)])
    theirs = stats.wishart(4.5, np.linalg.inv(inverse_scale)).rvs(2000, rng)
    assert (stats.ks_2samp(ours.reshape(-1, 4), theirs.reshape(-1, 4)).pvalue > 0.001).all()


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1.0, 2.7, 60.0])
def test_normaliser_of_the_truncated_gamma(shape):
    expected = special.gammaln(shape) + np.log(special.gammaincc(shape, 1))
    assert_allclose(_log_normaliser(shape, True), expected, rtol=1e-10)


@pytest.mark.parametrize("truncated", [False, True])
def test_increments_keep_their_prior(truncated):
    rng, shapes, law = np.random.default_rng(0), np.array([2.0, 1.5]), stats.gamma(1.5)
    tail = law.sf(1) if truncated else 1.0
    increments = np.c_[rng.gamma(2.0, size=2000), law.isf(tail * rng.random((2000, 2)))]
    for row in increments:
        update_increments(rng, row, rng.chisquare(4, 3) / row.cumprod(), 4, shapes, truncated)
    uniform = np.c_[stats.gamma(2.0).sf(increments[:, 0]), law.sf(increments[:, 1:]) / tail]
    assert (stats.kstest(uniform, "uniform").pvalue > 0.001).all()


@pytest.mark.parametrize("width", [1, 3, 11])
@pytest.mark.parametrize("count", [1, 5])
def test_banded_factor_and_solves(width, count):
    rng = np.random.default_rng(0)
    factor = np.triu(np.tril(rng.normal(size=(17, 17)), -1), 1 - width) + 4 * np.eye(17)
    band = lower_diagonals(factor @ factor.T, np.arange(width + PADDING)).T.copy()
    band_cholesky(band)
    assert_allclose(band.T, lower_diagonals(factor, np.arange(width + PADDING)), atol=1e-12)
    for transposed, matrix in [(False, factor), (True, factor.T)]:
        values = rng.normal(size=(17, count))
        solved = values.copy()
        band_solve(band, solved, transposed)
        assert_allclose(matrix @ solved, values)
