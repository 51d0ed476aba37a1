"""The numerical core of SMICA. It works on arrays and never imports MNE.

There are p channels, q sources and B bands, and stacks are band-first. The model of
the spectral covariance in band b is ``C_b = A P_b A' + S_b``: ``A`` is the mixing
matrix, ``P_b`` the source power and ``S_b`` the noise power. Equations are those of
Ablin, Cardoso and Gramfort (2021).
"""
