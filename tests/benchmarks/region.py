"""The regional regression's sweeps beside the authors' C++, and its default fit."""

from functools import partial

from skfda_eeg import BayesRegionRegressor
from skfda_eeg.datasets import make_region_power
from tests.benchmarks import Baseline, Job

SWEEPS = 3000
MILLISECONDS = {"naive": 4.5, "sandwich": 9.8, "nonseparable": 8.5}


def fit(subjects=1, channels=1, points=1, **options):
    X, y, _ = make_region_power(
        42 * subjects, 11 * channels, 140 * points, missing=0.2, random_state=0
    )
    return lambda: BayesRegionRegressor(random_state=0, **options).fit(X, y)


def convergence(model, seconds):
    return f"R-hat {model.r_hat_:.3f}, {model.ess_:.0f} effective draws"


def one_chain(n_sweeps):
    return {"n_chains": 1, "n_warmup": 0, "n_draws": n_sweeps // 10, "thin": 10}


JOBS = [
    *(
        Job(
            f"Regional regression, {prior}, 42 × 11 × 140, {SWEEPS:,} sweeps",
            partial(fit, prior=prior, **one_chain(SWEEPS)),
            baseline=Baseline("C++", SWEEPS * milliseconds / 1000),
        )
        for prior, milliseconds in MILLISECONDS.items()
    ),
    Job(
        "Regional regression, default fit, 42 × 11 × 140",
        fit,
        note=convergence,
    ),
    Job(
        "Regional regression, nonseparable, 42 × 11 × 140, 400 sweeps",
        partial(fit, **one_chain(400)),
        scales=("subjects", "channels", "points"),
    ),
]
