"""The hybrid models where noise is coloured, shared between channels and of full rank."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from skfda_eeg import BandFilter, HybridPCA, MultilevelHybridPCA, WelchPSD
from skfda_eeg._messages import RefitWarning
from skfda_eeg._numerics.hybrid.level_moments import pair_sums
from skfda_eeg._numerics.hybrid.products import ProductBasis
from skfda_eeg.datasets import make_hybrid, make_multilevel_hybrid
from tests.decomposition.test_hybrid import columns
from tests.stored import load


@pytest.fixture(scope="module")
def eeg(real_data):
    file = np.load(real_data / "eegmat_125hz.npz")
    return file["counts"][:, 0, ::2, :2500] * file["microvolts_per_count"]


@pytest.fixture(scope="module")
def halves(eeg):
    """Log spectra of two stretches of each recording: (36, 2, 10, 30)."""
    stretches = eeg.reshape(36, 10, 2, -1).swapaxes(1, 2)
    return WelchPSD(sfreq=125, fmin=1, fmax=30, log=True).fit_transform(stretches)[..., ::2]


@pytest.mark.parametrize("with_curve", [True, False])
def test_variation_between_trials_is_not_white_noise(eeg, with_curve):
    X = BandFilter(h_freq=12, sfreq=125).fit_transform(eeg).reshape(36, 10, 20, 125)[..., :25]
    X = X if with_curve else X[..., ::10]  # three points are not smoothed
    model, residuals = HybridPCA(3).fit(X), X - X.mean(axis=0)
    flat = residuals.swapaxes(0, 1).reshape(10, -1)
    shares = np.linalg.eigvalsh(flat @ flat.T)[::-1] / (flat**2).sum()
    assert model.white_noise_variance_ < 0.01 * flat.var()
    assert model.trial_to_trial_variance_ > 0.8 * flat.var()
    assert_allclose(model.marginal_variance_ratio_["channel"], shares[:3], atol=0.01)
    assert model.marginal_variance_ratio_["trial"][0] < 0.1
    paper = HybridPCA(3, method="paper").fit(X)
    assert paper.white_noise_variance_ > 0.4 * flat.var()


def test_white_noise_is_told_from_variation_between_trials():
    X, _, truth = make_hybrid(15, effect=0, n_trials=12, n_points=12, random_state=0)
    channels, _, curves = truth.marginals.values()
    scores = np.random.default_rng(0).normal(size=(30, 1, 12, 1))
    model = HybridPCA().fit(X + 3 * scores * np.outer(channels[0], curves[0])[:, None])
    assert_allclose([model.white_noise_variance_, model.trial_to_trial_variance_], [0.5, 1], 0.15)


def test_splines_grow_to_follow_fast_rhythms():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 150)
    waves = np.sqrt(2) * np.sin(2 * np.pi * np.outer([22, 1], time))
    model = HybridPCA(2).fit(rng.normal(size=(40, 2)) * [2, 1] @ waves)
    assert model.white_noise_variance_ < 0.05
    assert abs(np.trapezoid(model.marginals_["curve"].components[0] * waves[0], time)) > 0.95


@pytest.mark.parametrize("channels", [slice(None), slice(9, None)])
def test_the_roughness_of_a_coarse_spectrum_is_not_white_noise(halves, channels):
    X = halves[:, :, channels, ::5]
    model = MultilevelHybridPCA(2).fit(X)
    first, second = ((X - X.mean(axis=0)) * np.sqrt(model.axes_["curve"].weights)).swapaxes(0, 1)
    plain = 2 * (first * second).sum() / (first**2 + second**2).sum()
    assert model.icc_ == pytest.approx(plain, abs=0.01)
    if X.shape[2] > 1:
        squares = np.linalg.svd(first.reshape(-1, 6))[1] ** 2
        shares = HybridPCA(2).fit(X[:, 0]).marginal_variance_ratio_["curve"]
        assert_allclose(shares, squares[:2] / squares.sum(), atol=0.01)


@pytest.mark.parametrize("trouble", ["uneven channels", "lost channels", "average reference"])
def test_white_noise_is_still_found(trouble):
    rng = np.random.default_rng(0)
    X = make_multilevel_hybrid(10, effect=0, n_points=12, noise_variance=0, random_state=0)[
        0
    ].values
    spread = np.geomspace(0.05, 0.5, 9) if trouble == "uneven channels" else np.full(9, 0.2)
    noise = spread[:, None] * rng.normal(size=X.shape)
    if trouble == "lost channels":
        noise[rng.random(X.shape[:3]) < 0.15] = np.nan
    if trouble == "average reference":
        X, noise = (part - part.mean(axis=2, keepdims=True) for part in (X, noise))
    found = MultilevelHybridPCA(2).fit(X + noise).white_noise_variance_
    assert found == pytest.approx(np.nanvar(noise), rel=0.15)


@pytest.mark.parametrize("n_components", [0.9, 0.99])
def test_variances_and_scores_of_real_spectra_are_not_inflated(halves, n_components):
    halves, rng = halves - halves.mean(axis=0), np.random.default_rng(0)
    people, days = halves.mean(axis=1), (halves[:, 0] - halves[:, 1]) / np.sqrt(2)
    X = people[:, None] + days[np.column_stack([rng.permutation(36), rng.permutation(36)])]
    model = MultilevelHybridPCA(n_components).fit(X)
    weights = np.tile(model.axes_["curve"].weights, 10)
    between, within = ((part.reshape(36, -1) ** 2 @ weights).mean() for part in (people, days))
    within -= 10 * model.white_noise_variance_
    assert model.icc_ == pytest.approx(between / (between + within), abs=0.03)
    assert sum(level.variances.sum() for level in model.levels_.values()) < between + within
    true, plain = (
        (part.reshape(36, -1) * weights) @ columns(model.between_)
        for part in (people, (X - model.mean_).mean(axis=1))
    )
    assert ((model.transform(X) - true) ** 2).sum() < ((plain - true) ** 2).sum()


def test_moments_and_their_scores_are_each_product_s_analysis_of_variance():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(30, 1, 3, 4)) + rng.normal(size=(30, 3, 3, 4))).cumsum(axis=-1)
    model = MultilevelHybridPCA(2, method="moments").fit(X)
    residuals, weights = (X - X.mean(axis=0)).reshape(30, 3, -1), model.axes_["curve"].weights
    for depth, (name, level) in enumerate(model.levels_.items()):
        design = columns(level)
        projections = (residuals * np.tile(weights, 3)) @ design
        within = projections.var(axis=1, ddof=1).mean(axis=0)
        both = [projections.mean(axis=1).var(axis=0) - within / 3, within]
        assert_allclose([level.variances, level.other_variances], both[:: 1 - 2 * depth], 1e-6)

        shared, own = ((design * variances) @ design.T for variances in both)
        covariance = np.kron(np.ones((3, 3)), shared) + np.kron(np.eye(3), own)
        covariance += model.noise_variance_ * np.eye(36)
        solved = np.linalg.solve(covariance, residuals.reshape(30, -1).T).T.reshape(30, 3, -1)
        scores = solved @ design * level.variances
        expected = scores if depth else scores.sum(axis=1)
        assert_allclose(model.level_scores(X, name), expected, atol=1e-6)


def test_moments_allow_for_gaps():
    rng = np.random.default_rng(0)
    margins = [np.linalg.qr(rng.normal(size=(size, 2)))[0].T for size in (4, 3)]
    basis, spread = ProductBasis.complete(margins), np.array([2, 1, 1, 0.5])
    scores = spread * rng.normal(size=(6000, 1, 4)) + spread[::-1] * rng.normal(size=(6000, 3, 4))
    X = basis.expand(scores) + rng.normal(size=(6000, 3, 4, 3))
    X[rng.random((6000, 3, 4)) < 0.25] = np.nan
    found = pair_sums(X, basis, np.ones((4, 3))).variances(white_noise=1.0)
    assert_allclose(found, [spread**2, spread[::-1] ** 2], rtol=0.06, atol=0.08)


@pytest.mark.parametrize("kind", [HybridPCA, MultilevelHybridPCA])
def test_a_lost_channel_is_predicted_about_as_well_as_by_least_squares(halves, kind):
    X = halves[:, 0] if kind is HybridPCA else halves
    channels = np.arange(12) % 10
    seen, lost = X.copy(), (np.arange(12), *[0] * (X.ndim - 3), channels)
    seen[lost] = np.nan
    first, plain = halves[:, 0] - halves[12:, 0].mean(axis=0), 0.0
    for row, channel in enumerate(channels):
        others = np.delete(first, channel, axis=1).swapaxes(1, 2)
        weights = np.linalg.lstsq(others[12:].reshape(-1, 9), first[12:, channel].ravel())[0]
        plain += ((others[row] @ weights - first[row, channel]) ** 2).sum()
    found, paper = (
        ((kind(0.9, method=method).fit(seen).reconstruct(seen) - X)[lost] ** 2).sum()
        for method in ("auto", "paper")
    )
    assert found < 1.05 * plain and found < 0.9 * paper


@pytest.mark.parametrize("kind", [HybridPCA, MultilevelHybridPCA])
def test_a_search_finds_a_size_within_its_range(halves, kind):
    X = halves[:, 0] if kind is HybridPCA else halves
    search = GridSearchCV(kind(), {"n_components": [1, 4, 10]}, cv=2, refit=False).fit(X)
    assert search.best_params_ == {"n_components": 4}


def test_a_search_finds_the_true_size_of_a_simulation():
    X = make_multilevel_hybrid(20, effect=0, n_points=12, random_state=0)[0]
    search = GridSearchCV(MultilevelHybridPCA(), {"n_components": [1, 2, 3]}, cv=2, refit=False)
    assert search.fit(X).best_params_ == {"n_components": 2}


@pytest.mark.parametrize(
    ("name", "reason"), [("HybridPCA", "lost channel"), ("MultilevelHybridPCA", "icc_ is too low")]
)
def test_a_model_of_the_first_release_asks_to_be_refitted(name, reason):
    with pytest.warns(RefitWarning, match=reason):
        model = load(Path(__file__).parents[1] / "stored" / "format_1" / f"{name}.model.gz")
    assert_allclose(model.results()["mean"], model.mean_)
