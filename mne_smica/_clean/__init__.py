"""Cleaning one recording in memory."""
