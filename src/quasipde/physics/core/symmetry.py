"""A medium's point group, and how it acts on modes, fields and unknowns.

An element with the matrices M, R and Pi says that C_(k M) = R C_k R^T. Write a mode's correctors side by side, one
column for each unit mean field. Their fields then have F_(k M) = R F_k R^T, and their unknowns u_(k M) = Pi u_k R^T.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...expressions.series import Series, common_modes
from ...expressions.tree import leaves
from ...lattice.symmetry import independent_rows, isometries
from ...runtime.arrays import EPS, Array
from .problem import Problem
from .stencil import Stencil

# Amplitudes that agree to this many roundings are equal; what is left of their difference counts as rounding.
_ROUNDINGS = 64


@dataclass(frozen=True)
class PointGroup:
    """A medium's symmetries: M, R and Pi of each, and whether it takes the conjugate, as k -> -k does.

    It is the group of the medium moved by `origin` on the torus. `defect` bounds how far that is from symmetric.
    """

    on_indices: Array
    on_fields: Array
    on_unknowns: Array
    conjugates: Array
    origin: Array
    defect: float = 0.0

    def __len__(self) -> int:
        return len(self.on_indices)

    def summed(self, matrix: Array) -> Array:
        """The sum of R matrix R^T over the group."""
        return np.einsum("gij,jk,glk->il", self.on_fields, matrix, self.on_fields)


def _actions(problem: Problem, rotations: Array) -> tuple[Array, Array]:
    """On a field in the coefficient's basis, and on the unknowns: a scalar, or a vector of space."""
    derivative, size = problem.derivative, problem.coefficient.size
    on_unknowns = rotations if problem.equation.is_vector else np.ones((len(rotations), 1, 1))
    turned = np.einsum("glj,gba,lib->gija", rotations, on_unknowns, derivative).reshape(len(rotations), size, -1)
    return turned @ np.linalg.pinv(derivative.swapaxes(0, 1).reshape(size, -1)), on_unknowns


def _origins(stencil: Stencil) -> list[Array]:
    """The torus's own, and one at which independent waves all have their crests."""
    origins, rows = [np.zeros(stencil.indices.shape[1])], independent_rows(stencil.indices)
    if rows and (phases := np.angle(np.trace(stencil.amplitudes[rows], axis1=1, axis2=2))).any():
        origins.append(np.linalg.solve(stencil.indices[rows], -phases))
    return origins


def centred(stencil: Stencil, origin: Array) -> Stencil:
    """The coefficient at y + origin. Amplitudes that are then real but for rounding are made so."""
    amplitudes = stencil.amplitudes * np.exp(1j * (stencil.indices @ origin))[:, None, None]
    imaginary = 2 * float(np.abs(amplitudes.imag).sum())
    if imaginary > _ROUNDINGS * EPS * stencil.ceiling:
        return replace(stencil, amplitudes=amplitudes)
    return replace(stencil, amplitudes=amplitudes.real + 0j, rounding=stencil.rounding + imaginary)


def group_of_stencil(problem: Problem, stencil: Stencil) -> PointGroup | None:
    """Of a polynomial coefficient, in the coordinates where its mean is I. None if it has only what any medium has."""
    moves = isometries(problem.torus, np.concatenate([stencil.indices, -stencil.indices]))
    if moves is None or len(moves.on_indices) <= 2:
        return None
    in_basis, on_unknowns = _actions(problem, moves.in_space)
    on_fields = stencil.root.T @ in_basis @ np.linalg.inv(stencil.root.T)
    # An element keeps the mean coefficient, which is I here, only if it is orthogonal in these coordinates.
    change_of_mean = np.abs(on_fields @ on_fields.swapaxes(1, 2) - np.eye(len(stencil.root))).sum(axis=2).max(axis=1)
    groups = []
    for origin in _origins(stencil):
        half = centred(stencil, origin).matrices
        amplitudes = np.concatenate([half, half.conj()])
        turned = on_fields[:, None] @ amplitudes @ on_fields[:, None].swapaxes(2, 3)
        differences = amplitudes[moves.permutations] - turned
        defects = np.abs(differences).sum(axis=(1, 3)).max(axis=1) + change_of_mean
        kept = np.flatnonzero(defects <= _ROUNDINGS * EPS * stencil.ceiling)
        on_indices = moves.on_indices[kept]
        if not _is_closed(on_indices):
            continue
        # With a centre of symmetry everything is real, and the conjugates add nothing.
        copies = 2 if half.imag.any() else 1
        groups.append(
            PointGroup(
                np.concatenate([on_indices, -on_indices]) if copies == 2 else on_indices,
                np.tile(on_fields[kept], (copies, 1, 1)),
                np.tile(on_unknowns[kept], (copies, 1, 1)),
                np.arange(copies * len(kept)) >= len(kept),
                origin,
                float(defects[kept].max()),
            )
        )
    return max((group for group in groups if len(group) > 2), key=len, default=None)


def _is_closed(matrices: Array) -> bool:
    """Defects near the limit could let two elements pass, and not their product."""
    probe = np.random.default_rng(0).integers(1 << 40, size=matrices.shape[1])
    images = probe @ matrices
    return bool(len(matrices) and np.isin((images @ matrices) @ probe, images @ probe).all())


def group_of_grid(problem: Problem) -> PointGroup | None:
    """The elements that only exchange and reverse the torus's axes, and leave each series in the coefficient as it is.

    Only for a diagonal coefficient, whose entries those elements must not mix.
    """
    coefficient = problem.coefficient
    parts = list({id(leaf): leaf for node in coefficient.entries for leaf in leaves(node)}.values())
    series = [leaf for leaf in parts if isinstance(leaf, Series)]
    if len(series) < len(parts) or not coefficient.pattern.is_diagonal:
        return None
    indices, amplitudes = common_modes([own.select(own.signs != 0) for own in series])
    entries = coefficient.pattern.dense(list(np.eye(len(coefficient.entries))))
    allowed = _ROUNDINGS * EPS * np.abs(amplitudes).max(axis=1, keepdims=True, initial=0)
    # Only modes of one size can change places. If no more than k and -k have it, the search is spared.
    sizes = np.sort(np.abs(amplitudes).sum(axis=0))
    if not (sizes[2:] - sizes[:-2] <= 2 * allowed.sum()).any() or (moves := isometries(problem.torus, indices)) is None:
        return None
    on_fields, on_unknowns = _actions(problem, moves.in_space)
    turned = on_fields[:, None] @ entries @ on_fields[:, None].swapaxes(2, 3)
    kept = (
        (np.abs(moves.on_indices).sum(axis=(1, 2)) == problem.torus.axes)
        & (np.abs(amplitudes[:, moves.permutations].swapaxes(0, 1) - amplitudes) <= allowed).all(axis=(1, 2))
        & (np.abs(turned - entries).max(axis=(1, 2, 3)) <= _ROUNDINGS * EPS)
    )
    if kept.sum() <= 2 or not _is_closed(moves.on_indices[kept]):
        return None
    plain = np.zeros(kept.sum(), dtype=bool), np.zeros(problem.torus.axes)
    return PointGroup(moves.on_indices[kept], on_fields[kept], on_unknowns[kept], *plain)
