"""Bad channels and bad stretches."""
