"""Simulated recordings with a known truth."""
