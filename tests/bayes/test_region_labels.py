"""People, labels and Pipelines in the regional regression and its checks."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skfda_eeg import BayesRegionRegressor
from skfda_eeg.datasets import make_region_power
from skfda_eeg.exceptions import SubjectOverlapWarning
from skfda_eeg.inference import log_density_scorer, loo, predictive_band, residual_test

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::skfda_eeg.exceptions.DataWarning"),
]


def quick(n_draws=8):
    chain = {"n_chains": 1, "n_warmup": 10, "thin": 1, "random_state": 0}
    return BayesRegionRegressor("naive", 4, n_draws=n_draws, **chain)


@pytest.fixture(scope="module")
def study():
    X, y, _ = make_region_power(12, 2, 8, missing=0, random_state=0)
    names = [f"P{row}" for row in range(12)]
    X = X.assign(age=np.random.default_rng(0).uniform(4, 12, 12)).set_axis(names)
    return X, y.assign_coords(subject=names)


def test_a_table_is_matched_to_the_subjects_of_y(study):
    X, y = study
    model, shuffled = quick().fit(X, y), X.sample(frac=1, random_state=0)
    assert_array_equal(quick().fit(shuffled, y).coef_, model.coef_)
    assert model.score(shuffled, y) == model.score(X, y)
    assert_array_equal(model.reconstruct(shuffled, y), model.reconstruct(X, y))
    bands = [predictive_band(model, table, y, random_state=0) for table in (X, shuffled)]
    assert_array_equal(bands[0]["lower"], bands[1]["lower"])
    with pytest.raises(ValueError, match="X does not name the subjects of y: it lacks 'P3'"):
        quick().fit(X.rename({"P3": "typo"}), y)


def test_covariates_may_be_coordinates_of_y(study):
    X, y = study
    y = y.assign_coords({name: ("subject", X[name].to_numpy()) for name in X})
    model = quick().fit(["group", "age"], y)
    assert_array_equal(model.predict(X), quick().fit(X, y).predict(X))
    assert len(residual_test(model, ["group", "age"], y, "subject")) == 12
    assert quick().fit("age", y).covariate_names_ == ["age"]
    with pytest.raises(ValueError, match="names the covariate 'sex'"):
        quick().fit("sex", y)


def test_polars_categories_stay_categories_in_their_order(study):
    polars = pytest.importorskip("polars")
    site = polars.Series(["1", "2", "3"] * 4, dtype=polars.Enum(["3", "1", "2"]))
    model = quick().fit(polars.DataFrame({"site": site}), study[1])
    assert model.covariate_names_ == ["site[1]", "site[2]"]


def test_weighted_score(study):
    X, y = study
    model, weights = quick().fit(X, y), pd.Series(np.arange(12) / 66, X.index)
    flat = y.values.reshape(12, -1), model.predict(X).reshape(12, -1)
    expected = r2_score(*flat, sample_weight=weights, multioutput="variance_weighted")
    assert model.score(X, y, weights[::-1]) == pytest.approx(expected)


@pytest.mark.parametrize("named_by", ["X", "y"])
def test_other_recordings_of_training_people_warn(study, named_by):
    X, y = study[0].reset_index(drop=True), study[1].drop_vars("subject")
    people = [f"person{row // 2}" for row in range(12)]
    X, y = (X.set_axis(people), y) if named_by == "X" else (X, y.assign_coords(subject=people))
    X = X if named_by == "X" else X[["age"]].to_numpy()
    model = quick().fit(X[::2], y[::2])
    for score in (model.score, lambda *given: log_density_scorer(model, *given)):
        with pytest.warns(SubjectOverlapWarning):
            score(X[1::2], y[1::2])
        with warnings.catch_warnings(action="error"):
            score(X[::2], y[::2])


def test_loo_leaves_out_people_through_a_pipeline(study):
    X, y = study[0][["age"]].to_numpy(), study[1].rename(subject="recording").copy()
    y = y.assign_coords(subject=("recording", np.arange(12) % 6))
    y[[2, 8]] += 6
    pipeline = make_pipeline(StandardScaler(), quick(100)).fit(X, y)
    assert list(loo(pipeline).pointwise.index) == [f"P{row}" for row in range(6)]
    result, theirs = loo(pipeline, X, y, refit=True), y["subject"].values == 2
    others = clone(pipeline).fit(X[~theirs], y[~theirs])
    densities = others[-1].log_likelihood(others[0].transform(X[theirs]), y[theirs])
    expected = logsumexp(densities.sum("subject")) - np.log(100)
    assert_allclose(result.pointwise.loc["P2", "elpd"], expected)
