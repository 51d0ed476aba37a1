"""For: mne_bids_pipeline --config pipeline_config.py --steps preprocessing."""

bids_root = "cleaned"
deriv_root = "results"
task = "a"
ch_types = ["eeg"]
conditions = ["standard", "target"]
l_freq, h_freq = 0.1, 40
spatial_filter = None  # the artifacts are gone already
