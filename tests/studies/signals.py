"""Signal steps and outlier screens on real EEG with a known answer.

    python -m tests.studies.signals {screen,level,peak,seams,offset} [--runs 100]

The recordings are in the folder that SKFDA_EEG_DATA names.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import welch

from skfda_eeg import DepthEnvelope, MorletTFT, SpectralPCA, WelchPSD
from skfda_eeg.datasets import make_resting_eeg

RATE = 125
POSTERIOR = ["P3", "Pz", "P4", "O1", "O2"]
N_NEW = 5  # people who are held out in each run


def data(name):
    return Path(os.environ["SKFDA_EEG_DATA"], name)


def recordings(condition=0, channels=None):
    stored = np.load(data("eegmat_125hz.npz"))
    eeg = stored["counts"][:, condition] * stored["microvolts_per_count"]
    return eeg if channels is None else eeg[:, np.isin(stored["channel"], channels)]


def cohorts():
    """Name -> (curves, frequencies or None). Dense caps are thinned to about 20 channels."""
    step = WelchPSD(RATE, 1, 30, log=True)
    for condition, name in enumerate(["eegmat, rest", "eegmat, arithmetic"]):
        yield name, step.fit_transform(recordings(condition)), step.freqs_
    retest, mipdb = (np.load(data(f"cohorts/{name}.npz")) for name in ("retest", "mipdb"))
    yield "retest, eyes closed", np.log(retest["power"][:, 1, 0, ::3]), retest["freq"]
    yield "mipdb, eyes closed", np.log(mipdb["power"][:, 1, ::6]), mipdb["freq"]
    yield "retest, eyes open", np.log(retest["power"][:, 0, 1, 1::3]), retest["freq"]
    yield "mipdb, eyes open", np.log(mipdb["power"][:, 0, 1::6]), mipdb["freq"]
    table = pd.read_csv(data("uci_erp_long.csv.gz")).query("channel not in ['X', 'Y', 'nd']")
    erps = table.groupby(["subject", "channel", "time"])["voltage"].mean().to_xarray()
    yield "uci, ERPs", erps.values[:, ::3], None
    step = WelchPSD(fmin=1, fmax=30, log=True)
    children = step.fit_transform(make_resting_eeg(200, random_state=1)[0])
    yield "simulated children", children.values, step.freqs_


def background(spectra, freqs):
    """The 1/f line through log spectra, fitted outside 6-15 Hz."""
    design, outside = np.c_[np.ones(len(freqs)), np.log(freqs)], (freqs < 6) | (freqs > 15)
    return spectra[..., outside] @ np.linalg.pinv(design[outside]).T @ design.T


def move_alpha(spectra, freqs, hertz):
    """Move 8-13 Hz, less the 1/f background, and stretch what lies around it up to 22 Hz."""
    line = background(spectra, freqs)
    knots = np.array([freqs[0], 8, 13, 22, freqs[-1]])
    source = np.interp(freqs, knots + [0, hertz, hertz, 0, 0], knots)
    warp = np.array([np.interp(source, freqs, unit) for unit in np.eye(len(freqs))])
    return line + (spectra - line) @ warp


def with_faults(X, freqs, rng):
    """Name -> each of the curves with that fault, in a random channel, place and direction."""
    rows, (_, n_channels, n_points) = np.arange(len(X)), X.shape
    channels = rng.integers(n_channels, size=len(X))
    places = rng.integers(n_points - 5, size=len(X))
    bad, spiked = X.copy(), X.copy()
    if freqs is None:
        bad[rows, channels] *= 100
        spiked[rows[:, None], channels[:, None], places[:, None] + np.arange(5)] += 50  # µV, 20 ms
        return {"clean": X, "bad channel": bad, "spike": spiked}
    bad[rows, channels] += np.log(100**2)
    spiked[rows, channels, places] += np.log(10)
    faults = {"clean": X, "bad channel": bad, "spike": spiked}
    for hertz in (3, 4):
        shift = round(hertz / (freqs[1] - freqs[0]))
        faults[f"spectrum {hertz} Hz"] = X[..., (np.arange(n_points) - shift).clip(0)]
        faults[f"peak {hertz} Hz"] = move_alpha(X, freqs, rng.choice([-hertz, hertz]))
    return faults


def by_depth(depth):
    def rule(training, new, freqs):
        model = DepthEnvelope(depth=depth).fit(training)
        return model.predict(new) == -1, model.held_out_depth_ < model.offset_

    return rule


def by_robust_z(training, new, freqs):
    """The plain screen: the largest distance from the median, in median distances."""
    centre = np.median(training, axis=0)
    scale = np.median(np.abs(training - centre), axis=0)
    known, asked = ((np.abs(X - centre) / scale).max(axis=(1, 2)) for X in (training, new))
    limit = np.quantile(known, 0.95, method="weibull")
    return asked > limit, known > limit


def by_oracle(training, new, freqs):
    """A screen that is taught the fault, on the training set with its peaks moved by ±3 Hz.

    For each direction it is Fisher's discriminant of the scalp's mean spectrum, with a ridge. Its
    limit comes from the training curves, each left out in turn.
    """
    clean = training.mean(axis=1)
    moved = [move_alpha(clean, freqs, hertz) for hertz in (-3, 3)]
    clean, asked, *moved = (X - X.mean(axis=1)[:, None] for X in (clean, new.mean(axis=1), *moved))

    def log_odds(kept, spectra):
        each = []
        for faulty in moved:
            usual, unusual = clean[kept].mean(axis=0), faulty[kept].mean(axis=0)
            within = np.cov(clean[kept].T) + np.cov(faulty[kept].T)
            within += within.diagonal().mean() * np.eye(len(freqs))
            each.append(
                (spectra - (usual + unusual) / 2) @ np.linalg.solve(within, unusual - usual)
            )
        return np.max(each, axis=0)

    people = np.arange(len(clean))
    known = np.array([log_odds(people != person, clean[person]) for person in people])
    limit = np.quantile(known, 0.95, method="weibull")
    return log_odds(people, asked) > limit, known > limit


def screen_once(X, freqs, n, rule, rng):
    order = rng.permutation(len(X))
    training, new = X[order[:n]], with_faults(X[order[n : n + N_NEW]], freqs, rng)
    flagged, among_training = rule(training, np.concatenate(list(new.values())), freqs)
    shares = dict(zip(new, flagged.reshape(len(new), -1).mean(axis=1), strict=True))
    shares["training, clean"] = among_training.mean()
    training[:3] = with_faults(training[:3], freqs, rng)["bad channel"]
    shares["training, 3 bad"] = rule(training, training[:1], freqs)[1][:3].mean()
    return shares


def screen(runs):
    """The percentage flagged, at alpha=0.05."""
    for name, X, freqs in cohorts():
        large = min(30, len(X) - N_NEW)
        rules = [("extreme", large, by_depth("extreme"))]
        if "open" not in name:
            rules += [("extreme", 12, by_depth("extreme"))]
        rules += [("robust z", large, by_robust_z)]
        if freqs is not None:
            rules += [("oracle", large, by_oracle)]
        if name == "eegmat, rest":
            rules += [("band", large, by_depth("band"))]
        for label, n, rule in rules:
            rng = np.random.default_rng(0)
            shares = pd.DataFrame([screen_once(X, freqs, n, rule, rng) for _ in range(runs)])
            cells = ", ".join(f"{fault} {100 * p:.1f}" for fault, p in shares.mean().items())
            print(f"{name}, {label}, n={n}: {cells}", flush=True)


def level(runs):
    """The percentage of 20 clean new people who are flagged, where the advice is not followed."""
    visits = np.load(data("cohorts/retest.npz"))["power"][:, 1, :, ::6].astype(float)
    for name, X, n_people, n_visits in [
        ("20 people, three rows each", np.log(visits), 20, 3),
        ("30 people, raw power", visits, 30, 1),
    ]:
        rng, flagged = np.random.default_rng(0), []
        for _ in range(runs):
            order = rng.permutation(len(X))
            training = np.concatenate(X[order[:n_people], :n_visits])
            flagged.append(by_depth("extreme")(training, X[order[-20:], 0], None)[0])
        print(f"{name}: {100 * np.mean(flagged):.1f}")


def peak(_):
    """Mean log power at 10 and 11 Hz, less that at 7 and 13 Hz, over 36 people."""
    eeg, kept = recordings(channels=POSTERIOR), {"sfreq": RATE, "fmin": 1, "fmax": 40}
    steps = {
        "Welch, 1 s": WelchPSD(**kept, window_seconds=1, log=True),
        "default": SpectralPCA(**kept),
        "detrended and normalised": SpectralPCA(**kept, detrend="linear", normalize=True),
        "bandwidth=4": SpectralPCA(**kept, bandwidth=4),
        "gcv": SpectralPCA(**kept, bandwidth="gcv"),
    }
    for name, step in steps.items():
        spectra = step.fit_transform(eeg).reshape(len(eeg), -1, 40).mean(axis=1)
        height = spectra[:, [9, 10]].mean(axis=1) - spectra[:, [6, 12]].mean(axis=1)
        print(f"{name}: {height.mean():.2f}, standard error {height.std(ddof=1) / 6:.2f}")
    widths = steps["gcv"].bandwidths(eeg)
    print(f"gcv chooses {widths.min():g} to {widths.max():g} Hz")
    noise = np.random.default_rng(0).normal(size=eeg.shape)
    for name, X in (("EEG", eeg), ("independent noise", noise)):
        step = SpectralPCA(**kept, band=(8, 13)).fit(X)
        values = step.eigenvalues(X)
        print(
            f"{name}, first share: {step.explained_power_ratio(X).mean():.2f} by segment, "
            f"{np.mean(values[..., 0] / values.sum(axis=-1)):.2f} by recording"
        )


def seams(_):
    """Each minute as thirty pieces of 2 s, joined in random order with a NaN at each seam."""
    pieces = np.random.default_rng(0).permutation(recordings().reshape(36, 19, 30, -1), axis=2)
    whole = pieces.reshape(36, 19, -1)
    joined = whole.copy()
    joined[..., 2 * RATE :: 2 * RATE] = np.nan
    expected = welch(pieces, RATE, nperseg=2 * RATE)[1].mean(axis=2)[..., 2:61]
    error = np.abs(WelchPSD(RATE, 1, 30).fit_transform(joined) / expected - 1).max()
    print(f"Welch: largest relative difference from SciPy on the pieces, {error:.1e}")
    step = SpectralPCA(sfreq=RATE, fmin=1, fmax=30, band=(8, 13)).fit(whole)
    power, expected = step.transform(joined), step.transform(whole)
    print(
        f"Spectral PCA: {np.isfinite(power).mean():.0%} of segments kept, largest difference in "
        f"log band power {np.abs(power - expected).max():.3f}"
    )


def offset(_):
    """Power at 10 Hz in epochs of 3 s on an offset, over that without it; and who is warned."""
    people = recordings(channels=["O1"]).reshape(36, 1, 1, 20, -1)
    for name, options in {
        "omega0=3, middle second": {"omega0": 3, "tmin": 1, "tmax": 2},
        "omega0=6, middle second": {"tmin": 1, "tmax": 2},
        "omega0=6, first 0.2 s": {"tmax": 0.2},
    }.items():
        for microvolts, remove in [(20, False), (100, False), (1000, False), (1000, True)]:
            step = MorletTFT([10], RATE, remove_offset=remove, **options).fit(people[0])
            ratios, warned = [], []
            for epochs in people:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    shifted, plain = step.transform(epochs + microvolts), step.transform(epochs)
                ratios.append(shifted.mean() / plain.mean())
                warned.append(bool(caught))
            unwarned = max(np.compress(~np.array(warned), ratios), default=np.nan)
            print(
                f"{name}, {microvolts} µV, remove_offset={remove}: median {np.median(ratios):.2f}, "
                f"{sum(warned)} of 36 warned, largest without a warning {unwarned:.2f}"
            )


if __name__ == "__main__":
    studies = {study.__name__: study for study in (screen, level, peak, seams, offset)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int, default=100)
    arguments = parser.parse_args()
    studies[arguments.study](arguments.runs)
