"""
Choosing the covariance of regional curves
==========================================

The three priors of :class:`~skfda_eeg.BayesRegionRegressor` give nearly the same mean curves, and
different covariances. In these simulated data waves travel across the regions, which no separable
covariance can describe. The density of held-out subjects notices that; R² does not.
"""

import warnings

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skfda_eeg import BayesRegionRegressor, plotting
from skfda_eeg.datasets import make_region_power
from skfda_eeg.inference import log_density_scorer

X, y, _ = make_region_power(90, n_regions=4, n_points=40, snr=5, missing=0, random_state=0)

# Short chains are enough to rank the priors. Refit with the defaults before reading any band.
warnings.simplefilter("ignore", ConvergenceWarning)
model = BayesRegionRegressor(
    n_factors=5, n_chains=1, n_warmup=60, n_draws=100, thin=1, random_state=0
)
priors = ["naive", "sandwich", "nonseparable"]
scoring = {"log density": log_density_scorer, "R²": lambda model, X, y: model.score(X, y)}
search = GridSearchCV(model, {"prior": priors}, scoring=scoring, refit="log density", cv=3)
results = search.fit(X, y).cv_results_
print(pd.DataFrame({name: results[f"mean_test_{name}"] for name in scoring}, priors).round(2))

# %%
# Under the sandwich prior every pair of regions shows the same pattern in time.

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, prior in zip(axes, priors[1:], strict=True):
    plotting.plot_region_correlation(model.set_params(prior=prior).fit(X, y), ax=ax)
    ax.set_title(prior.capitalize())
plt.show()
