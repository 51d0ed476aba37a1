"""Components as measurements: their spectra, kinds, places and matches."""
