"""Named media, and media from data files. Each is a Function.

A number may also be given as a formula, such as "2*pi", which keeps it exact.
"""

from ._files import read_modes, read_samples
from ._phases import fibonacci, two_phase
from ._shapes import inclusions, tiling
from ._waves import bilayer, icosahedral, star

__all__ = [
    "bilayer",
    "fibonacci",
    "icosahedral",
    "inclusions",
    "read_modes",
    "read_samples",
    "star",
    "tiling",
    "two_phase",
]
