from copy import copy
from functools import reduce

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from skfda_eeg import HybridPCA, MultilevelHybridPCA
from skfda_eeg.datasets import make_hybrid, make_multilevel_hybrid


def columns(level):
    """A level's products on the flattened grid: (point, product)."""
    bases = [basis.components for basis in level.marginals.values()]
    return np.transpose(
        [reduce(np.kron, map(np.ndarray.__getitem__, bases, row)) for row in level.component_index]
    )


def textbook(model, X, variances=None):
    """Log-likelihoods, scores and fits from each subject's full covariance matrix."""
    levels = list(model.levels_.values())
    if variances is None:
        variances = [*(level.variances for level in levels), model.noise_variance_]
    design, prior = columns(levels[0]), variances[0]
    if len(levels) == 2:
        count = X.shape[1]
        design = np.hstack([np.tile(design, (count, 1)), block_diag(*[columns(levels[1])] * count)])
        prior = np.r_[prior, np.tile(variances[1], count)]
    densities, scores = [], []
    for row in (X - model.mean_).reshape(len(X), -1):
        seen = ~np.isnan(row)
        covariance = (design[seen] * prior) @ design[seen].T + variances[-1] * np.eye(seen.sum())
        densities.append(multivariate_normal(cov=covariance).logpdf(row[seen]))
        scores.append(prior * (design[seen].T @ np.linalg.solve(covariance, row[seen])))
    return np.array(densities), np.array(scores), model.mean_ + (scores @ design.T).reshape(X.shape)


@pytest.fixture(scope="module", params=["one level", "two levels", "leading products"])
def with_gaps(request):
    if request.param == "one level":
        X = make_hybrid(6, effect=0, noise_variance=0.05, n_trials=5, n_points=6, random_state=0)[0]
        model, X = HybridPCA(2, grid=[1, 4, 8, 13, 30, 31], method="paper"), X.values[:, 2:5].copy()
    else:
        X = make_multilevel_hybrid(6, effect=0, n_repeats=3, n_points=7, random_state=0)[0]
        fraction = 1.0 if request.param == "two levels" else 0.8
        model, X = MultilevelHybridPCA(2, fraction, method="paper"), X.values[:, :, 1:5].copy()
    X[:4][np.random.default_rng(0).random(X[:4].shape) < 0.3] = np.nan
    X[4, 1:] = X[5, 0] = X[6, :, 1] = np.nan
    return model.fit(X), X


def test_likelihood_scores_and_fit_equal_the_dense_mixed_model(with_gaps):
    model, X = with_gaps
    densities, scores, fitted = textbook(model, X)
    assert_allclose(model.score_samples(X), densities, rtol=1e-10)
    assert_allclose(copy(model).set_params(scoring="likelihood").score(X), densities.mean())
    assert_allclose(model.log_likelihood_path_[-1], densities.sum(), rtol=1e-8)
    assert_allclose(model.transform(X), scores[:, : model.n_components_], atol=1e-9)
    assert_allclose(model.reconstruct(X), fitted, atol=1e-9)
    if isinstance(model, MultilevelHybridPCA):
        within = model.level_scores(X, "within").values.reshape(len(X), -1)
        assert_allclose(within, scores[:, model.n_components_ :], atol=1e-9)


def test_variances_are_a_maximum_that_is_climbed_to(with_gaps):
    model, X = with_gaps
    assert np.diff(model.log_likelihood_path_).min() > -1e-9
    best = [*(level.variances for level in model.levels_.values()), model.noise_variance_]
    top = textbook(model, X)[0].sum()
    for at in range(len(best)):
        for factor in (0.98, 1.02):
            moved = [part * factor if index == at else part for index, part in enumerate(best)]
            assert textbook(model, X, moved)[0].sum() < top


def test_components_are_orthonormal_and_variances_positive(with_gaps):
    model, _ = with_gaps
    for level in model.levels_.values():
        assert level.variances.min() > 0 and np.all(np.diff(level.variances) <= 0)
        for role, basis in level.marginals.items():
            gram = basis.components * model.axes_[role].weights @ basis.components.T
            assert_allclose(gram, np.eye(len(gram)), atol=1e-10)
            assert basis.variances.min() > 0


def test_recovers_the_design_from_few_trials():
    X, _, truth = make_hybrid(150, effect=0, n_trials=16, n_points=16, random_state=0)
    lost = np.random.default_rng(0).random((300, 1, 16, 1)) < 0.55
    model = HybridPCA().fit(np.where(lost, np.nan, X))
    for at, (role, basis) in enumerate(model.marginals_.items()):
        overlap = (basis.components * truth.marginals[role]) @ model.axes_[role].weights
        assert np.abs(overlap).min() > 0.93
        true = np.moveaxis(truth.variances, at, 0).sum(axis=(1, 2))
        assert_allclose(basis.variances, true, rtol=0.15)
    true = truth.variances[tuple(model.component_index_.T)]
    assert_allclose(model.explained_variance_, true, rtol=0.35)
    assert_allclose([model.noise_variance_, model.white_noise_variance_], 0.5, rtol=0.04)
    assert np.mean((model.overall_mean_ - truth.mean) ** 2) < 1e-3


