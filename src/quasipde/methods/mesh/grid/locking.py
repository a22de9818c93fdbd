"""Linear elements are far too stiff for a nearly incompressible solid, and refining them hardly helps at first.

With R the bulk over the shear modulus and s elements across a feature, the error goes as x / (1 + x), where x is about
R / s^2. While x is large the error is x times the change between two meshes.
"""

import warnings

import numpy as np

from ....runtime.arrays import Array

# Measured on square inclusions, x is R / (15 s^2). This allows for features that are half as wide.
_SHARE = 0.5
# Poisson's ratio 0.49.
_WORTH_A_WARNING = 50
# Ordinary solids have a ratio up to this, and need no care.
_ORDINARY = 4


def stiffness_ratio(matrices: Array) -> float:
    """The largest ratio, in any of these phases, between its stiffest mode and its softest."""
    values = np.linalg.eigvalsh(matrices[:: len(matrices) // 4096 + 1])
    return float((values[:, -1] / values[:, 0]).max())


def locking_factor(ratio: float, elements: float) -> float:
    """What locking adds to the factor between the last change and the error."""
    return _SHARE * max(0.0, ratio - _ORDINARY) / elements**2


def added_contrast(ratio: float) -> float:
    """The iteration sees the ratio twice: in its spectrum, and since the stiff modes' energy hides the soft ones'."""
    return max(1.0, ratio / _ORDINARY) ** 2


def warn_of_locking(ratio: float) -> None:
    if ratio > _WORTH_A_WARNING:
        warnings.warn(
            f"a phase is {ratio:.3g} times as stiff in one mode as in another, as a nearly incompressible solid is; "
            "the elements lock, so this upper bound may be far too stiff until subdivide is large",
            stacklevel=1,
        )
