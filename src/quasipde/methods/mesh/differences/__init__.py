"""Spectra of media with jumps, by finite differences on a uniform grid over which the medium is averaged."""
