"""Whether the numbers of a recording can be the volts and tesla that MNE expects."""

import numpy as np
from mne import Info

from mne_smica._core.decomposition import Decomposition
from mne_smica._core.linalg import diagonal
from mne_smica._recording.channels import channel_types

# For each type: its unit, and bounds on a typical sensor's RMS on 1-40 Hz. The lower
# is under the noise of the best amplifiers, and the upper is above any brain's signal.
_PLAUSIBLE = {
    "eeg": ("volts", 3e-7, 1e-3),
    "mag": ("tesla", 3e-15, 1e-10),
    "grad": ("tesla per metre", 1e-13, 1e-9),
}


def unit_warnings(fit: Decomposition, info: Info) -> list[str]:
    """Return a warning for each type of sensor whose amplitude is not plausible."""
    model, types, texts = fit.model, channel_types(info), []
    power = diagonal(model.patterns @ model.source_cov @ model.patterns.T)
    sizes = np.sqrt(np.diff(model.edges.clip(1, 40)) @ (power + model.noise_power))
    for kind, (unit, least, most) in _PLAUSIBLE.items():
        size = np.median(sizes[types == kind]) if kind in types else 0
        if size and not least < size < most:
            factor = 1000.0 ** round(
                np.log(np.sqrt(least * most) / size) / np.log(1000)
            )
            texts.append(
                f"The {kind} channels have a typical amplitude of {size:.2g}, and in "
                f"{unit} it would be {least:g} to {most:g}. Artifacts are judged by "
                "their size too, so the result may be wrong. If the unit is, correct "
                f"it first: apply_function(lambda x: x * {factor:g}, picks={kind!r})."
            )
    return texts
