"""Whole studies from disk: real EEG in BIDS to results, and 200 long files under a memory cap.

    python -m tests.studies.reading bids
    python -m tests.studies.reading large [--files N] [--prepare]

``bids`` needs the recordings in SKFDA_EEG_DATA. Any warning is an error. The cap of ``large`` is
the kernel's limit on the process's data (Linux), and its files are links to one.
"""

import argparse
import os
import resource
import tempfile
import time
import warnings
from pathlib import Path

import dask
import edfio
import mne
import mne_bids
import numpy as np
from scipy.signal import welch
from sklearn.model_selection import cross_val_score

import skfda_eeg
from skfda_eeg.io import read_bids, read_recordings
from skfda_eeg.model_selection import SubjectKFold

CAP = 1_500_000_000
RATE, N_TIMES = 500, 300_000
GROWTH = 0.25e-6  # volts a trial, of the response that is added to targets
N_EVENTS = 56


def write_bids(root):
    """36 people at rest and counting, as sessions. Every third has two runs, or a bad channel.

    At rest there is an event each second, and a target adds a response that grows with the trial.
    """
    study = np.load(Path(os.environ["SKFDA_EEG_DATA"], "eegmat_125hz.npz"))
    signals = study["counts"] * (1e-6 * study["microvolts_per_count"])
    info = mne.create_info(study["channel"].tolist(), float(study["sfreq"]), "eeg")
    rng, per_second = np.random.default_rng(0), int(study["sfreq"])
    for person, visits in enumerate(signals):
        kinds = rng.permutation(["standard", "target"] * (N_EVENTS // 2))
        for trial in np.flatnonzero(kinds == "target"):
            visits[0, :, (trial + 1) * per_second + np.arange(35, 55)] += GROWTH * trial
        for session, values in zip(["rest", "counting"], visits, strict=True):
            raw = mne.io.RawArray(values, info, verbose="error")
            raw.info["bads"] = [raw.ch_names[person % 5]] * (person % 3 == 1)
            if session == "rest":
                raw.set_annotations(mne.Annotations(1 + np.arange(N_EVENTS), 0, kinds))
            runs = {None: raw}
            if person % 3 == 0:
                runs = {1: raw.copy().crop(0, 30.7), 2: raw.copy().crop(30.72)}
            for run, part in runs.items():
                path = mne_bids.BIDSPath(f"{person:02}", session, "eegmat", run=run, root=root)
                options = {"allow_preload": True, "format": "BrainVision", "verbose": "error"}
                mne_bids.write_raw_bids(part, path, **options)
    rows = [f"sub-{person:02}\t{age}" for person, age in enumerate(study["age"])]
    (root / "participants.tsv").write_text("\n".join(["participant_id\tage", *rows, ""]))


def bids(root, arguments):
    write_bids(root)
    warnings.simplefilter("error")
    files, n_equal = read_bids(root), 0
    for row in files:
        path = mne_bids.get_bids_path_from_fname(next(root.rglob(row["recording"].item())))
        raw = mne_bids.read_raw_bids(path, verbose="error")
        expected = np.where(
            np.isin(raw.ch_names, raw.info["bads"])[:, None], np.nan, raw.get_data()
        )
        n_equal += np.array_equal(row[:, : raw.n_times], expected, equal_nan=True)
    print(f"{n_equal} of {len(files)} files equal MNE-BIDS's values")

    X = read_bids(root, join_runs=True, lazy=True)
    spectra = skfda_eeg.WelchPSD(fmin=1, fmax=30, log=True).fit_transform(X).compute()
    model = skfda_eeg.AdaptiveCARRClassifier(covariate="age")
    auc = cross_val_score(model, spectra, X["session"], cv=SubjectKFold(), scoring="roc_auc")
    print(f"Rest against counting, five folds by person: AUC {auc.mean():.2f}")

    X = read_bids(root, session="rest", join_runs=True, prepare=lambda raw: mne.Epochs(raw))
    amplitude = X.sel(channel="Pz", time=slice(0.3, 0.42)).mean("time")
    model = skfda_eeg.TrialTrendModel("condition").fit(amplitude)
    band = model.contrast({"condition=target": 1, "condition=standard": -1}).squeeze()
    truth = GROWTH * np.arange(N_EVENTS)
    covered = ((band["lower"] <= truth) & (truth <= band["upper"])).sum().item()
    slope = np.polyfit(np.arange(N_EVENTS), band["estimate"], 1)[0]
    print(f"Growth {1e6 * slope:.3f} µV a trial ({1e6 * GROWTH} added)")
    print(f"The intervals hold the added response in {covered} of {N_EVENTS} trials")


def large(root, arguments):
    rng, names = np.random.default_rng(0), mne.channels.make_standard_montage("biosemi64").ch_names
    edfio.Edf(
        [
            edfio.EdfSignal(rng.normal(0, 20, N_TIMES), RATE, label=name, physical_dimension="uV")
            for name in names
        ]
    ).write(first := root / "s0.edf")
    for number in range(1, arguments.files):
        os.link(first, root / f"s{number}.edf")
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))

    start, pattern = time.process_time(), root / "{subject}.edf"
    if arguments.prepare:
        options = {"n_fft": 2 * RATE, "n_overlap": RATE, "window": "hann"}
        spectra = read_recordings(
            pattern, prepare=lambda r: r.compute_psd(fmin=1, fmax=30, **options)
        )
    else:
        X = read_recordings(pattern, lazy=True)
        with dask.config.set(num_workers=2):
            spectra = skfda_eeg.WelchPSD(fmin=1, fmax=30).fit_transform(X).compute()
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    signal = mne.io.read_raw(first, verbose="error").get_data(names[:1])[0]
    expected = welch(signal, RATE, nperseg=2 * RATE)[1][2:61]
    size = 8 * len(spectra) * len(names) * N_TIMES
    print(f"{len(spectra)} files, {size / 1e9:.1f} GB as signals, in {seconds:.0f} s of CPU")
    print(f"Peak memory {peak / 1e9:.2f} GB, under a cap of {CAP / 1e9} GB")
    print(f"Largest difference from SciPy: {np.abs(spectra.values[:, 0] / expected - 1).max():.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["bids", "large"])
    parser.add_argument("--files", type=int, default=200)
    parser.add_argument("--prepare", action="store_true", help="compute spectra in MNE, eagerly")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        {"bids": bids, "large": large}[arguments.study](Path(folder), arguments)


if __name__ == "__main__":
    main()
