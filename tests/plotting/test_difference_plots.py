import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from skfda_eeg.inference import group_difference
from skfda_eeg.plotting import plot_group_difference

CHANNELS = ["Fz", "Cz", "Pz", "O1", "O2"]


@pytest.fixture(scope="module")
def result():
    """The groups differ at Pz, from 9 to 10 Hz, at one site alone."""
    y, site = np.resize(["$a$", "_b"], 40), np.repeat(["north", "south"], 20)
    values = np.random.default_rng(0).normal(size=(40, 5, 6))
    values[21::2, 2, 2:4] += 10
    coords = {"channel": CHANNELS, "freq": np.arange(7.0, 13), "site": ("subject", site)}
    X = xr.DataArray(values, coords, ("subject", "channel", "freq"))
    return group_difference(X, y, "site", level=0.99, n_resamples=199, random_state=0)


def test_curves_have_a_bar_under_the_significant_stretch(result):
    figure = plot_group_difference(result, ["Cz", "Pz"])
    quiet, marked = figure.axes
    assert [text.get_text() for text in figure.legends[0].texts] == ["site north", "site south"]
    assert_allclose(marked.lines[-1].get_ydata(), result["estimate"][1, 2])
    (bar,) = marked.patches
    assert (bar.get_x(), bar.get_width()) == (8.5, 2) and not quiet.patches
    assert quiet.get_ylabel() == "_b - $a$" and not quiet.yaxis.label.get_parse_math()


def test_image_outlines_the_significant_cells_and_greys_the_untested(result):
    untested = result.where(result["channel"] != "O2")
    panel = plot_group_difference(untested, kind="image", at="south").axes[0]
    _, full, grey, *outline = panel.collections
    assert np.argwhere(~full.get_array().mask).tolist() == [[2, 2], [2, 3]]
    assert (~grey.get_array().mask).sum(axis=1).tolist() == [0, 0, 0, 0, 6]
    corners = np.vstack([segment for lines in outline for segment in lines.get_segments()])
    assert [*corners.min(axis=0), *corners.max(axis=0)] == [8.5, 1.5, 10.5, 2.5]


def test_scalp_has_a_dot_on_the_significant_channel(result):
    pytest.importorskip("mne")
    axes = plt.subplots(1, 2)[1]
    plot_group_difference(result, kind="scalp", band=(8, 11), ax=axes)
    assert axes[1].get_title() == "site south, 8 to 11 Hz"
    dots = [sum(len(a.get_xdata()) for a in ax.lines if a.get_marker() == "o") for ax in axes]
    assert dots == [0, 1]


def test_bad_requests_name_the_cause(result):
    for arguments, cause in [
        ({"at": "east"}, "north"),
        ({"band": (20, 30)}, "band"),
        ({"channels": ["T7"]}, "T7"),
        ({"result": result.sel(channel="Cz"), "kind": "image"}, "two axes"),
        ({"result": result["estimate"]}, "group_difference returns"),
    ]:
        with pytest.raises(ValueError, match=cause):
            plot_group_difference(**{"result": result, **arguments})
