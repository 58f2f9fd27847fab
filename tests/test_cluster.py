"""Fits, searches and resampling on a Dask cluster of two processes on loopback."""

import os

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV, cross_val_predict

from skfda_eeg import (
    AdaptiveCARRClassifier,
    BayesFPCA,
    CARRGFLMClassifier,
    HybridPCA,
    MultiDimFPCA,
    TrialTrendModel,
    datasets,
    inference,
)
from skfda_eeg.model_selection import SubjectKFold
from tests.cases import all_cases

CASES = all_cases()


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        yield client


def n_tasks(client):
    return client.cluster.scheduler.n_tasks


def assert_same(actual, expected, rtol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.nanmax(np.abs(expected)))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_lazy_fit_on_the_cluster_equals_the_eager_one(client, case):
    X, y = case.make()
    lazy, before = X.chunk({X.dims[0]: len(X) // 3 + 1}), n_tasks(client)
    assert_same(case.numbers(case.fit(lazy, y), lazy), case.numbers(case.fit(X, y), X), case.rtol)
    assert n_tasks(client) > before


def search(n_jobs):
    X, y, _ = datasets.make_carr_gflm(120, n_channels=3, n_points=12, random_state=0)
    model = GridSearchCV(CARRGFLMClassifier("age"), {"n_basis": [4, 5]}, cv=2, n_jobs=n_jobs)
    return model.set_params(scoring="neg_log_loss").fit(X, y).cv_results_["mean_test_score"]


def adaptive_folds(n_jobs):
    X, y, _ = datasets.make_carr_gflm(60, n_channels=3, n_points=12, random_state=0)
    X, folds = X.assign_coords(subject=np.arange(60) // 3), SubjectKFold(2, True, 0)
    model = AdaptiveCARRClassifier("age")
    return cross_val_predict(model, X, y, cv=folds, n_jobs=n_jobs, method="predict_proba")


def chains(n_jobs):
    model = BayesFPCA(2, n_draws=20, n_warmup=20, n_chains=2, n_jobs=n_jobs, random_state=0)
    return model.fit(datasets.make_bayes_curves(14, 12, random_state=0)[0]).draws_["mean"].values


def permutations(n_jobs):
    X, y, _ = datasets.make_hybrid(6, effect=0, n_trials=8, n_points=10, random_state=0)
    return inference.group_test(HybridPCA(), X, y, n_jobs=n_jobs, random_state=0).to_numpy()


def band(n_jobs):
    X, y, _ = datasets.make_carr_gflm(60, n_channels=3, n_points=12, random_state=0)
    X = (X + X.values.std() * np.asarray(y)[:, None, None]).chunk({X.dims[0]: 25})
    return inference.group_difference(X, y, "age", n_jobs=n_jobs, random_state=0)["lower"].values


def refits(n_jobs):
    X = datasets.make_multidim_erps(12, n_trials=8, n_points=12, random_state=0)[0]
    return inference.icc_interval(MultiDimFPCA(), X, n_resamples=4, n_jobs=n_jobs, random_state=0)


def double_bootstrap(n_jobs):
    X = datasets.make_trend_scores(20, random_state=0)[0]
    contrast = {X.group.values[0]: 1, X.group.values[-1]: -1}
    return inference.bootstrap_contrast(
        TrialTrendModel("group"), X, contrast, 0.8, 5, component=0, n_jobs=n_jobs, random_state=0
    ).simultaneous_upper.values


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "work", [search, adaptive_folds, chains, permutations, band, refits, double_bootstrap]
)
def test_one_core_two_cores_and_the_cluster_agree(client, work):
    expected, before = work(1), n_tasks(client)
    assert_same(work(2), expected, 1e-10)
    with joblib.parallel_config(backend="dask"):
        assert_same(work(2), expected, 1e-10)
    assert n_tasks(client) > before


def test_a_fit_survives_the_loss_of_a_worker(client, tmp_path):
    marker = tmp_path / "a worker has died"

    def die_once(block, block_id=None):
        if block_id[0] == 4 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    X, y, _ = datasets.make_carr_gflm(120, n_channels=3, n_points=12, random_state=0)
    chunks = X.chunk(subject=20).data
    fragile = X.copy(data=chunks.map_blocks(die_once, meta=chunks._meta))
    coef = CARRGFLMClassifier("age").fit(fragile, y).coef_
    assert marker.exists()
    assert_same(coef, CARRGFLMClassifier("age").fit(X, y).coef_)