def test_ratio_counts_the_components_left_out():
    X, _, truth = make_hybrid(100, effect=0, n_trials=12, n_points=12, random_state=0)
    ratio = HybridPCA(2).fit(X).explained_variance_ratio_
    assert_allclose(
        ratio.sum(), truth.variances[:2, :2, :2].sum() / truth.variances.sum(), atol=0.05
    )


def test_product_variance_keeps_the_fewest_that_reach_it():
    X = make_hybrid(15, effect=0, n_trials=10, n_points=10, random_state=0)[0]
    whole, part = HybridPCA(3).fit(X), HybridPCA(3, 0.8).fit(X)
    shares = np.cumsum(whole.explained_variance_) / whole.explained_variance_.sum()
    assert shares[part.n_components_ - 2] < 0.8 <= shares[part.n_components_ - 1]
    assert part.noise_variance_ > whole.noise_variance_
    assert_allclose(part.inverse_transform(part.transform(X)), part.reconstruct(X), atol=1e-10)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("kind", [HybridPCA, MultilevelHybridPCA])
def test_groups_are_separate_fits_and_the_rest_ignores_them(kind, lazy):
    if kind is HybridPCA:
        X, y, truth = make_hybrid(6, sparse=True, n_trials=8, n_points=8, random_state=0)
    else:
        X, y, truth = make_multilevel_hybrid(8, missing=0.1, n_points=8, random_state=0)
    given = X.chunk({"subject": 5}) if lazy else X
    model = kind(by_group=True).fit(given, np.array(["", "TD", "ASD"])[y])
    assert_allclose(model.transform(X), kind().fit(X).transform(X), atol=1e-7)
    for label, group in (("TD", 1), ("ASD", 2)):
        fit, alone = model.groups_[label], kind().fit(X[y == group])
        assert_allclose(fit.reconstruct(given), alone.reconstruct(X), atol=1e-6)
        assert np.mean((fit.shifts_ - truth.shifts[group - 1]) ** 2) < 0.1
    assert not hasattr(model.set_params(by_group=False).fit(X), "groups_")


def test_lazy_data_are_read_three_times():
    X, y, _ = make_multilevel_hybrid(5, n_points=8, random_state=0)
    reads = []

    def count(block):
        reads.append(len(block))
        return block

    lazy = X.chunk({"subject": 4})
    lazy = lazy.copy(data=lazy.data.map_blocks(count, meta=lazy.data._meta))
    MultilevelHybridPCA(by_group=True).fit(lazy, y)
    assert sum(reads) == 3 * len(X)


@pytest.mark.parametrize("dropped", ["channel", "trial", "curve"])
def test_any_two_margins(dropped):
    X, _, truth = make_hybrid(100, effect=0, n_trials=12, n_points=12, random_state=0)
    X = X.isel({dropped: 3}, drop=True)
    model = HybridPCA(3).fit(X)
    assert list(model.marginals_) == list(X.dims[1:]) and model.component_index_.shape == (9, 2)
    for role, basis in model.marginals_.items():
        overlap = basis.components * model.axes_[role].weights @ truth.marginals[role][0]
        assert np.linalg.norm(overlap) > 0.95
    assert model.reconstruct(X).dims == X.dims


def test_held_out_score_prefers_the_true_size():
    X = make_hybrid(20, effect=0, n_trials=10, n_points=10, random_state=0)[0]
    scores = [HybridPCA(count).fit(X[:30]).score(X[30:]) for count in range(1, 6)]
    assert np.argmax(scores) == 2


def test_a_sharp_peak_in_the_mean_is_not_variation_between_subjects():
    X = np.random.default_rng(0).normal(size=(30, 3, 80))
    X[..., 50] += 20
    model = HybridPCA().fit(X)
    assert_allclose(model.mean_[:, 50], 20, atol=1)
    assert_allclose(model.noise_variance_, 1, rtol=0.1)


def test_large_offset_in_single_precision():
    model = HybridPCA().fit(np.float32([[10001, 10000], [10000, 10001]]))
    assert_allclose(model.marginals_["curve"].components, [[1, -1]])


def test_average_reference_loses_a_channel_component():
    X = np.random.default_rng(0).normal(size=(20, 4, 15)).cumsum(axis=-1)
    model = HybridPCA(4).fit(X - X.mean(axis=1, keepdims=True))
    assert len(model.marginals_["channel"].variances) == 3


def test_long_curves():
    rng, wave = np.random.default_rng(0), np.sqrt(2) * np.sin(np.linspace(0, 2 * np.pi, 3000))
    model = HybridPCA().fit(rng.normal(size=(20, 1)) * wave + rng.normal(size=(20, 3000)))
    assert abs(np.mean(model.marginals_["curve"].components[0] * wave)) > 0.99


