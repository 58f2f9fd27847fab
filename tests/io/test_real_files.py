import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skfda_eeg.io import from_frame, read_recordings


def test_mental_arithmetic(real_data):
    folder = real_data / "eegmat"
    with pytest.warns(UserWarning) as caught:
        X = read_recordings(
            folder / "{subject:Subject0[01]}_{condition}.edf",
            folder / "subject-info.csv",
            duration=62,
            repeat="condition",
        )
    missed, left_out, padded = (str(warning.message) for warning in caught)
    assert "34 of the table's 36 subjects: Subject02" in missed
    assert "'EEG A2-A1', 'ECG ECG'" in left_out and "Subject00_2.edf" in padded
    assert X.shape == (2, 2, 19, 31_000) and X["Age"].values.tolist() == [21, 18]

    raw = mne.io.read_raw_edf(folder / "Subject01_2.edf", verbose="error")
    assert X["channel"].values.tolist() == [name[4:] for name in raw.ch_names[:19]]
    assert_array_equal(X[1, 1, :, :30_000], raw.get_data(range(19), stop=30_000))
    assert X[:, 0].notnull().all() and X[:, 1, :, -700:].isnull().all()


def test_visual_erps(real_data):
    path = real_data / "uci_erp_long.csv.gz"
    options = {"dims": ["subject", "channel", "trial", "time"], "sfreq": 256, "renumber": "trial"}
    with pytest.warns(UserWarning) as caught:
        X = from_frame(path, "voltage", duplicates="drop", **options)
    strange, flat = (str(warning.message) for warning in caught)
    assert "X, nd, Y" in strange and "subject=co2a0000368, channel=CZ" in flat
    assert X.shape == (20, 64, 5, 256) and X["group"].values.tolist() == ["a"] * 10 + ["c"] * 10

    rows = pd.read_csv(path, nrows=100_000)
    first = rows[rows["subject"] == "co2a0000364"]
    expected = first.query("channel == 'PZ'").pivot_table("voltage", "trial", "time", "first")
    assert_allclose(X[0].sel(channel="PZ"), np.r_[expected, np.full((1, 256), np.nan)])
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="co2a0000364.*trial=0"):
        from_frame(first, "voltage", **options)
