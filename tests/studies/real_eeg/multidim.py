"""MultiDimFPCA on a P3 that is planted in successive seconds of resting EEG."""

import numpy as np

from skfda_eeg import MovingAverageERP, MultiDimFPCA, PeakWindow
from skfda_eeg._messages import DataWarning, silenced
from tests.studies.real_eeg import SIZES, arithmetic_signals, report

P3 = np.exp(-0.5 * ((np.arange(125) / 125 - 0.4) / 0.05) ** 2)
PARIETAL = ["P3", "Pz", "P4", "O1"]


def epochs(people, rng, channels=PARIETAL):
    """(person, channel, 60 trials, 1 s) of people drawn at random."""
    signals = arithmetic_signals().isel(condition=0).sel(channel=channels).values
    return signals[rng.permutation(36)[:people]].reshape(people, -1, 60, 125)


def planted(people, rng, channels=PARIETAL):
    """Epochs with a P3 whose height has sd 3 µV by person and 2 µV by channel; and the heights."""
    height = 8 + 3 * rng.normal(size=(people, 1)) + 2 * rng.normal(size=(people, len(channels)))
    return epochs(people, rng, channels) + height[..., None, None] * P3, height


def prepared(X, window=30):
    """The manual's steps before the model."""
    averaged = MovingAverageERP(window).fit_transform(X)[:, :, 4:56]
    with silenced(DataWarning):  # a few averages have no peak
        return PeakWindow((0.25, 0.55), 0.07, sfreq=125).fit_transform(averaged)


def planted_correlations(model, people, rng):
    """Of the first score with the planted heights, by person and channel; then of plain means."""
    X, height = planted(people, rng)
    X = prepared(X)
    plain = np.nanmean(X, axis=(2, 3))
    by_person, by_channel = height.mean(axis=1), height - height.mean(axis=1, keepdims=True)
    pairs = [
        (model.fit(X).transform(X)[:, 0], by_person),
        (model.level_scores(X, "channel").values[..., 0], by_channel),
        (plain.mean(axis=1), by_person),
        (plain - plain.mean(axis=1, keepdims=True), by_channel),
    ]
    return [abs(np.corrcoef(score.ravel(), truth.ravel())[0, 1]) for score, truth in pairs]


def scores(runs=20):
    """Correlation of the first score with the planted height."""
    for people in SIZES:
        for noise in ("residual", "white"):
            model = MultiDimFPCA(score_noise=noise)
            rngs = map(np.random.default_rng, range(runs))
            found = np.transpose([planted_correlations(model, people, rng) for rng in rngs])
            report(f"subject score, score_noise={noise!r}", found[0], people)
            report(f"channel score, score_noise={noise!r}", found[1], people)
        report("plain mean, by subject", found[2], people)
        report("plain mean, by channel", found[3], people)


def held_out(runs=20):
    """The score of 12 new people when trials are shuffled between people, so that nothing lasts."""
    for window in (1, 10, 30):
        found = []
        for rng in map(np.random.default_rng, range(runs)):
            trials = rng.permutation(epochs(36, rng).swapaxes(1, 2).reshape(-1, 4, 125))
            X = prepared(trials.reshape(36, 60, 4, 125).swapaxes(1, 2) + 8 * P3, window)
            with silenced(DataWarning):
                model = MultiDimFPCA().fit(X[:24])
            found.append([model.set_params(trial_gap=gap).score(X[24:]) for gap in (None, 1)])
        report(f"window {window}", np.array(found)[:, 0])
        report(f"window {window}, odd against even trials", np.array(found)[:, 1])


def plain_icc(X):
    """The mean product of two of a person's channels, over that of a channel with itself."""
    centred = np.nan_to_num(X - np.nanmean(X, axis=0))
    total = (centred**2).sum()
    return ((centred.sum(axis=1) ** 2).sum() - total) / (X.shape[1] - 1) / total


def icc(runs=20):
    """``icc_`` beside the same share from plain products."""
    for name, prepare in [("averaged", prepared), ("single trials", lambda X: X[:, :, :20, 35:65])]:
        for people in SIZES:
            found = []
            for rng in map(np.random.default_rng, range(runs)):
                X = prepare(planted(people, rng)[0])
                with silenced(DataWarning):
                    ours = MultiDimFPCA(1).fit(X).icc_
                found.append([ours, plain_icc(X)])
            report(f"{name}: icc_", np.array(found)[:, 0], people)
            report(f"{name}: plain products", np.array(found)[:, 1], people)


def lost_channel(runs=10):
    """R² for the channel, of 19, that each person lacks, in moving averages of 15 trials."""
    channels, found = arithmetic_signals()["channel"].values, []
    for rng in map(np.random.default_rng, range(runs)):
        X = MovingAverageERP(15).fit_transform(epochs(36, rng, channels)[..., 40:60])[:, :, 7:37]
        seen, lost = X.copy(), (np.arange(36), rng.integers(19, size=36))
        seen[lost] = np.nan
        mean = np.nanmean(seen, axis=0)
        others = mean + np.nanmean(seen - mean, axis=1, keepdims=True)
        model = MultiDimFPCA().fit(seen)
        fills = model.reconstruct(seen), others, model.reconstruct(X)
        found.append(
            [1 - ((f - X)[lost] ** 2).sum() / ((X - mean)[lost] ** 2).sum() for f in fills]
        )
    names = "reconstruct", "mean of the other channels", "reconstruct, had it been observed"
    for name, values in zip(names, np.transpose(found), strict=True):
        report(name, values, 36)


STUDIES = [scores, held_out, icc, lost_channel]
