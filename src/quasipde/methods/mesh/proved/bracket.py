"""Two bounds on the tensor from one cut mesh, and where on the mesh the gap between them arises."""

import math
from typing import NamedTuple

import numpy as np

from ....runtime.arrays import Array
from ....runtime.threads import in_parallel
from .energies import Minimum, minimised
from .envelopes import DUAL, PRIMAL
from .mesh import CutMesh

# The flux is this times the gradient of the stream function.
_QUARTER_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
# The integral of u dv along a side, from the values of two quadratics at its start, middle and end.
_ALONG_A_SIDE = np.array([[-3, 4, -1], [-4, 0, 4], [1, -4, 3]]) / 6
_SIDES = np.array([[0, 3, 1], [1, 4, 2], [2, 5, 0]])
_WORK_AN_ELEMENT = 5000


class Bracket(NamedTuple):
    """Two bounds on the tensor, given on the loads of `primal`. The medium's tensor is zero on the other loads.

    `upper` is None if no bound was found. `error` is that of the geometric mean of the two.
    """

    primal: Minimum
    dual: Minimum
    lower: Array
    upper: Array | None
    error: float

    @classmethod
    def on(cls, mesh: CutMesh, accuracy: float) -> "Bracket":
        minima: dict[int, Minimum] = {}

        def solve(start: int, stop: int) -> None:
            minima.update({side: minimised(mesh, side, accuracy) for side in range(start, stop)})

        in_parallel(solve, 2, _WORK_AN_ELEMENT * len(mesh.nodes))
        primal, dual = minima[PRIMAL], minima[DUAL]
        pairing = primal.loads.T @ _QUARTER_TURN @ dual.loads
        lower = pairing @ np.linalg.solve(dual.energies, pairing.T)
        if primal.loads.shape[1] < len(primal.spans):
            return cls(primal, dual, lower, None, math.inf)
        least = _ratios(lower, primal.energies)[0].min(initial=1) if pairing.shape[1] >= len(pairing) else 0
        return cls(primal, dual, lower, primal.energies, 1 / math.sqrt(least) - 1 if least > 0 else math.inf)

    def shares(self, mesh: CutMesh) -> Array:
        """Each element's error in the constitutive law. For one load they add up to about twice `error`."""
        ratios, directions = _ratios(self.lower, self.primal.energies)
        pairing = self.primal.loads.T @ _QUARTER_TURN @ self.dual.loads
        shares = np.zeros(len(mesh.nodes))
        for place, (ratio, weights) in enumerate(zip(ratios, directions.T)):
            shares += self.primal.energy_by_element(weights)
            if ratio > 0 and len(ratios) - place <= pairing.shape[1]:
                dual_weights = np.linalg.solve(self.dual.energies, pairing.T @ weights) / math.sqrt(ratio)
                shares += self.dual.energy_by_element(dual_weights)
                shares -= 2 * _work(mesh, self.primal.values @ weights, self.dual.values @ dual_weights)
        start = mesh.factors.shape[1]
        for fan in mesh.fans:
            own = slice(start, start + len(fan.parents))
            shares[own], start = shares[own].mean(), own.stop
        return shares.clip(min=0)


def _ratios(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The eigenvalues of `lower` relative to `upper`, rising, and the loads of unit energy that have them."""
    whitening = np.linalg.inv(np.linalg.cholesky(upper))
    ratios, directions = np.linalg.eigh(whitening @ lower @ whitening.T)
    return ratios, whitening.T @ directions


def _work(mesh: CutMesh, potential: Array, stream: Array) -> Array:
    """The integral of field times flux over each element, by Green's theorem. A fan has it only in sum."""
    sides = np.einsum("esi,esi->es", potential[:, _SIDES] @ _ALONG_A_SIDE, stream[:, _SIDES] - stream[:, :1, None])
    work, start = sides.sum(axis=1), mesh.factors.shape[1]
    work[start:] = sides[start:, 1]
    return work
