"""
Spectra at rest and in mental arithmetic
========================================

Two conditions of each person are two repeats. The multilevel model splits the variation of their
log spectra into what belongs to the person and what changes between conditions.

The recordings are those of Zyma and colleagues (2019), doi:10.13026/C2JQ1P, which
:func:`~skfda_eeg.datasets.fetch_mental_arithmetic` downloads. Without them the curves are
simulated.
"""

import matplotlib.pyplot as plt

from skfda_eeg import MultilevelHybridPCA, WelchPSD, plotting
from skfda_eeg.datasets import get_data_home, make_multilevel_hybrid
from skfda_eeg.inference import icc_interval, repeat_test, separability_test
from skfda_eeg.io import read_recordings

SCALP = ["Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T3", "C3", "Cz", "C4", "T4"]
SCALP += ["T5", "P3", "Pz", "P4", "T6", "O1", "O2"]
folder = get_data_home() / "eegmat"

if len(list(folder.glob("Subject*_2.edf"))) >= 5:
    pattern = folder / "{subject}_{condition}.edf"
    signals = read_recordings(pattern, picks=SCALP, duration=60, repeat="condition")
    signals = signals.assign_coords(condition=["rest", "arithmetic"])
    X = WelchPSD(fmin=1, fmax=30, log=True).fit_transform(1e6 * signals)
    band, unit = (8, 12), "ln µV²/Hz"
else:
    print("The recordings were not found, so these curves are simulated.")
    X, y, _ = make_multilevel_hybrid(30, random_state=0)
    X, band, unit = X[y == 1], (0.5, 1), "arbitrary unit"
print(dict(X.sizes))
model = MultilevelHybridPCA(n_components=0.95).fit(X)

# %%
# How people differ, and how one person's conditions differ beyond the mean effect.
for level in ("between", "within"):
    plotting.plot_hybrid_eigenfunctions(model, level=level)
    plotting.plot_hybrid_eigenvectors(model, level=level)
plotting.plot_hybrid_variance(model)
plotting.plot_hybrid_scores(model, X)

# %%
# The share of the variance that belongs to the person. Real spectra are seldom weakly separable,
# and neither the correlation nor its interval assumes that they are.
low, high = icc_interval(model, X, random_state=0)
print(f"Intraclass correlation {model.icc_:.2f}, 95% interval {low:.2f} to {high:.2f}")
print(f"Weak separability: p = {separability_test(model, X, None, 199, random_state=0).p_value}")

# %%
# Where the conditions differ within one band, which for the spectra is alpha.
table = repeat_test(model, X, band=band, random_state=0)
print(table.round(3))
shown = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4"]
plotting.plot_hybrid_means(model, table, shown, band=band, unit=unit)
plt.show()
