"""Plots of the fitted model. Imported on first use, as matplotlib is slow to load."""
