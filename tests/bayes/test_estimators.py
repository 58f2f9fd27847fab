"""Recovery of the truth, hard data and bad settings."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skfda_eeg import BayesFPCA, BayesLongFPCA, WelchPSD
from skfda_eeg.datasets import make_bayes_curves, make_bayes_surfaces

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning",
    "ignore::skfda_eeg.exceptions.TiedComponentsWarning",
)
SHORT = {"n_chains": 1, "n_draws": 100, "n_warmup": 150, "thin": 1, "random_state": 0}
BOTH = pytest.mark.parametrize("Model", [BayesFPCA, BayesLongFPCA])


def assert_close_up_to_sign(actual, expected, tolerance):
    signs = np.sign((actual * expected).sum(axis=1, keepdims=True))
    assert (((signs * actual - expected) ** 2).mean(axis=1) < tolerance).all()


def test_curves_with_gaps_recover_the_truth():
    X, _, truth = make_bayes_curves(300, missing=0.3, random_state=0)
    model = BayesFPCA(**SHORT).fit(X)
    assert (model.n_components_, model.n_basis_, model.n_factors_) == (2, 20, 6)
    assert_close_up_to_sign(model.components_, truth.components, 0.03)
    assert_allclose(model.explained_variance_, truth.scores.var(axis=0), rtol=0.15)
    assert_allclose(model.noise_variance_, 15, rtol=0.05)
    assert_allclose(model.mean_, truth.signal.mean(axis=0), atol=0.8)
    assert ((model.reconstruct(X) - truth.signal) ** 2).mean() < 1.3


def test_surfaces_with_gaps_recover_the_truth():
    X, _, truth = make_bayes_surfaces(80, 14, 18, noise_variance=1.0, random_state=0)
    X[:20, 9:], X[20:30, :, 5:7] = np.nan, np.nan
    model = BayesLongFPCA(n_factors=4, **SHORT).fit(X)
    for role in ("trial", "curve"):
        basis = model.marginals_[role]
        assert_close_up_to_sign(basis.components, truth[f"{role}_components"], 0.03)
    assert model.component_index_.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert_allclose(model.explained_variance_, truth.scores.var(axis=0).ravel(), rtol=0.2)
    assert_allclose(model.noise_variance_, 1, rtol=0.06)
    gaps = (model.reconstruct(X) - truth.signal).where(X.isnull())
    assert (gaps**2).mean() < 0.15


def test_default_chains_agree_on_case_one():
    model = BayesFPCA(random_state=0).fit(make_bayes_curves(random_state=0)[0])
    assert model.r_hat_ < 1.01 and model.ess_ > 1000


def test_default_chains_agree_on_real_spectra(real_data):
    stored = np.load(real_data / "eegmat_125hz.npz")
    signals = xr.DataArray(stored["counts"][:, 0], dims=("subject", "channel", "time"))
    X = WelchPSD(125, 6, 14, relative=True).fit_transform(signals).mean("channel")
    assert BayesFPCA(random_state=0).fit(X).r_hat_ < 1.05


@BOTH
def test_noise_free_data_within_the_splines(Model):
    grid = np.linspace(0, 1, 15)
    X = np.random.default_rng(0).normal(size=(12, 1)) * grid**2 + grid
    X = X if Model is BayesFPCA else X[:, None] * grid[::3, None]
    model = Model(1, **SHORT).fit(X)
    assert model.noise_variance_ < 1e-4 * X.var()
    assert_allclose(model.reconstruct(X), X, atol=1e-3)
    assert np.isfinite(model.score(X))


@BOTH
def test_fewer_subjects_than_factors_and_more_splines_than_points(Model):
    X = np.random.default_rng(0).normal(size=(3, 7))
    model = Model(2, n_basis=12, n_factors=8, **SHORT).fit(X)
    assert np.isfinite(model.transform(X)).all() and (model.explained_variance_ > 0).all()


def test_no_two_subjects_share_a_point():
    X = np.where(np.arange(24) % 4 == np.arange(4)[:, None], np.sin(np.arange(24) / 4), np.nan)
    assert_allclose(BayesFPCA(**SHORT).fit(X).mean_, np.nansum(X, axis=0), atol=0.3)


@BOTH
def test_an_offset_moves_the_mean_alone(Model):
    X = make_bayes_curves(12, 10, random_state=0)[0].values
    plain, moved = (Model(2, **SHORT).fit(X + offset) for offset in (0, 1e5))
    assert_allclose(moved.mean_ - 1e5, plain.mean_, atol=1e-4)
    assert_allclose(moved.transform(X + 1e5), plain.transform(X), atol=1e-4)


def test_score_prefers_enough_factors():
    X = make_bayes_curves(80, noise_variance=1.0, random_state=0)[0]
    one, two = (BayesFPCA(1, n_factors=k, **SHORT).fit(X[:40]).score(X[40:]) for k in (1, 2))
    assert two > one + 10


@BOTH
def test_the_prior_is_in_standardised_units(Model):
    X = 50 * np.random.default_rng(0).normal(size=(10, 8))
    model = Model(prior={"noise_shape": 10**6, "noise_rate": 2e5}, **SHORT).fit(X)
    assert_allclose(model.noise_variance_, 0.2 * X.var(axis=0, ddof=1).mean(), rtol=0.01)


@BOTH
@pytest.mark.parametrize("rows", [np.full((5, 8), 0.1), np.tile(np.arange(8) / 7, (5, 1))])
def test_constant_data(Model, rows):
    with pytest.raises(ValueError, match="constant across subjects"):
        Model().fit(rows)


@BOTH
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 9}, "n_components=9"),
        ({"n_components": 1.5}, "n_components must"),
        ({"n_basis": 0}, "n_basis must"),
        ({"n_basis": (4, 4, 4)}, "n_basis must"),
        ({"n_factors": 2.5}, "n_factors must"),
        ({"n_draws": 3}, "n_draws must"),
        ({"mean_model": "smooth"}, "mean_model must"),
        ({"thin": 0}, "thin must"),
        ({"prior": {"nu": 3}}, "local_degrees"),
        ({"prior": {"noise_rate": 0}}, "noise_rate.*positive"),
        ({"n_draws": 10**10}, "GB.*Lower n_draws"),
        ({"n_basis": 10**10}, "GB.*Lower"),
    ],
)
def test_bad_settings(Model, settings, message):
    with pytest.raises(ValueError, match=message):
        Model(**settings).fit(np.random.default_rng(0).normal(size=(5, 8)))
