"""
Remove the mains without a notch
================================

The Wiener filter of a mains component passes little but the line, so removing it leaves
other frequencies, and other directions at the same frequency, almost as they were.
"""

import matplotlib.pyplot as plt
import numpy as np
from recordings import load_eeg

from mne_smica import SmicaICA

raw = load_eeg(subject=5)
ica = SmicaICA(20).fit(raw)
ica.exclude, scores = ica.find_bads_line(raw)
ica.plot_spectra(picks=np.argsort(-scores)[:3])

# %%
# A notch filter takes all that is at 60 Hz, and leaves the skirts of the line.

versions = {
    "Original": raw,
    "Notch filter": raw.copy().notch_filter(60),
    "SMICA": ica.apply(raw.copy()),
}
fig, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
for label, data in versions.items():
    spectrum = data.compute_psd(fmin=50, fmax=70, window="hann")
    power = 1e12 * spectrum.get_data().mean(axis=0)
    ax.plot(spectrum.freqs, 10 * np.log10(power), label=label)
ax.set(xlabel="Frequency (Hz)", ylabel="dB (µV²/Hz)")
ax.legend()
plt.show()
