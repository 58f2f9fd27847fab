from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from skfda_eeg import MultiDimFPCA, plotting
from tests.cases.multidim import make

NAMES = [name for name in plotting.__all__ if name.startswith("plot_multidim")]


@pytest.fixture(scope="module")
def model():
    return MultiDimFPCA(2, by_group=True).fit(make()[0], ["a", "b"] * 6)


def panels_of(figure):
    return [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]


@pytest.mark.parametrize("name", NAMES)
def test_draws_on_given_axes_with_labels(model, name):
    plot = getattr(plotting, name)
    if name.endswith(("paths", "scores")):
        plot = partial(plot, X=make()[0])
    figure, axes = plt.subplots(1, len(panels_of(plot(model))), squeeze=False)
    assert plot(model, ax=axes) is figure
    assert all(ax.has_data() and ax.get_xlabel() and ax.get_ylabel() for ax in axes.ravel())


def test_figures_show_the_models_numbers(model):
    def image(figure, panel):
        return panels_of(figure)[panel].collections[0].get_array()

    level = model.levels_["channel"]
    assert_allclose(image(plotting.plot_multidim_mean(model, "Cz"), 0), model.mean_[1])
    assert_allclose(
        image(plotting.plot_multidim_first_stage(model, "channel"), 1), level.first_stage[1]
    )
    assert_allclose(image(plotting.plot_multidim_surfaces(model, "channel"), 2), level.surfaces[2])
    mean, plus, _ = plotting.plot_multidim_modes(model, "channel").axes[1].lines
    largest = np.sqrt(level.variances[0]) * np.abs(level.surfaces[0]).max()
    assert np.abs(plus.get_ydata() - mean.get_ydata()).max() == pytest.approx(largest)
    lines = plotting.plot_multidim_icc(model).axes[0].lines
    assert_allclose(lines[2].get_ydata(), model.groups_["b"].icc_by_trial_)


def test_icc_band_needs_limits_by_trial(model):
    limits = np.zeros(8), np.ones(8)
    assert (
        len(plotting.plot_multidim_icc(model, {"a": limits, "b": limits}).axes[0].collections) == 2
    )
    with pytest.raises(ValueError, match="by_trial=True"):
        plotting.plot_multidim_icc(model, (0.2, 0.6))


def test_scores_are_drawn_by_group(model):
    X = make()[0].assign_coords(site=("subject", ["$b$", "_a"] * 6))
    left, right = plotting.plot_multidim_scores(model, X, "site", (1, 0)).axes
    assert_allclose(left.collections[1].get_offsets(), model.transform(X)[1::2, [1, 0]])
    assert [text.get_text() for text in left.get_legend().get_texts()] == ["$b$", "_a"]
    fitted = model.inverse_transform(model.transform(X)).mean(axis=1).swapaxes(1, 2)
    assert np.isclose(fitted, right.lines[0].get_ydata()).all(axis=-1).any()
    lines = plotting.plot_multidim_paths(model, X, "site").axes[1].lines
    assert_allclose(lines[6].get_ydata(), model.first_stage_scores(X)[1, :, 1])
