"""Labelled results, and the warnings about ties, people and stored models."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skfda_eeg import BayesFPCA, BayesLongFPCA
from skfda_eeg.datasets import make_bayes_curves
from skfda_eeg.exceptions import (
    RefitWarning,
    RepeatedSubjectsWarning,
    SkewWarning,
    TiedComponentsWarning,
)
from skfda_eeg.inference import credible_band, posterior_envelope
from tests.bayes.dense import dense_marginals, point_weights
from tests.stored import load, needs_current_libraries

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SHORT = {"n_chains": 1, "n_draws": 200, "n_warmup": 100, "thin": 1, "random_state": 0}


def assert_shares_are_those_of_each_draw(model, weights, covariances, name):
    eigenvalues = np.sort(np.linalg.eigvals(covariances * weights).real)[:, ::-1]
    shares = (eigenvalues / eigenvalues.sum(axis=1, keepdims=True))[:, :2]
    result = model.results(level=0.8)
    for variable, draws in [(name, shares), (f"cumulative_{name}", shares.cumsum(axis=1))]:
        summaries = [result[variable + end] for end in ("_lower", "", "_upper")]
        assert_allclose(summaries, np.quantile(draws, [0.1, 0.5, 0.9], axis=0))
        assert summaries[0].attrs == {"level": 0.8, "kind": "pointwise"}


def test_shares_of_variance_with_intervals(small):
    model, X = small
    marginals, (trial, curve) = dense_marginals(model, X), point_weights(X)
    names = {"curve": "explained_variance_ratio"}
    if "trial" in X.dims:
        names = {role: f"{role}_variance_ratio" for role in marginals}
    for role, name in names.items():
        weights = curve if role == "curve" else trial
        assert_shares_are_those_of_each_draw(model, weights, marginals[role], name)


def test_results_can_be_stored_without_pickle(small, tmp_path):
    model, X = small
    result = model.results()
    assert result["mean"].dims == X.dims[1:]
    assert_allclose(result["mean"], model.mean_)
    assert_allclose(
        [result["mean_lower"], result["mean_upper"]], credible_band(model.draws_["mean"])
    )
    result.to_netcdf(tmp_path / "result.nc", engine="scipy")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc", engine="scipy"), result)
    assert result.to_dataframe().notna().all(axis=None)


def test_only_tied_components_warn():
    rng = np.random.default_rng(0)
    waves = np.sin(np.outer([1, 2, 3], np.linspace(0, np.pi, 20)))
    scores = np.linalg.qr(rng.normal(size=(40, 3)))[0] * [30, 6, 6]
    X = scores @ waves + 0.1 * rng.normal(size=(40, 20))
    with pytest.warns(TiedComponentsWarning, match="component 1, 2 "):
        BayesFPCA(3, **SHORT).fit(X)
    with warnings.catch_warnings():
        warnings.simplefilter("error", TiedComponentsWarning)
        model = BayesFPCA(0.99, **SHORT).fit(X)
        posterior_envelope(model, "components", 0)
        credible_band(model.draws_["components"].sel(component=0))
        credible_band(model.draws_["explained_variance"])
    assert model.draws_["component_is_tied"].values.tolist() == [False, True, True]
    with pytest.warns(TiedComponentsWarning, match="component 2 "):
        posterior_envelope(model, "components", 2)
    with pytest.warns(TiedComponentsWarning, match="component 1 "):
        credible_band(model.draws_["components"].sel(component=1))


@pytest.mark.filterwarnings("error::skfda_eeg.exceptions.DataWarning")
@pytest.mark.parametrize("Model", [BayesFPCA, BayesLongFPCA])
def test_only_the_eigenfunctions_of_skewed_data_warn(Model):
    rng = np.random.default_rng(0)
    logs = 0.7 * rng.normal(size=(60, 1)) + 0.1 * rng.normal(size=(60, 8))
    Model(1, **SHORT).fit(logs).results()
    model = Model(1, **SHORT).fit(np.exp(logs))
    name = "components" if Model is BayesFPCA else "curve_components"
    credible_band(model.draws_["mean"])
    with pytest.warns(SkewWarning, match="log=True") as caught:
        model.results()
        posterior_envelope(model, name)
        credible_band(model.draws_[name][:, :, 0])
    assert len(caught) == 3


@pytest.mark.filterwarnings("ignore::skfda_eeg.exceptions.TiedComponentsWarning")
@pytest.mark.parametrize("Model", [BayesFPCA, BayesLongFPCA])
def test_several_rows_of_one_person_warn(Model):
    X = make_bayes_curves(20, 8, noise_variance=1, random_state=0)[0]
    with pytest.warns(RepeatedSubjectsWarning, match="10 subjects.*groupby"):
        Model(1, **SHORT).fit(X.assign_coords(subject=np.arange(20) // 2))


@pytest.mark.parametrize("name", ["BayesFPCA", "BayesLongFPCA"])
@needs_current_libraries
def test_stored_models_ask_to_be_refitted_and_give_results(name):
    with pytest.warns(RefitWarning, match="flatten sharp peaks"):
        model = load(Path(__file__).parents[1] / "stored" / "format_1" / f"{name}.model.gz")
    assert model.mean_model == "free"
    X = model.results()["mean"]
    share = "explained_variance_ratio" if name == "BayesFPCA" else "curve_variance_ratio"
    covariances = dense_marginals(model, X)["curve"]
    assert_shares_are_those_of_each_draw(model, point_weights(X)[1], covariances, share)
