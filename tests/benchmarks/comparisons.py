"""Comparisons of two groups, at the size of a real study, beside MNE's permutation tests."""

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from skfda_eeg import HybridPCA
from skfda_eeg.inference import group_difference, group_test
from tests.benchmarks import Job

SCALES = ("subjects", "channels", "points")


def spectra(subjects=1, channels=1, points=1):
    """Noise that neighbouring channels and points share, and groups of a third and two thirds."""
    noise = np.random.default_rng(0).normal(size=(111 * subjects, 111 * channels, 57 * points))
    return gaussian_filter(noise, (0, 1, 1)), np.arange(len(noise)) % 3 == 0


def by_channel(**sizes):
    X, y = spectra(**sizes)
    return lambda: group_test(HybridPCA(), X, y, random_state=0)


def at_points(**sizes):
    X, y = spectra(**sizes)
    X[y] += 0.2  # a difference, for which the band takes a second round of resamples
    return lambda: group_difference(X, y, random_state=0)


def cluster_test():
    try:
        from mne.stats import spatio_temporal_cluster_test
    except ImportError:
        return None
    X, y = spectra()
    groups = [X[members].swapaxes(1, 2) for members in (y, ~y)]
    offsets = [-10, -1, 0, 1, 10]  # electrodes in rows of ten
    neighbours = sparse.diags_array([1.0] * 5, offsets=offsets, shape=(111, 111))
    return lambda: spatio_temporal_cluster_test(
        groups, n_permutations=1000, adjacency=neighbours.tocoo(), verbose="error"
    )


JOBS = [
    Job(
        "Group test, 111 × 111 × 57, 999 resamples",
        by_channel,
        peers={"MNE's cluster test": cluster_test},
        scales=SCALES,
    ),
    Job("Group difference with its band, 111 × 111 × 57, 999 resamples", at_points, scales=SCALES),
]
