"""
Fit dipoles to components
=========================

A component that one dipole explains is likely to be one patch of cortex, or the eyes.
With no arguments, the head is a sphere that is fitted to the electrodes.
"""

from recordings import load_eeg

from mne_smica import SmicaICA

raw = load_eeg().filter(1, None).set_eeg_reference()
ica = SmicaICA(10, method="picard").fit(raw)
dipoles = ica.fit_dipoles()  # an mne.Dipole

table = ica.to_data_frame().sort_values("residual_variance")
print(table.drop(columns=["labels", "excluded"]).round(3).to_string())

# %%
# The four most dipolar components:

ica.plot_dipoles(picks=table.index[:4])
