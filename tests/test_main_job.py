"""From recordings to a cross-validated classifier, on simulated and on real EEG."""

import re
import runpy
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.calibration import CalibratedClassifierCV
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skfda_eeg import AdaptiveCARRClassifier, CARRGFLMClassifier, WelchPSD
from skfda_eeg.datasets import make_resting_eeg

ROOT = Path(__file__).parents[1]


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs the script in this process, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*flags):
        monkeypatch.setattr(sys, "argv", ["classify_eeg.py", *map(str, flags)])
        runpy.run_path(str(ROOT / "examples" / "classify_eeg.py"), run_name="__main__")
        return capsys.readouterr()

    return run


def printed_auc(text):
    return {n: float(v) for n, v in re.findall(r"^(\S.*?) +(\d\.\d+) +\d", text, re.M)}


def test_example_on_simulated_recordings(example, tmp_path):
    out, err = example("--folds", "2")
    auc = printed_auc(out)
    assert list(auc)[:4] == ["Adaptive CARR", "CARR-GFLM", "m-GFLM", "m-GFLMi"]
    assert min(auc["Adaptive CARR"], auc["CARR-GFLM"]) > max(0.8, auc["Tuned logistic regression"])
    assert float(re.search(r"(\S+)  Their effect changes with age", out)[1]) > 3
    assert (tmp_path / "classify_eeg.png").stat().st_size > 10_000 and not err


def test_example_on_edf_files(example, real_data):
    folder = real_data / "eegmat"
    flags = ["--files", folder / "{subject}_{condition}.edf", "--duration", 10, "--folds", 2]
    flags += ["--table", folder / "subject-info.csv", "--covariate", "age"]
    out, _ = example(*flags, "--label", "condition")
    assert "16 recordings of 8 subjects, 19 channels" in out and len(printed_auc(out)) == 6
    with pytest.raises(SystemExit, match="'diagnosis'.*Age"):
        example(*flags, "--label", "diagnosis")


def test_example_on_a_bids_study_that_exceeds_the_memory(example, tmp_path, monkeypatch):
    X, y, _ = make_resting_eeg(20, random_state=0)
    for number, signals in enumerate(X.values[:, -2:]):
        folder = tmp_path / "study" / f"sub-{number}" / "eeg"
        folder.mkdir(parents=True)
        raw = mne.io.RawArray(signals, mne.create_info(["O1", "O2"], 100, "eeg"), verbose=False)
        raw.export(folder / f"sub-{number}_task-rest_eeg.edf", verbose="error")
    people = pd.DataFrame({"group": y, "age": X.age, "site": np.resize([1, 2, 3], 20)})
    people.loc[3, "age"], people.loc[4, "group"] = np.nan, None
    people.index = "sub-" + people.index.astype(str).rename("participant_id")
    people.to_csv(tmp_path / "study" / "participants.tsv", sep="\t", na_rep="n/a")
    monkeypatch.setenv("SKFDA_EEG_MAX_GB", str(0.6 * X[:, -2:].nbytes / 1e9))
    flags = ["--covariate", "age", "site", "--categories", "site", "--read", "flat_seconds=None"]
    out, _ = example("--bids", "study", "--folds", 2, *flags)
    assert "lack of group: 1 recording(s) of 4" in out and "lack of age: 1 recording(s) of 3" in out
    assert "18 recordings of 18 subjects" in out and "changes with site" in out
    assert len(printed_auc(out)) == 6 and (tmp_path / "classify_eeg.png").exists()


def test_simulated_peaks_follow_age_in_one_group():
    X, y, truth = make_resting_eeg(60, random_state=0)
    peaks = (
        WelchPSD(fmin=6, fmax=14, resolution=0.1).fit_transform(X.sel(channel="O1")).idxmax("freq")
    )
    assert np.abs(peaks - truth.peak_frequency).mean() < 0.4
    slopes = [np.polyfit(X.age[y == group], peaks[y == group], 1)[0] for group in ("ASD", "TD")]
    np.testing.assert_allclose(slopes, [0, 0.3], atol=0.1)


def test_covariates_survive_calibration():
    X, y, _ = make_resting_eeg(100, duration=10, random_state=0)
    pipeline = make_pipeline(WelchPSD(fmin=6, fmax=14, relative=True), CARRGFLMClassifier("age"))
    assert CalibratedClassifierCV(pipeline, cv=3).fit(X[:70], y[:70]).score(X[70:], y[70:]) > 0.65


@pytest.fixture(scope="module")
def arithmetic(real_data):
    """Log spectra of 36 people at rest and subtracting, a row per recording."""
    stored = np.load(real_data / "eegmat_125hz.npz")
    signals = stored["counts"].reshape(72, 19, -1) * stored["microvolts_per_count"]
    coords = {name: ("recording", np.repeat(stored[name], 2)) for name in ("subject", "age")}
    X = xr.DataArray(
        signals, coords | {"channel": stored["channel"]}, ("recording", "channel", "time")
    )
    return WelchPSD(float(stored["sfreq"]), 1, 30, log=True).fit_transform(X), np.tile([0, 1], 36)


def held_out_auc(model, X, y, subjects):
    folds = {"cv": GroupKFold(6), "groups": subjects, "error_score": "raise"}
    return cross_val_score(model, X, y, scoring="roc_auc", **folds).mean()


def test_rest_against_arithmetic(arithmetic):
    X, y = arithmetic
    logistic = make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000))
    plain = held_out_auc(logistic, X.values.reshape(72, -1), y, X.subject)
    assert plain == pytest.approx(0.82, abs=0.02)
    papers = held_out_auc(CARRGFLMClassifier(), X, y, X.subject)
    assert held_out_auc(AdaptiveCARRClassifier("age"), X, y, X.subject) > papers > 0.7


def test_permuted_labels_give_chance(arithmetic):
    X, y = arithmetic
    # Each subject's two labels are swapped or not, so that folds stay balanced.
    swaps = np.repeat(np.random.default_rng(0).integers(2, size=(12, 36)), 2, axis=1)
    auc = [held_out_auc(CARRGFLMClassifier("age"), X, y ^ swap, X.subject) for swap in swaps]
    assert np.mean(auc) == pytest.approx(0.5, abs=0.06)
