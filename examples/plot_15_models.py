"""
The physical models, beside real maps
=====================================

``clean`` removes what one of these models explains. Each is drawn above the map of the
first component that it marked, in the recordings of two subjects.
"""

import matplotlib.pyplot as plt
import mne
import numpy as np
from recordings import load_eeg

from mne_smica import clean

maps = {}
for subject in 1, 5:
    raw = load_eeg(subject).crop(0, 120)
    log = clean(raw, verbose="error")[1]
    for finding in log.findings:
        maps.setdefault(finding.kind, (log.ica, finding.component))


def models(places, real):
    """Return the fields that each kind's source can make."""
    eyes = places[:, None] - [[-0.025, 0.082, -0.005], [0.025, 0.082, -0.005]]
    eyes = (eyes / np.linalg.norm(eyes, axis=2, keepdims=True) ** 3).sum(axis=1)
    away = np.linalg.norm(places - places[np.abs(real).argmax()], axis=1, keepdims=True)
    return {
        "blink": ("Both eyes turn up", eyes[:, 1:]),
        "eye movement": ("Both eyes turn aside", eyes[:, :1]),
        "heart": ("A far source", places),
        "muscle": ("A source in the scalp", np.exp(-away / 0.015)),
    }


kinds = [kind for kind in ("blink", "eye movement", "heart", "muscle") if kind in maps]
fig, axes = plt.subplots(2, len(kinds), figsize=(9, 4.5), layout="constrained")
for (top, bottom), kind in zip(axes.T, kinds, strict=True):
    ica, index = maps[kind]
    real = ica.patterns_[:, index] - np.median(ica.patterns_[:, index])
    title, fields = models(np.array([c["loc"][:3] for c in ica.info["chs"]]), real)[
        kind
    ]
    fields = np.c_[fields, np.ones(len(real))]
    fitted = fields @ np.linalg.lstsq(fields, real)[0]
    for ax, values, text in (top, fitted, title), (bottom, real, f"Real {kind}"):
        mne.viz.plot_topomap(values, ica.info, axes=ax, show=False, contours=0)
        ax.set_title(text)
plt.show()

# %%
# The mains is known by its frequency, and a sensor's fault by being on no other sensor,
# so these two need no map.
