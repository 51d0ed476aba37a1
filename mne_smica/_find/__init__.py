"""Telling which components and channels are artifacts."""
