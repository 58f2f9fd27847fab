"""Spectra, filters and wavelet power beside MNE, at the size of real studies."""

import shutil
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np
import pywt

from skfda_eeg import BandFilter, MorletTFT, SpectralPCA, WelchPSD
from skfda_eeg.io import read_recordings
from tests.benchmarks import Job

FREQS = np.geomspace(0.5, 30, 28)
RATE = 500
ALL_SCALES = ("subjects", "channels", "points")


def long_file():
    """64 channels for 10 minutes, in volts."""
    return np.random.default_rng(0).normal(scale=2e-5, size=(64, 600 * RATE))


def as_raw(values):
    return mne.io.RawArray(values, mne.create_info(len(values), RATE, "eeg"), verbose="error")


def edf_folder():
    """Eight long files, which last as long as the object that is returned."""
    import edfio

    folder = tempfile.TemporaryDirectory()
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    rows = np.random.default_rng(0)
    # A channel at a time, so that writing the files does not set the peak of memory.
    signals = [
        edfio.EdfSignal(rows.normal(0, 20, 600 * RATE), RATE, label=name, physical_dimension="uV")
        for name in names
    ]
    edfio.Edf(signals).write(Path(folder.name, "s0.edf"))
    for number in range(1, 8):
        shutil.copy(Path(folder.name, "s0.edf"), Path(folder.name, f"s{number}.edf"))
    return folder


def files_to_spectra(lazy):
    folder, step = edf_folder(), WelchPSD(fmin=1, fmax=30)
    return lambda: (
        step.fit_transform(read_recordings(folder.name + "/{subject}.edf", lazy=lazy)).values
    )


def files_to_spectra_by_mne():
    folder = edf_folder()
    options = {"n_fft": 2 * RATE, "n_overlap": RATE, "window": "hann", "verbose": "error"}
    return lambda: [
        mne.io.read_raw(path, verbose="error").compute_psd(fmin=1, fmax=30, **options).get_data()
        for path in sorted(Path(folder.name).iterdir())
    ]


def welch():
    X = long_file()[None]
    return lambda: WelchPSD(RATE, 1, 30).fit_transform(X)


def welch_by_mne():
    raw = as_raw(long_file())
    options = {"n_fft": 2 * RATE, "n_overlap": RATE, "window": "hann", "verbose": "error"}
    return lambda: raw.compute_psd(fmin=1, fmax=30, **options)


def band_filter():
    X = long_file()[None]
    return lambda: BandFilter(1, 30, RATE).fit_transform(X)


def band_filter_by_mne():
    X, settings = long_file(), {"order": 3, "ftype": "butter", "output": "sos"}
    return lambda: mne.filter.filter_data(
        X, RATE, 1, 30, method="iir", iir_params=settings, verbose="error"
    )


def principal_band_power():
    X = long_file()[None]
    regions = dict(enumerate(np.arange(X.shape[1]).reshape(8, -1)))
    return lambda: SpectralPCA(regions, RATE, band=(8, 13)).fit_transform(X)


def minutes(subjects=1, channels=1, points=1):
    """Eight recordings of 20 channels for a minute, at 250 Hz."""
    return np.random.default_rng(0).normal(size=(8 * subjects, 20 * channels, 15000 * points))


def of_minutes(step, **scales):
    X = minutes(**scales)
    return lambda: step.fit_transform(X)


def principal_spectra(**scales):
    X = minutes(**scales)
    regions = {start: range(start, start + 5) for start in range(0, X.shape[1], 5)}
    return lambda: SpectralPCA(regions, sfreq=250, fmax=50).fit_transform(X)


def epochs(shape, subjects=1, points=1):
    return np.random.default_rng(0).normal(size=(shape[0] * subjects, shape[1], shape[2] * points))


def morlet(shape, decim, **scales):
    X = epochs(shape, **scales)
    return lambda: MorletTFT(FREQS, 250, decim=decim, n_jobs=2).fit_transform(X)


def morlet_by_mne(shape, decim):
    X = epochs(shape)
    cycles = np.minimum(6, 0.6 * FREQS * shape[2] / 250)  # MNE's wavelets must fit in the epoch
    options = {"decim": decim, "output": "power", "n_jobs": 2, "verbose": False}
    return lambda: mne.time_frequency.tfr_array_morlet(X, 250, FREQS, cycles, **options)


def morlet_by_pywavelets(shape, decim):
    X, centre = epochs(shape), 6 / (2 * np.pi)
    transform = partial(pywt.cwt, scales=250 * centre / FREQS, wavelet=f"cmor2.0-{centre}")
    return lambda: [np.abs(transform(x, method="fft")[0][..., ::decim]) ** 2 for x in X]


def morlet_job(shape, decim, scales=(), pywavelets=False):
    peers = {"MNE, two jobs": partial(morlet_by_mne, shape, decim)}
    if pywavelets:  # it cannot decimate, so one time serves for any decim
        peers["PyWavelets"] = partial(morlet_by_pywavelets, shape, decim)
    return Job(
        f"Morlet power, {shape[0] * shape[1]:,} × {shape[2]:,}, 28 frequencies, decim={decim}",
        partial(morlet, shape, decim),
        peers=peers,
        scales=scales,
    )


JOBS = [
    *(
        Job(
            f"Eight long EDF files to Welch spectra, 1–30 Hz, {way}",
            partial(files_to_spectra, way == "lazy"),
            peers={"a loop of MNE's compute_psd": files_to_spectra_by_mne},
        )
        for way in ("eager", "lazy")
    ),
    Job(
        "Welch spectra of a long file in memory",
        welch,
        peers={"MNE's compute_psd": welch_by_mne},
    ),
    Job(
        "BandFilter on a long file",
        band_filter,
        peers={"MNE's IIR filter": band_filter_by_mne},
    ),
    Job(
        "Spectral PCA of a long file, 8–13 Hz, 8 regions",
        principal_band_power,
        peers={"MNE's compute_psd": welch_by_mne},
    ),
    *(
        Job(f"{name}, 8 × 20 channels × 60 s", partial(of_minutes, step), scales=ALL_SCALES)
        for name, step in [
            ("Welch spectra", WelchPSD(250, 1, 30)),
            ("BandFilter", BandFilter(1, 30, 250)),
        ]
    ),
    Job("Spectral PCA, 8 × 20 channels × 60 s, regions of 5", principal_spectra, scales=ALL_SCALES),
    morlet_job((250, 24, 250), 4, scales=("subjects", "points")),
    morlet_job((250, 24, 250), 1, pywavelets=True),
    morlet_job((2, 20, 30_000), 1),
]
