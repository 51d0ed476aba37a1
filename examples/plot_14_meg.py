"""
Recipe: MEG
===========

Apply any Maxwell filter first. ``clean`` then takes all sensor types in one fit, and
needs no EOG or ECG channel, though it uses them. The recording is simulated.
"""

from mne.preprocessing import create_ecg_epochs

from mne_smica import clean, simulate_raw

raw = simulate_raw("mag", duration=60)[0]
cleaned, log = clean(raw)
print(log)

# %%
# The mean heartbeat, before and after.

for inst in raw, cleaned:
    beat = create_ecg_epochs(inst, baseline=(None, None)).average()
    beat.plot(ylim={"mag": (-2500, 2500)})
