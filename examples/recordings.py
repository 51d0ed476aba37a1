"""The EEG that the examples use."""

import os

import mne
import numpy as np

from mne_smica import simulate_raw


def load_eeg(subject=1):
    """Return 4 minutes of real 64-channel EEG or, without a network, simulated EEG."""
    try:
        files = mne.datasets.eegbci.load_data(
            subject, [3, 7], path=os.environ.get("MNE_SMICA_DATA"), update_path=False
        )
    except OSError:
        print("SIMULATED EEG: the real recording is not on disk and cannot be fetched.")
        raw, _ = simulate_raw("biosemi64", duration=240, n_brain=17, line_freq=60)
        cues = mne.Annotations(4.0 * np.arange(60), 4, ["T0", "T1", "T0", "T2"] * 15)
        return raw.pick("eeg").set_annotations(cues)
    print(f"Real EEG: subject {subject} of PhysioNet's motor imagery data.")
    raw = mne.concatenate_raws([mne.io.read_raw_edf(f, preload=True) for f in files])
    mne.datasets.eegbci.standardize(raw)
    is_new = mne.utils.check_version("mne", "1.13")
    return raw.set_montage("colin27_1005" if is_new else "standard_1005")
