"""Modified band depth beside the sort that it rests on, and beside scikit-fda."""

import numpy as np

from skfda_eeg import DepthEnvelope
from tests.benchmarks import Job


def curves(subjects=1, points=1):
    return np.random.default_rng(0).normal(size=(4000 * subjects, 1600 * points))


def ours(subjects=1, points=1):
    X = curves(subjects, points)
    return lambda: DepthEnvelope().fit(X)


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
    )
]
