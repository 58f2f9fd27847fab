"""Multi-dimensional FPCA on the sparse design of its paper, and the steps before it."""

from sklearn.pipeline import make_pipeline

from skfda_eeg import MovingAverageERP, MultiDimFPCA, PeakWindow
from skfda_eeg.datasets import make_learning_erps, make_multidim_erps
from skfda_eeg.inference import icc_interval
from tests.benchmarks import Baseline, Job


def sparse_design(subjects=1, channels=1, points=1):
    return make_multidim_erps(
        30 * subjects, n_channels=4 * channels, n_points=50 * points, missing=0.4, random_state=0
    )[0]


def fit_and_reconstruct(**scales):
    X = sparse_design(**scales)
    return lambda: MultiDimFPCA().fit(X).reconstruct(X)


def bootstrap():
    X = sparse_design()
    return lambda: icc_interval(MultiDimFPCA(), X, n_resamples=200, random_state=0)


def peak_stretches(subjects=1, channels=1, points=1):
    X, _, _ = make_learning_erps(
        20 * subjects, n_channels=4 * channels, n_trials=120, sfreq=250 * points, random_state=0
    )
    steps = make_pipeline(MovingAverageERP(), PeakWindow((0.25, 0.55), 0.07))
    return lambda: steps.fit_transform(X)


SCALES = ("subjects", "channels", "points")
JOBS = [
    Job(
        "MD-FPCA, 30 × 4 × 50 × 50, 40% missing",
        fit_and_reconstruct,
        baseline=Baseline("the paper's", 932, published=True),
        scales=SCALES,
    ),
    Job("MD-FPCA, 200 bootstrap fits of the same", bootstrap),
    Job("Moving average and peak window, 20 × 4 × 120 × 226", peak_stretches, scales=SCALES),
]
