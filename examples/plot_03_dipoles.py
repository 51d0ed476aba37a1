"""
Fit dipoles to components
=========================

A component that one dipole explains is likely to be one patch of cortex, or the eyes.
By default, the head is a sphere that is fitted to the electrodes. Many components and
powers that vary in time give the best maps. These are the dipoles of the largest.
"""

from recordings import load_eeg

from mne_smica import SmicaICA

raw = load_eeg().filter(1, None).set_eeg_reference()
ica = SmicaICA("auto", method="dynamic").fit(raw)
dipoles = ica.fit_dipoles(picks=range(min(20, ica.n_components_)))  # an mne.Dipole

table = ica.to_data_frame().dropna().sort_values("residual_variance")
print(table.drop(columns=["labels", "excluded"]).round(3).to_string())

# %%
# The four most dipolar components:

ica.plot_dipoles(picks=table.index[:4])
