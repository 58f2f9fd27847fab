import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_eeg import BayesRegionRegressor, plotting
from skfda_eeg.datasets import make_region_power


@pytest.fixture(scope="module")
def fitted():
    X, y, _ = make_region_power(12, 3, 20, missing=0.1, random_state=0)
    model = BayesRegionRegressor("naive", 5, n_draws=30, n_warmup=30, n_chains=1, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        return model.fit(X, y), X, y


def test_curves_are_drawn_in_the_panel_of_their_region(fitted):
    model = fitted[0]
    panel = plotting.plot_region_means(model, regions=["R3", "R1"]).axes[0]
    assert panel.get_title() == "R3" and len(panel.collections) == 9
    assert_allclose(panel.lines[1].get_ydata(), model.intercept_[2] + model.coef_[0, 2])
    panel = plotting.plot_region_coefficients(model, "group[C]").axes[1]
    assert_allclose(panel.lines[0].get_ydata(), model.coef_[1, 1])
    figure, ax = plt.subplots()
    groups = {"group": "B"}, {"group": "C"}
    assert plotting.plot_region_contrast(model, *groups, regions=["R2"], ax=ax) is figure
    assert_allclose(ax.lines[0].get_ydata(), model.coef_[0, 1] - model.coef_[1, 1])
    with pytest.raises(ValueError, match="covariate must be one of"):
        plotting.plot_region_coefficients(model, "age")


def test_fits_show_the_chosen_subject(fitted):
    model, X, y = fitted
    panel = plotting.plot_region_fits(model, X, y, [(0, "R1"), (7, "R2")], random_state=0).axes[1]
    assert panel.get_title() == "Subject 7, R2"
    assert_array_equal(panel.lines[0].get_ydata(), y[7, 1])
    assert len(plotting.plot_region_fits(model, X, y, random_state=0).axes) == 4


def test_correlation_is_that_of_the_covariance(fitted):
    covariance = fitted[0].covariance().values.reshape(60, 60)
    spread = np.sqrt(covariance.diagonal())
    mesh = plotting.plot_region_correlation(fitted[0]).axes[0].collections[0]
    assert_allclose(mesh.get_array(), covariance / np.outer(spread, spread))


def test_common_names_of_arguments(fitted):
    (panel,) = plotting.plot_region_means(fitted[0], at=["B"], channels=["R2"], level=0.9).axes
    assert panel.get_title() == "R2" and len(panel.collections) == 1
    with pytest.raises(ValueError, match="left out when regions is given"):
        plotting.plot_region_coefficients(fitted[0], regions=["R1"], channels=["R2"])


def test_fits_match_covariates_by_label(fitted):
    model, X, y = fitted
    names = [f"P{row}" for row in range(len(X))]
    X, y = X.set_axis(names), y.assign_coords(subject=names, group=("subject", X["group"]))
    first, *others = (
        plotting.plot_region_fits(model, table, y, [(7, "R2")], random_state=0).axes[0].lines[1]
        for table in (X, X[::-1], ["group"])
    )
    for line in others:
        assert_array_equal(line.get_ydata(), first.get_ydata())
