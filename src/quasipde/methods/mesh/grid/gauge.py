"""Tensors as quadratic forms: their components, and their errors relative to one another."""

import numpy as np

from ....runtime.arrays import EPS, Array

# A tensor this small, against the poorest phase, is zero but for rounding and the iteration.
_NOTHING = 1e-5


def in_user_components(tensor: Array, unit: float, basis: Array) -> Array:
    full = unit * basis.T @ tensor @ basis
    return (full + full.T) / 2 + 0.0  # Adding zero turns -0 into 0.


def _relative_eigenpairs(tensor: Array, root: Array) -> tuple[Array, Array]:
    """Those of the tensor in the coordinates where root root^T is I."""
    return np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, tensor).T))


def between(lower: Array, upper: Array) -> tuple[Array, float]:
    """The geometric mean of two bounds, and the least e for which both are within e times it."""
    root = np.linalg.cholesky(upper)
    ratios, directions = _relative_eigenpairs(lower, root)
    middles = np.sqrt(ratios.clip(EPS**2, 1))
    tensor = root @ (directions * middles) @ directions.T @ root.T
    return tensor, float(np.max(1 / middles - 1, initial=0))


class Gauge:
    """A norm of differences, relative to a tensor, in the directions in which that is not zero."""

    def __init__(self, tensor: Array, mean: Array, has_holes: bool, contrast: float) -> None:
        root = np.linalg.cholesky(mean)
        shares, directions = _relative_eigenpairs(tensor, root)
        is_nonzero = shares > (_NOTHING / contrast if has_holes else 0)
        self.is_singular = not is_nonzero.all()
        self.whitening = (directions[:, is_nonzero] / np.sqrt(shares[is_nonzero])).T @ np.linalg.inv(root)
        self.colouring = root @ directions[:, is_nonzero] * np.sqrt(shares[is_nonzero])

    def relative(self, difference: Array) -> Array:
        return self.whitening @ difference @ self.whitening.T

    def size(self, difference: Array) -> float:
        return float(self.sizes(difference))

    def sizes(self, differences: Array) -> Array:
        return np.abs(np.linalg.eigvalsh(self.relative(differences))).max(axis=-1, initial=0)

    def cleaned(self, tensor: Array) -> Array:
        """With exact zeros in the other directions."""
        return self.colouring @ self.relative(tensor) @ self.colouring.T if self.is_singular else tensor
