"""From samples to sources, and to the part of the data that is artifact."""
