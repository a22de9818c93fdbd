"""A sharper bound at high contrast, where |r|^2 / g is far above the error's energy.

Galerkin's solution w ends abruptly, which leaves a large residual r on the halo. For any z, with r' = r - A z,

    r . A^-1 r  =  z . (r + r') + r' . A^-1 r'  <=  z . (r + r') + |r'|^2 / g.

The best z on the set tapers w towards the halo. It solves (A^H A - g A) z = (A^H - g) r.
A few steps of CG gain a factor of about two.
"""

import numpy as np

from ...runtime.arrays import Array
from ...solvers.cg import conjugate_gradients
from .mode_set import ModeSet


def sharper_gram(modes: ModeSet, floor: float, steps: int) -> Array:
    """What may stand for Gram(r) in a certificate: g times the right side above. The set is left as it was."""
    w, residual, members = modes.w.copy(), modes.residual.copy(), modes.members

    def subtract_image_of(z: Array) -> None:
        modes.w[:] = z
        modes.subtract_image()

    def apply(z: Array, out: Array) -> None:
        modes.residual[:] = 0
        modes.residual[members] = floor * z
        subtract_image_of(z)
        modes.adjoint(modes.residual, out)
        out *= -1

    z, right_side = np.zeros_like(w), np.empty_like(w)
    modes.adjoint(residual, right_side)
    right_side -= floor * residual[members]
    try:
        conjugate_gradients(apply, z, right_side, lambda progress: False, steps)
        modes.residual[:] = residual
        subtract_image_of(z)
        change = modes.gram(z, residual[members] + modes.residual[members])
        return modes.gram(modes.residual, modes.residual) + floor * (change + change.T) / 2
    finally:
        modes.w[:], modes.residual[:] = w, residual
