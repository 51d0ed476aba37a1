"""One module for each kind of artifact: its evidence, estimator, measure and words."""
