"""
Clean a recording in one call
=============================

``clean`` finds the artifacts, removes each only where it is active, and checks itself.
This recording has several noisy electrodes, so it warns. They would be marked as bad
and left as they are, but ``interpolate=True`` rebuilds them from their neighbours.
"""

import matplotlib.pyplot as plt
import numpy as np
from recordings import load_eeg

import mne_smica

raw = load_eeg(subject=5).crop(0, 120).filter(1, None)
cleaned, log = mne_smica.clean(raw, interpolate=True)
print(log.to_data_frame().to_string())
print(log.quality["state"], log.quality["bad_channels"])

# %%
# The blinks, the mains and the muscle go. The slow waves between them stay. T7 is one
# of the interpolated channels.

names = ["Fp1", "F7", "T7", "Cz", "O1"]
offsets = -300 * np.arange(len(names))
fig, ax = plt.subplots(figsize=(9, 3.6), layout="constrained")
for label, inst, color in ("Before", raw, "C3"), ("After", cleaned, "k"):
    data, times = inst.get_data(names, tmin=20, tmax=32, units="uV", return_times=True)
    ax.plot(times, data.T + offsets, color, linewidth=0.6)[0].set_label(label)
ax.set_yticks(offsets, names)
ax.set(xlabel="Time (s)", title="Rows are 300 µV apart", xlim=(20, 32))
ax.legend(loc="upper left", ncols=2)
plt.show()

# %%
# The removal is ``apply(targeted=True, repair=True)``. It keeps a record of when and
# where it took something, as a plot and as annotations.

log.ica.plot_removed()
print(log.ica.get_removed_annotations())
