"""
Sources that wax and wane
=========================

Two simulated Gaussian sources have the same spectrum, so neither plain SMICA nor a
non-Gaussian ICA has much to go on. With ``n_segments``, their envelopes part them.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np

from mne_smica import SmicaICA

rng = np.random.default_rng(0)
ramp = np.linspace(0.7, 1.3, 24_000)
sources = rng.standard_normal((2, len(ramp))) * [ramp, ramp[::-1]]
data = rng.standard_normal((16, 2)) @ sources
data += 0.1 * rng.standard_normal(data.shape)
raw = mne.io.RawArray(1e-5 * data, mne.create_info(16, 200, "eeg"))

fig, axes = plt.subplots(1, 2, figsize=(7, 3.4), sharey=True, layout="constrained")
for ax, n_segments in zip(axes, (1, 4), strict=True):
    found = SmicaICA(2, n_segments=n_segments).fit(raw).get_sources(raw).get_data()
    r = np.corrcoef(sources[0], found)[0, 1:]
    best = np.abs(r).argmax()
    ax.plot(sources[0, ::20], np.sign(r[best]) * found[best, ::20], ".", markersize=2)
    ax.set(
        title=f"n_segments={n_segments}: r = {abs(r[best]):.3f}",
        xlabel="True source (AU)",
        ylabel="Component (AU)",
    )
plt.show()
