"""
Recipe: resting spectra
=======================

Clean before you filter: muscle is told from a beta rhythm by its power above 38 Hz.
``compute_psd`` skips the stretches that ``annotate=True`` has marked.
"""

import matplotlib.pyplot as plt
from recordings import load_eeg

from mne_smica import clean

raw = load_eeg(subject=2)
cleaned, log = clean(raw, annotate=True, interpolate=True)
print(log)

fig, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="constrained")
for ax, inst, title in zip(axes, (raw, cleaned), ("Before", "After"), strict=True):
    inst.compute_psd(fmin=1, fmax=70, n_fft=320).plot(axes=ax, show=False)
    ax.set_title(title)
plt.show()
