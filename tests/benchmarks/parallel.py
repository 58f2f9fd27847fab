"""Eight fits in two worker processes, beside the same eight in turn."""

from functools import partial

from joblib import Parallel, delayed
from sklearn.base import clone

import skfda_eeg
from skfda_eeg import datasets
from tests.benchmarks import Job

FITS = [
    (skfda_eeg.CARRGFLMClassifier("age", n_basis=5), datasets.make_carr_gflm),
    (skfda_eeg.HybridPCA(), datasets.make_hybrid),
    (skfda_eeg.MultiDimFPCA(), datasets.make_multidim_erps),
    (skfda_eeg.TrialTrendModel(), datasets.make_trend_scores),
    (skfda_eeg.BayesFPCA(n_draws=500, n_chains=1, random_state=0), datasets.make_bayes_curves),
]


def fits(model, make, n_jobs):
    X, y, _ = make(random_state=0)

    def run(count=8):
        return Parallel(n_jobs)(delayed(clone(model).fit)(X, y) for _ in range(count))

    run(4)  # the workers start, and import
    return run


JOBS = [
    Job(
        f"Eight fits of {type(model).__name__} in two workers that have started",
        partial(fits, model, make, 2),
        peers={"in turn": partial(fits, model, make, 1)},
    )
    for model, make in FITS
]
