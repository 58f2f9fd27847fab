"""
Patterns along channels, trials and curves, and where groups differ
===================================================================

Hybrid PCA keeps the three axes apart. These data follow the simulation of [Scheffler2019]_: each
subject lacks up to 40% of the trials, and the two groups differ only at Cz.
"""

import matplotlib.pyplot as plt

from skfda_eeg import HybridPCA, plotting
from skfda_eeg.datasets import make_hybrid
from skfda_eeg.inference import group_test, separability_test

X, y, truth = make_hybrid(30, sparse=True, effect=0.15, random_state=0)
model = HybridPCA(by_group=True).fit(X, y)
first = model.groups_[1]

# %%
# The leading patterns along each axis, and the variance that they hold.
plotting.plot_hybrid_eigenfunctions(model, "curve")
plotting.plot_hybrid_eigenfunctions(model, "trial")
plotting.plot_hybrid_eigenvectors(first)
plotting.plot_hybrid_variance(first)

# %%
# The model assumes weak separability: the patterns along one axis are the same in every slice of
# the others. Under strong separability the slices' whole covariances would be alike too.
plotting.plot_hybrid_separability(first, X[y == 1])
plotting.plot_hybrid_covariances(first, X[y == 1])
for group, result in separability_test(model, X, y, random_state=0).items():
    print(f"Weak separability in group {group}: p = {result.p_value:.2f}")

# %%
# Where the groups differ. The adjusted p-values allow for the nine tests.
table = group_test(model, X, y, random_state=0)
print(table.round(3))
plotting.plot_hybrid_means(model, table)
plotting.plot_hybrid_shifts(model, ["Fz", "Cz", "Pz"], centred=True)
plotting.plot_hybrid_surface(first, "Cz")

# %%
# Each subject's scores on the two leading products, which would show subgroups and outliers.
plotting.plot_hybrid_scores(model, X, y)

# %%
# The fit fills the gaps and removes the noise.
error = first.reconstruct(X[y == 1]) - truth.signal[y == 1]
print(f"Squared error {float((error**2).mean()):.4f}; that of the data is {truth.noise_variance}")
plt.show()
