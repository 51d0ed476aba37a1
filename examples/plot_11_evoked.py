"""
Recipe: an evoked response
==========================

Clean the continuous recording with its events in place, and then cut epochs. With
``annotate=True``, MNE drops those that are still unusable. The recording is simulated.
"""

import mne
import numpy as np

from mne_smica import clean, simulate_raw

raw = simulate_raw(duration=90)[0]
onsets = np.arange(1, 88, 1.1)
raw.set_annotations(mne.Annotations(onsets, 0, "tone"))
height = np.array([channel["loc"][2] for channel in raw.info["chs"][:32]])
response = np.exp(-0.5 * ((raw.times - onsets[:, None] - 0.1) / 0.02) ** 2).sum(axis=0)
raw[:32] = raw[:32][0] - 2e-4 * np.outer(height - height.mean(), response)

# %%
# The recipe itself:

cleaned, log = clean(raw, annotate=True, interpolate=True)
events, event_id = mne.events_from_annotations(cleaned)
epochs = mne.Epochs(cleaned.filter(0.1, 30), events, event_id, tmin=-0.2, tmax=0.5)
print(log.quality["state"], log.quality["reasons"])
epochs.average().plot()
