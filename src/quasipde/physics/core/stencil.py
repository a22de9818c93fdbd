"""A polynomial coefficient as the stencil of a convolution on the lattice of modes."""

from dataclasses import dataclass

import numpy as np

from ...expressions.series import Series, common_modes
from ...runtime.arrays import EPS, Array
from .coefficient import Coefficient
from .pattern import Pattern


@dataclass(frozen=True)
class Stencil:
    """The coefficient root (I + 2 Re sum(amplitudes[s] exp(i indices[s] . y))) root^T, whose mean is root root^T.

    The amplitudes of a scalar are 1 x 1. `rounding` bounds the error within the brackets.
    """

    indices: Array
    amplitudes: Array
    mean: Array
    root: Array
    rounding: float

    @classmethod
    def of(cls, coefficient: Coefficient) -> "Stencil":
        """Raises LinAlgError if the mean is not positive definite."""
        entries = [node for node in coefficient.entries if isinstance(node, Series)]
        pattern = Pattern.full(1) if coefficient.pattern.is_scalar else coefficient.pattern
        indices, columns = common_modes([series.select(series.signs > 0) for series in entries])
        means = [series.mean.real for series in entries]
        whitening = np.linalg.inv(np.linalg.cholesky(pattern.dense(means)))
        amplitudes = whitening @ pattern.dense(list(columns)) @ whitening.T
        slack = pattern.dense([series.rounding + pattern.size * EPS * series.amplitude_sum for series in entries])
        rounding = float((np.abs(whitening) @ slack @ np.abs(whitening).T).sum(axis=1).max())
        mean = coefficient.pattern.dense(means)
        return cls(indices, (amplitudes + amplitudes.swapaxes(1, 2)) / 2, mean, np.linalg.cholesky(mean), rounding)

    @property
    def matrices(self) -> Array:
        """The amplitudes at their full size."""
        return self.amplitudes * np.eye(len(self.root)) if self.amplitudes.shape[1] == 1 else self.amplitudes

    @property
    def ceiling(self) -> float:
        """A bound on the eigenvalues of the bracket."""
        return 1 + 2 * float(np.abs(self.amplitudes).sum(axis=(0, 2)).max())
