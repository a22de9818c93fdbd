"""Spectra of smooth media, from plane waves on the torus.

The trace of g(H) for each unit of volume is the integral of g(H(xi))[0, 0] over all wave vectors xi, over (2 pi)^d.
H(xi) acts on the torus's modes k, whose wave vectors are then xi + P k.
"""