def test_two_levels_recover_the_design_with_single_visits():
    X, _, truth = make_multilevel_hybrid(300, effect=0, missing=0.3, n_points=20, random_state=0)
    model = MultilevelHybridPCA(2).fit(X)
    for name, level in model.levels_.items():
        assert_allclose(level.variances, np.sort(truth[name].variances, None)[::-1], rtol=0.25)
        for role, basis in level.marginals.items():
            overlap = (basis.components * truth[name].marginals[role]) @ model.axes_[role].weights
            assert np.abs(overlap).min() > 0.97
    assert_allclose([model.icc_, model.moment_icc_], 2 / 3, atol=0.04)
    assert model.variance_method_ == "likelihood"
    assert MultilevelHybridPCA(2, 0.6).fit(X).icc_ == model.icc_
    scores = model.level_scores(X, "within")
    assert scores.dims == ("subject", "repeat", "component") and "group" in scores.coords
    assert not scores.values[np.isnan(X.values[..., 0, 0])].any()


def test_without_channels_it_is_the_analysis_of_variance():
    """Curves of one shape make a one-way random-effects model, which has a closed form."""
    rng, wave = np.random.default_rng(0), np.sqrt(2) * np.sin(np.linspace(0, np.pi, 20))
    scores = rng.normal(size=(40, 1)) + 0.7 * rng.normal(size=(40, 3))
    X = scores[..., None] * wave + 1e-3 * rng.normal(size=(40, 3, 20))
    model = MultilevelHybridPCA(1).fit(X)
    scores -= scores.mean(axis=0)
    within = scores.var(axis=1, ddof=1).mean()
    between = scores.mean(axis=1).var() - within / 3
    assert list(model.between_.marginals) == ["curve"]
    assert_allclose(model.moment_icc_, between / (between + within), atol=1e-3)
    assert_allclose(model.icc_, between / (between + within), atol=0.01)


def test_no_subject_effect_gives_a_correlation_of_zero():
    half = np.random.default_rng(0).normal(size=(20, 3, 12)).cumsum(axis=-1)
    X = np.stack([half, -half], axis=1)
    model = MultilevelHybridPCA().fit(X)
    assert model.icc_ == pytest.approx(0, abs=1e-6) and model.moment_icc_ == 0
    assert model.between_.marginals["curve"].variances.min() >= 0
    assert_allclose(model.transform(X), 0, atol=1e-4)


def test_no_repeat_axis_is_one_level():
    X = np.random.default_rng(0).normal(size=(20, 12)).cumsum(axis=-1)
    model = MultilevelHybridPCA(0.9).fit(X)
    assert model.within_ is None and np.isnan(model.icc_)
    assert_allclose(model.transform(X), HybridPCA().fit_transform(X))
    with pytest.raises(ValueError, match="one level"):
        model.level_scores(X, "within")


def test_bad_input_names_the_cause(monkeypatch):
    X, y, _ = make_multilevel_hybrid(4, n_points=8, random_state=0)
    with pytest.raises(ValueError, match="Group 3 has only 1 subject"):
        MultilevelHybridPCA(by_group=True).fit(X, [*y[:-1], 3])
    once = X.where(X["repeat"] == xr.DataArray([1, 2] * 4, dims="subject"))
    for spoiled in (once, X.isel(repeat=[0])):
        with pytest.raises(ValueError, match="No subject in X is seen twice along 'repeat'"):
            MultilevelHybridPCA().fit(spoiled)
    with pytest.raises(ValueError, match="No subject in group 2 is seen twice"):
        MultilevelHybridPCA(by_group=True).fit(X.where(X["group"] == 1, once), y)
    with pytest.raises(ValueError, match="no variation"):
        HybridPCA().fit(np.full((7, 9), 0.1))
    for name, value in (
        ("n_components", 0),
        ("product_variance", 80),
        ("n_basis", 2),
        ("method", "ml"),
    ):
        with pytest.raises(ValueError, match=name):
            MultilevelHybridPCA(**{name: value}).fit(X)
    monkeypatch.setenv("SKFDA_EEG_MAX_GB", "1e-6")
    with pytest.raises(MemoryError, match="Lower n_components"):
        MultilevelHybridPCA().fit(X)


@pytest.mark.parametrize("kind", [HybridPCA, MultilevelHybridPCA])
def test_results_are_labelled_and_can_be_written(kind, tmp_path):
    X, y, _ = make_multilevel_hybrid(6, n_points=8, random_state=0)
    X = X.rename(curve="freq").assign_attrs(units="dB")
    X = X.isel(repeat=0, drop=True) if kind is HybridPCA else X
    model, prefix = kind(2, by_group=True).fit(X, y), "between_" * (kind is not HybridPCA)
    model.results().to_netcdf(tmp_path / "fit.nc", engine="scipy")
    found = xr.load_dataset(tmp_path / "fit.nc")
    assert_allclose(
        found["group_mean"].sel(group=2, channel="Cz"), model.groups_[2].mean_[..., 4, :]
    )
    assert_allclose(found[f"{prefix}variance"].dropna("component"), model.explained_variance_)
    curves = model.levels_["between"].marginals["curve"].components
    assert_allclose(found[f"{prefix}freq_components"].dropna("component"), curves)
    assert found["noise_variance"].units == "dB^2" and len(found.to_dataframe()) <= 8 * X[0].size
