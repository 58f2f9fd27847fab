"""The hybrid models on their papers' designs. Each fit covers both groups and all subjects."""

import numpy as np
from scipy.fft import dct

from skfda_eeg import HybridPCA, MultilevelHybridPCA
from skfda_eeg.datasets import make_hybrid, make_multilevel_hybrid
from skfda_eeg.inference import group_test
from tests.benchmarks import Baseline, Job

SCALES = ("subjects", "channels", "points")


def design(make, size, subjects, channels, points):
    """More channels are noisy copies of the nine."""
    X, y, _ = make(size * subjects, n_points=50 * points, random_state=0)
    if channels == 1:
        return X, y
    X = X.isel(channel=np.tile(np.arange(9), channels)).drop_vars("channel")
    return X + 0.1 * np.random.default_rng(0).normal(size=X.shape), y


def hybrid(subjects=1, channels=1, points=1):
    X, y = design(make_hybrid, 15, subjects, channels, points)
    return lambda: HybridPCA(by_group=True).fit(X, y)


def multilevel(subjects=1, channels=1, points=1):
    X, y = design(make_multilevel_hybrid, 50, subjects, channels, points)
    return lambda: MultilevelHybridPCA(by_group=True).fit(X, y)


def three_visits(subjects=1, channels=1, points=1):
    """Like real log spectra: of full rank, and with the same components at both levels."""
    rng, shape = np.random.default_rng(0), (61 * channels, 117 * points)
    maps, waves = (dct(np.eye(size), norm="ortho", axis=0) for size in shape)
    spread = np.outer(*(np.arange(1, size + 1) ** -1.0 for size in shape))
    scores = rng.normal(size=(60 * subjects, 1, *shape))
    scores = scores + 0.5 * rng.normal(size=(60 * subjects, 3, *shape))
    X = maps.T @ (spread * scores) @ waves
    return lambda: MultilevelHybridPCA().fit(X)


def testing(method):
    def prepare(subjects=1, channels=1, points=1):
        X, y = design(make_hybrid, 15, subjects, channels, points)
        return lambda: group_test(HybridPCA(), X, y, method=method, random_state=0)

    return prepare


JOBS = [
    Job(
        "Hybrid PCA, 2 groups of 15, 9 × 50 × 50",
        hybrid,
        baseline=Baseline("R", 190),
        scales=SCALES,
    ),
    Job(
        "Multilevel hybrid PCA, 2 groups of 50, 2 × 9 × 50",
        multilevel,
        baseline=Baseline("R", 8.4),
        scales=SCALES,
    ),
    Job("Default multilevel hybrid PCA, 60 × 3 × 61 × 117", three_visits, scales=SCALES),
    Job(
        "Group test, 999 resamples of 9 regions",
        testing("studentised"),
        scales=SCALES,
    ),
    Job("Parametric group test, 999 resamples of 9 regions", testing("parametric")),
]
