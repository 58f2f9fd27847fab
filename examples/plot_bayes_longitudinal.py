"""
Curves that change over trials, with posterior envelopes
========================================================

:class:`~skfda_eeg.BayesLongFPCA` separates how subjects differ across the experiment from how they
differ along the curve. The data are simulated, so the truth can be drawn beside the posterior.
"""

import matplotlib.pyplot as plt
import numpy as np

from skfda_eeg import BayesLongFPCA, plotting
from skfda_eeg.datasets import make_bayes_surfaces
from skfda_eeg.inference import covariance_depth

X, _, truth = make_bayes_surfaces(random_state=0)
X[:5, 14:] = np.nan  # five subjects left early

model = BayesLongFPCA(n_components=2, n_factors=4, n_draws=400, thin=2, n_jobs=2, random_state=0)
model.fit(X)
print(f"R-hat {model.r_hat_:.3f}, at least {model.ess_:.0f} effective draws")
print(f"Noise variance {model.noise_variance_:.2f}; the truth is {truth.noise_variance}")

# %%
# Each axis' shares of the variance, with 95% intervals.
results = model.results()
for role in ("trial", "curve"):
    shares = [f"{role}_variance_ratio{end}" for end in ("", "_lower", "_upper")]
    print(results[shares].to_dataframe().round(2).to_string())

# %%
# The mean surface, in slices at three trials.
plotting.plot_posterior_envelope(model, "mean")

# %%
# The eigenfunctions of both axes. Ordering the draws by their whole covariance kernel is the
# dearest choice, so we do it once, on a sample of its points.
depth = covariance_depth(model, "kernel", max_points=5000, random_state=0)
figure, axes = plt.subplots(2, 2, figsize=(9, 6.5), layout="constrained")
for role, row in zip(["trial", "curve"], axes, strict=True):
    for component, ax in enumerate(row):
        plotting.plot_posterior_envelope(model, f"{role}_components", component, depth, ax=ax)
        true = truth[f"{role}_components"][component]
        true = true * np.sign(true @ model.marginals_[role].components[component])
        ax.plot(X[role], true, color="#D55E00", linestyle="--")
figure.suptitle("Envelopes by kernel depth; the truth is dashed")

# %%
# The missing trials are filled in from each subject's other trials.
errors = (model.reconstruct(X) - truth.signal).where(X.isnull())
naive = (model.mean_ - truth.signal)[X.isnull()]
print(f"Error in the gaps: {errors.std():.2f}, against {naive.std():.2f} for the mean surface")
plt.show()
