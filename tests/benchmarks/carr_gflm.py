"""CARR-GFLM beside the authors' program and mgcv, and Welch spectra beside SciPy."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import welch

from skfda_eeg import CARRGFLMClassifier, WelchPSD
from skfda_eeg.datasets import make_carr_gflm
from tests.benchmarks import Baseline, Job

MGCV = """
suppressMessages(library(mgcv))
read <- function(name) as.matrix(read.table(name))
y <- drop(read("y")); D <- read("design"); S <- lapply(paste0("penalty", 0:2), read)
S <- lapply(S, function(M) unname(M + t(M)) / 2)
cat(system.time(gam(y ~ D, binomial, paraPen = list(D = S), method = "REML"))[["elapsed"]])
"""


def simulation(subjects=1, channels=1, points=1):
    X, y, _ = make_carr_gflm(
        500 * subjects, n_channels=15 * channels, n_points=50 * points, random_state=0
    )
    return lambda: CARRGFLMClassifier("age", n_basis=5, penalty_order=1).fit(X, y)


def mgcv():
    """The REML fit alone, on our reduced design: no mean surface, design or SVD."""
    if not shutil.which("Rscript"):
        return None
    (glm,) = simulation()().model_.glms
    frame = glm.frame[:, 1:]
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "y"), glm.outcome.y)
        np.savetxt(Path(folder, "design"), glm.design[:, 1:])
        for index, penalty in enumerate(glm.penalties):
            np.savetxt(Path(folder, f"penalty{index}"), (frame.T * penalty) @ frame)
        result = subprocess.run(["Rscript", "-e", MGCV], cwd=folder, capture_output=True, text=True)
    if "no package called" in result.stderr:
        return None
    assert result.returncode == 0, result.stderr
    return float(result.stdout)


def study_size():
    X, y, _ = make_carr_gflm(97, n_channels=25, n_points=33, random_state=0)
    return lambda: CARRGFLMClassifier("age", explained_variance=0.99).fit(X, y)


def recordings(subjects=1, channels=1, points=1):
    return np.random.default_rng(0).normal(size=(24 * subjects, 25 * channels, 19_000 * points))


def spectra(**scales):
    X = recordings(**scales)
    return lambda: WelchPSD(500, 6, 14, resolution=0.25).fit_transform(X)


def scipy_spectra():
    X = recordings()
    return lambda: welch(X, 500, nperseg=1000, nfft=2000)


ALL = ("subjects", "channels", "points")
JOBS = [
    Job(
        "CARR-GFLM, 500 × 15 × 50", simulation, Baseline("R", 5.0), peers={"mgcv": mgcv}, scales=ALL
    ),
    Job("CARR-GFLM, 97 × 25 × 33", study_size),
    Job("Welch spectra, 24 × 25 × 19,000", spectra, peers={"SciPy": scipy_spectra}, scales=ALL),
]
