"""Spectra on a line, from the transfer matrices of long stretches of the medium, across jumps too."""
