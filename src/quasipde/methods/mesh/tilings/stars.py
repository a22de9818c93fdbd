"""The energy of a star of sectors round a vertex, on the nodes of its outline, with the singularity resolved.

A point of the star is r X(s), where X runs round the outline and r from 0 to 1. The coefficient depends on s alone, and
so do the elements. Along r a field is a sum of u_k (l_k - l_(k-1)), where the l_k = r L_k(-2 log r) are Laguerre's
functions and u_0 is its trace on the outline. They are orthogonal under dr / r, with the square 1/2, and

    u = sum of (u_k - u_(k+1)) l_k,        r du/dr = sum of (u_k + u_(k+1)) l_k.

So the energy is that of a chain of equal links between u_k and u_(k+1), and the mean field, which is l_0 / r, loads the
first link alone. Joining the chain to a copy of itself n times reaches 2^n functions. They follow r^mu once 2^n is well
above 1 / mu, and the energy is that of a true field at any length, so it remains an upper bound.
"""

import numpy as np
from numpy.polynomial import legendre

from ....runtime.arrays import Array
from .tiles import Partition

# At the highest contrast that is taken, mu is about 1e-7, and 28 doublings would do.
_MOST_DOUBLINGS = 32
# A doubling that gains less than this share of every node's energy is the last. The next would gain its square.
_SETTLED = 1e-12


def star_energy(outline: Array, matrices: Array, derivative: Array, degree: int) -> Array:
    """On the mean field, and then on the nodes round the outline, `degree` to a side.

    `outline` has the corners of a polygon round the origin, and `matrices` the coefficient behind each side.
    """
    size, p = derivative.shape[1:]
    mean, radial, angular = _weighted_fields(outline, matrices, derivative, degree)
    nodes = radial.shape[1] // p
    # A part that is constant along s has no decay, so the chain would never reach its end. Only its slope along r has
    # energy, and the best slope is a projection. What is left is the difference from the stiffest node.
    constants = np.tile(np.eye(p), (nodes, 1))
    slopes = np.linalg.qr(radial @ constants)[0]
    stiffest = int((radial**2).sum(axis=0).argmax()) // p
    is_free = np.arange(nodes * p) // p != stiffest
    link = np.hstack([mean, (radial + angular)[:, is_free], (radial - angular)[:, is_free]]) / np.sqrt(2)
    link -= slopes @ (slopes.T @ link)

    rest = _endless_chain(link[:, size:])
    outer, inner = np.hsplit(link, [size + is_free.sum()])
    root = _minimised(np.vstack([inner, rest]), np.pad(outer, [(0, len(rest)), (0, 0)]))
    differences = np.eye(size + nodes * p)
    differences[size:, size + p * stiffest : size + p * (stiffest + 1)] -= constants
    root = root @ differences[np.append(np.ones(size, dtype=bool), is_free)]
    return root.T @ root


def _weighted_fields(outline: Array, matrices: Array, derivative: Array, degree: int) -> tuple[Array, Array, Array]:
    """r D u at Gauss's points of the outline, weighted so that its squares add up to the energy.

    There is a column for each component of r times the mean field; of r du/dr at each node; and of u at each node.
    """
    element, count = Partition(np.array([0.0, 1.0]), degree), len(outline)
    points, weights = legendre.leggauss(degree + 1)
    halves = (np.roll(outline, -1, axis=0) - outline)[:, None] / 2
    places = outline[:, None] + (1 + points[:, None]) * halves
    jacobians = np.stack(np.broadcast_arrays(places, halves), axis=-1)
    volumes = weights * np.abs(np.linalg.det(jacobians))
    roots = np.sqrt(volumes)[..., None, None] * np.linalg.cholesky(matrices).swapaxes(1, 2)[:, None]
    is_node = np.eye(count * degree)[(degree * np.arange(count)[:, None] + np.arange(degree + 1)) % (count * degree)]
    radial, angular = (
        np.einsum(
            "eqic,eqn->eqinc",
            roots @ np.tensordot(np.linalg.inv(jacobians)[:, :, order], derivative, 1),
            element.shape_functions(points, order) @ is_node,
        ).reshape(roots[..., 0].size, -1)
        for order in (0, 1)
    )
    return roots.reshape(len(radial), -1), radial, angular


def _minimised(eliminated: Array, kept: Array) -> Array:
    """R, such that |R y| is the least of |eliminated x + kept y| over x.

    Energies are kept as such roots, since their squares would lose the slow modes to rounding at a high contrast.
    """
    count = eliminated.shape[1]
    return np.asarray(np.linalg.qr(np.hstack([eliminated, kept]), mode="r"))[count:, count:]


def _endless_chain(link: Array) -> Array:
    """The root of the energy on the first unknowns of a chain of these links, whose far end is held at zero."""
    near, far = np.hsplit(link, 2)
    for _ in range(_MOST_DOUBLINGS):
        before, nothing = (near**2).sum(axis=0), np.zeros_like(near)
        near, far = np.hsplit(_minimised(np.vstack([far, near]), np.block([[near, nothing], [nothing, far]])), 2)
        if ((near**2).sum(axis=0) >= (1 - _SETTLED) * before).all():
            break
    return near
