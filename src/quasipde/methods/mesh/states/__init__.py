"""Eigenstates in a window: spectral elements whose states are counted by inertia, and sine series where quicker."""
