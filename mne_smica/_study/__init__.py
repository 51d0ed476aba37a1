"""Cleaning many files: inputs, outputs, jobs and resuming."""
