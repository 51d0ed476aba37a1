"""
Use an empty-room recording
===========================

With ``empty_room``, the room's interference counts as noise, and no component is spent
on it. Both recordings are simulated: five brain sources, and a room with three sources
of drift and mains.
"""

import mne
import numpy as np

from mne_smica import SmicaICA, simulate_raw

raw, truth = simulate_raw("mag", n_brain=5, artifacts=[])
rng = np.random.default_rng(1)
fields = 3e-13 * np.array([channel["loc"][9:] for channel in raw.info["chs"]])


def room():
    """Return uniform fields in three directions, as the sensors see them."""
    drift = 0.1 * rng.standard_normal((3, raw.n_times)).cumsum(axis=1)
    mains = np.sin(2 * np.pi * (50 * raw.times + np.arange(3)[:, None] / 3))
    return fields @ (drift + mains)


raw[:] = raw.get_data() + room()
sensor_noise = truth.noise_std[:, None] * rng.standard_normal((102, raw.n_times))
empty = mne.io.RawArray(room() + sensor_noise, raw.info)
raw.filter(1, None)
empty.filter(1, None)

# %%
# In a plain fit, the room's mains leaks into brain components.

SmicaICA(5).fit(raw).plot_spectra()

# %%
# With the empty room, the spectra are those of the brain sources alone.

SmicaICA(5).fit(raw, empty_room=empty).plot_spectra()
