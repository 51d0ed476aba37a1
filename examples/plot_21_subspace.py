"""
Find a subspace in place of PCA
===============================

With ``independent=False``, SMICA only separates signal from sensor noise. PCA is drawn
to the noisiest sensors, and SMICA is not. The recording is simulated.
"""

import numpy as np
from scipy.linalg import subspace_angles

from mne_smica import SmicaICA, simulate_raw

raw, truth = simulate_raw(n_brain=4, artifacts=["blink", "heartbeat"])
raw[:3] = raw[:3][0] + 4e-5 * np.random.default_rng(1).standard_normal((3, raw.n_times))
raw.filter(1, None)

ica = SmicaICA(6, independent=False).fit(raw)
pca = np.linalg.eigh(np.cov(raw.get_data("eeg")))[1][:, -6:]
for name, basis in ("PCA", pca), ("SMICA", ica.patterns_):
    angle = np.degrees(subspace_angles(basis, truth.patterns).max())
    print(f"{name}: {angle:.1f} degrees from the true subspace")
ica.plot_noise()

# %%
# The maps are only a basis. ``refine`` separates the sources that are not Gaussian.

ica.refine(raw, "picard")
ica.plot_spectra()
