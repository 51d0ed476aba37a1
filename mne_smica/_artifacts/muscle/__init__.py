"""Muscle."""
