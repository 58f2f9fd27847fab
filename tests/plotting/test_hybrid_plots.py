import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skfda_eeg import HybridPCA, MultilevelHybridPCA, plotting
from skfda_eeg.datasets import make_hybrid, make_multilevel_hybrid
from skfda_eeg.inference import group_test


@pytest.fixture(scope="module")
def fit():
    X, y, _ = make_hybrid(10, effect=0.4, sparse=True, n_trials=8, n_points=10, random_state=0)
    return HybridPCA(2, by_group=True).fit(X, y), X, y


def test_eigenfunctions_are_each_group_s(fit):
    model = fit[0]
    figure, axes = plt.subplots(1, 2)
    assert plotting.plot_hybrid_eigenfunctions(model, "trial", ax=axes) is figure
    for line, group in zip(axes[1].lines, model.groups_.values(), strict=False):
        assert_allclose(abs(line.get_ydata()), abs(group.marginals_["trial"].components[1]))


def test_eigenvectors_and_variances(fit):
    model = HybridPCA(2).fit(fit[1].values)
    bars = plotting.plot_hybrid_eigenvectors(model).axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], model.marginals_["channel"].components[0])
    assert plotting.plot_hybrid_eigenvectors(fit[0], 1).axes[0].images
    line = plotting.plot_hybrid_variance(model).axes[-1].lines[0]
    assert_allclose(line.get_ydata()[-1], 100 * model.explained_variance_ratio_.sum())


def test_a_slice_s_component_is_that_of_its_own_data(fit):
    model, X, _ = fit
    slices = [{"trial": 0.3, "curve": 0.45}]
    lines = plotting.plot_hybrid_separability(model, X, "channel", slices=slices).axes[0].lines
    values = (X.values - model.mean_)[:, :, 2, 4]
    expected = np.linalg.svd(values[~np.isnan(values[:, 0])])[2][0]
    assert_allclose(abs(lines[1].get_ydata()), abs(expected), atol=1e-8)
    with pytest.raises(ValueError, match="outside the grid"):
        plotting.plot_hybrid_separability(model, X, slices=[{"trial": 40}])


def test_means_star_the_significant_channel(fit):
    model, X, y = fit
    table = group_test(model, X, y, random_state=0)
    titles = [panel.get_title() for panel in plotting.plot_hybrid_means(model, table).axes]
    assert [title[:2] for title in titles if "*" in title] == ["Cz"]
    with pytest.raises(ValueError, match="a row for each"):
        plotting.plot_hybrid_means(model, table[::-1])
    mesh = plotting.plot_hybrid_surface(model.groups_[1], "Cz").axes[0].collections[0]
    assert_allclose(mesh.get_array(), model.groups_[1].shifts_[4])


def test_two_levels():
    X, y, _ = make_multilevel_hybrid(8, n_points=10, random_state=0)
    model = MultilevelHybridPCA(2, by_group=True).fit(X, y)
    lines = plotting.plot_hybrid_means(model, channels=["Pz"]).axes[0].lines
    assert_allclose(lines[3].get_ydata(), model.groups_[2].mean_[1, 7])
    lines = plotting.plot_hybrid_separability(model, X, level="within").axes[0].lines
    assert_allclose(lines[0].get_ydata(), model.within_.marginals["curve"].components[0])
    with pytest.raises(ValueError, match="without a trial axis"):
        plotting.plot_hybrid_eigenfunctions(model, "trial")


def test_shifts_and_their_distance_from_the_groups_average(fit):
    model = fit[0]
    weights = model.axes_["trial"].weights
    first, second = (weights @ group.shifts_[4] for group in model.groups_.values())
    for centred, expected in ((False, first), (True, (first - second) / 2)):
        (panel,) = plotting.plot_hybrid_shifts(model, ["Cz"], centred=centred).axes
        assert_allclose(panel.lines[0].get_ydata(), expected)
    with pytest.raises(ValueError, match="by_group"):
        plotting.plot_hybrid_shifts(model.groups_[1], centred=True)


def test_scores_by_group(fit):
    model, X, y = fit
    (panel,) = plotting.plot_hybrid_scores(model, X, "group", (2, 0)).axes
    assert_allclose(panel.collections[1].get_offsets(), model.transform(X)[y == 2][:, [2, 0]])


def test_covariances_are_alike_only_under_strong_separability():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 4)
    X = rng.normal(size=(2000, 3, 4)).cumsum(axis=-1) * np.array([1, 3, 1])[:, None]
    X[:, 2] = X[:, 2, ::-1]
    model, slices = HybridPCA().fit(X), [{"channel": at} for at in range(3)]
    panels = plotting.plot_hybrid_covariances(model, X, slices=slices).axes
    covariance = np.cov(X[:, 2].T)
    expected = covariance / np.trapezoid(np.diag(covariance), grid)
    assert_allclose(panels[3].collections[0].get_array(), expected, atol=1e-8)
    similarity = model.slice_components(X, slices=slices)["similarity"].values
    assert similarity[:3].min() > 0.99 and similarity[3] < 0.9
