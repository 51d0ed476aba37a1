"""From spectral covariances to the model's parameters."""
