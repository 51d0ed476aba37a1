"""Bands, spectral covariances and narrow lines."""
