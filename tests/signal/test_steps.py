"""What the signal steps share: units, positions, column names and threads."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from skfda_eeg import BandFilter, MorletTFT, PeakWindow, SpectralPCA, WelchPSD
from skfda_eeg._numerics import threads
from tests.test_package import run

VALUES = np.random.default_rng(0).normal(size=(3, 2, 100))


@pytest.mark.parametrize(
    ("step", "units"),
    [
        (BandFilter(1, 20), "V"),
        (WelchPSD(), "V²/Hz"),
        (WelchPSD(fmin=1, relative=True, log=True), "ln(1/Hz)"),
        (MorletTFT([10]), "V²·s"),
        (MorletTFT([10], baseline=(0, 0.5), log=True), "ln(ratio)"),
        (SpectralPCA(relative=False), "ln(V²/Hz)"),
        (SpectralPCA(band=(8, 12), relative=False, log=False), "V²"),
    ],
)
def test_units_and_positions_stay(step, units):
    coords = {"position_x": ("channel", [0.01, 0.03]), "time": np.arange(100) / 50}
    X = xr.DataArray(VALUES, coords, ("subject", "channel", "time"))
    result = step.fit_transform(X.assign_attrs(units="V", study="rest"))
    assert result.attrs == {"units": units, "study": "rest"}
    assert list(result["position_x"]) == ([0.02] if "region" in result.dims else [0.01, 0.03])


@pytest.mark.parametrize(
    ("step", "second_name"),
    [
        (BandFilter(1, 20, 50), "t1"),
        (WelchPSD(50, 8, 12), "freq=8.5"),
        (MorletTFT([5, 10], 50, decim=25), "freq=5 time=0.5"),
        (SpectralPCA(sfreq=50, band=(8, 12)), "segment=1"),
        (PeakWindow((0.5, 1.5), 0.1, sfreq=50), "time=-0.08"),
    ],
)
def test_columns_are_named_in_any_pipeline(step, second_name):
    table = pd.DataFrame(VALUES[:, 0]).add_prefix("t")
    pipeline = make_pipeline(step, StandardScaler()).fit(table)
    names = pipeline.get_feature_names_out()
    assert len(names) == pipeline.transform(table).shape[1] and names[1] == second_name
    assert make_union(step).fit(table).get_feature_names_out()[1].endswith(f"__{second_name}")


CLAIMS = """
import os
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_limits
from skfda_eeg._numerics import threads

threads.cpu_count = lambda: 2
with threadpool_limits(2, "blas"):
    print(threads.count_threads(), *threads.map_in_threads(threads.count_threads, [None] * 3))
    with ThreadPoolExecutor(1) as pool:
        print(pool.submit(threads.count_threads).result(), threads.count_threads())
    os.environ["OMP_NUM_THREADS"] = "1"  # as in joblib's worker processes
    print(threads.count_threads(), threads.count_threads(3))
"""


def test_threads_leave_claimed_cores_alone():
    # Claims are the whole process's, so this needs one in which no other test has run.
    assert run(CLAIMS, OMP_NUM_THREADS="2") == ["2", "1", "1", "1", "1", "2", "1", "3"]


def test_threads_keep_the_order_and_pass_on_errors():
    done = []
    assert threads.map_in_threads(abs, range(0, -9, -1), 2, lambda: done.append(1)) == [*range(9)]
    assert len(done) == 9
    with pytest.raises(ZeroDivisionError):
        threads.map_in_threads(lambda x: 1 / x, [1, 0, 2], 2)
