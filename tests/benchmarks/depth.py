"""Band depth beside the sort that it rests on and beside scikit-fda, and extreme depth."""

import numpy as np
import xarray as xr

from skfda_eeg import DepthEnvelope
from tests.benchmarks import Job


def curves(subjects=1, points=1):
    return np.random.default_rng(0).normal(size=(4000 * subjects, 1600 * points))


def ours(subjects=1, points=1):
    X = curves(subjects, points)
    return lambda: DepthEnvelope().fit(X)


def screen(subjects=1, channels=1, points=1):
    values = np.random.default_rng(0).normal(size=(100 * subjects, 64 * channels, 100 * points))
    X = xr.DataArray(values, dims=("subject", "channel", "freq"))
    return lambda: DepthEnvelope(depth="extreme").fit(X)


def one_sort():
    columns = np.ascontiguousarray(curves().T)
    return lambda: columns.argsort(axis=1)


def scikit_fda():
    try:
        from skfda import FDataGrid
        from skfda.exploratory.depth import ModifiedBandDepth
    except (ImportError, TypeError):  # the latter with multimethod 2
        return None
    X = FDataGrid(curves())
    return lambda: ModifiedBandDepth()(X)


JOBS = [
    Job(
        "Band depth, 4,000 × 1,600",
        ours,
        peers={"one argsort": one_sort, "scikit-fda": scikit_fda},
        scales=("subjects", "points"),
    ),
    Job("Extreme depth, 100 × 64 × 100", screen, scales=("subjects", "channels", "points")),
]
