"""The SmicaICA class: signatures, docstrings and delegation, in one mixin a job."""
