"""One folder for each kind of artifact, and what their evidence and removal share."""
