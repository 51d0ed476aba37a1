"""Checking a cleaned recording against its original, and the record of a cleaning."""
