"""The ``mne-smica`` command: reads files, calls the class, writes files."""
