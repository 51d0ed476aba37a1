"""
Which components can be trusted?
================================

A stable component comes back when the model is refitted to resampled stretches of time.
"""

import matplotlib.pyplot as plt
from recordings import load_eeg

from mne_smica import SmicaICA

raw = load_eeg().filter(1, None)
ica = SmicaICA(12).fit(raw)
scores = ica.compute_stability(raw)

fig, ax = plt.subplots(figsize=(6, 2.8), layout="constrained")
ax.bar(range(len(scores)), scores)
ax.set(xlabel="Component", ylabel="Stability", xticks=range(len(scores)), ylim=(0, 1))
plt.show()

# %%
# The two most stable components, and the two least:

ica.plot_spectra(picks=scores.argsort()[[-1, -2, 1, 0]])
