"""
Recipe: sleep
=============

Sleep scoring needs the eye movements and the muscle tone, so remove only the heartbeat
and the mains. K-complexes and spindles stay in any case. The recording is simulated.
"""

import matplotlib.pyplot as plt

from mne_smica import clean, simulate_raw

raw = simulate_raw(
    "biosemi16",
    duration=60,
    artifacts=["heartbeat", "mains"],
    activity=["K-complexes", "spindles"],
)[0]
cleaned, log = clean(raw, kinds=["ecg", "line"])
print(log)

fig, axes = plt.subplots(2, figsize=(9, 3.5), sharex=True, layout="constrained")
for ax, name in zip(axes, ("Fz", "T7"), strict=True):
    for label, inst, color in ("Before", raw, "C3"), ("After", cleaned, "k"):
        ax.plot(raw.times, 1e6 * inst[name][0][0], color, linewidth=0.6, label=label)
    ax.set(xlim=(2, 14), ylabel=f"{name} (µV)")
ax.set_xlabel("Time (s)")
axes[0].legend(ncols=2, loc="upper right")
plt.show()
