import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skfda_eeg import AdaptiveCARRClassifier, CARRGFLMClassifier, MultiGFLMClassifier, plotting
from skfda_eeg.datasets import make_carr_gflm

X, Y, TRUTH = make_carr_gflm(150, n_channels=4, n_points=12, random_state=0)
X = X.rename(curve="freq")


@pytest.fixture(scope="module")
def model():
    return CARRGFLMClassifier("age", n_basis=4).fit(X, Y)


def test_lines_are_the_models_slices(model):
    (panel,) = plotting.plot_mean_function(model, [0.2, 0.7], ["R3"]).axes
    np.testing.assert_allclose(panel.lines[1].get_ydata(), model.mean_function([0.7])[0, 2])
    assert (panel.get_title(), panel.get_xlabel()) == ("R3", "Frequency (Hz)")
    figure, axes = plt.subplots(2, 2)
    assert plotting.plot_coef_function(model, [0.5], ax=axes) is figure
    coef = model.coef_function([0.5]).isel(covariate=0, channel=3)
    np.testing.assert_allclose(axes[1, 1].lines[0].get_ydata(), coef.estimate)
    band = axes[1, 1].collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], [coef.lower.min(), coef.upper.max()])
    alone = plotting.plot_coef_function(model, [0.5], [3], level=None).axes[0]
    np.testing.assert_allclose(alone.lines[0].get_ydata(), coef.estimate)
    assert not alone.collections


def test_contributions_are_bars_or_a_scalp_map(model):
    heights = [
        bar.get_height() for bar in plotting.plot_channel_contributions(model, X).axes[0].patches
    ]
    np.testing.assert_allclose(heights, model.channel_contributions(X, True).mean("subject"))
    named = X.assign_coords(channel=["fz", "T3", "T8", "Oz"])
    panel = plotting.plot_channel_contributions(MultiGFLMClassifier().fit(named, Y), named).axes[0]
    assert panel.images and [text.get_text() for text in panel.texts] == ["fz", "T3", "T8", "Oz"]


def test_probabilities_are_drawn_against_the_covariate(model):
    line = plotting.plot_predicted_probabilities(model, X, Y).axes[0].lines[1]
    np.testing.assert_allclose(line.get_xdata(), X.age[Y == 1])
    np.testing.assert_allclose(line.get_ydata(), model.predict_proba(X)[Y == 1, 1])


def test_three_classes_need_a_label():
    model = CARRGFLMClassifier(n_basis=4).fit(X, np.digitize(TRUTH.linear_predictor, [-0.5, 0.5]))
    with pytest.raises(ValueError, match=r"label must be one of \[0, 1, 2\]"):
        plotting.plot_coef_function(model)
    line = plotting.plot_coef_function(model, label=2).axes[0].lines[0]
    np.testing.assert_allclose(line.get_ydata(), model.coef_[2, 0, 0])
    middle = plotting.plot_class_deviations(model, X, model.predict(X), 0).axes[1]
    np.testing.assert_allclose(middle.lines[2].get_ydata(), model.coef_[2, 0, 0])


def test_a_model_is_found_in_a_pipeline_or_a_search():
    pipeline = make_pipeline(FunctionTransformer(np.tanh), CARRGFLMClassifier("age", n_basis=4))
    search = GridSearchCV(pipeline, {"carrgflmclassifier__n_basis": [5]}, cv=2).fit(X, Y)
    expected = search.best_estimator_[-1].channel_contributions(np.tanh(X), absolute=True)
    for holder in (search, search.best_estimator_):
        bars = plotting.plot_channel_contributions(holder, X).axes[0].patches
        np.testing.assert_allclose([bar.get_height() for bar in bars], expected.values.mean(axis=0))
    with pytest.raises(TypeError, match="HybridPCA.*got FunctionTransformer, CARRGFLMClassifier"):
        plotting.plot_hybrid_variance(search)
    with pytest.raises(NotFittedError):
        plotting.plot_coef_function(pipeline)


def test_an_estimate_alone_costs_no_intervals(model, monkeypatch):
    monkeypatch.setattr(type(model), "_coef_margin", lambda *_: pytest.fail("intervals"))
    assert len(plotting.plot_coef_function(model, channels=[0], level=None).axes[0].lines) == 4


def test_the_three_rows_of_the_papers_figure(model):
    figure = plotting.plot_class_deviations(model, X, Y, "R2", at=[0.2, 0.8])
    top, middle, bottom = (panel.lines for panel in figure.axes[1::2])
    deviation = model.class_deviations(X, Y, [0.8]).deviation.sel(channel="R2")[1, 0]
    coef = model.coef_function([0.8], None).estimate.sel(channel="R2")[0]
    for line, expected in [(top[1], deviation), (middle[0], coef), (bottom[1], deviation * coef)]:
        np.testing.assert_allclose(line.get_ydata(), expected)
    assert figure.axes[1].get_title() == "R2, age 0.8"


def test_an_adaptive_model_with_categories_and_labels_in_another_order():
    named = X.assign_coords(
        subject=[f"s{i}" for i in range(len(X))], site=("subject", np.resize(["a", "b"], len(X)))
    )
    model = AdaptiveCARRClassifier(["age", "site"]).fit(named, Y)
    at = {"site": ["b", "a"], "age": 0.3}
    (panel,) = plotting.plot_pattern_function(model, channels=["R1"], at=at).axes
    np.testing.assert_allclose(panel.lines[1].get_ydata(), model.pattern_function(at)[1, 0])
    legend = panel.get_legend()
    assert [text.get_text() for text in (legend.get_title(), *legend.texts)] == ["site", "b", "a"]
    backwards = pd.Series(Y, named.subject.values)[::-1]
    line = plotting.plot_predicted_probabilities(model, named, backwards).axes[0].lines[1]
    np.testing.assert_allclose(line.get_xdata(), X.age[Y == 1])
    np.testing.assert_allclose(line.get_ydata(), model.predict_proba(named)[Y == 1, 1])
