"""The ``mne-smica`` command: it parses, and calls the stages below it."""
