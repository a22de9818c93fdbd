"""The operator on spectral elements (Patera, 1984), with Gauss-Lobatto quadrature, so that the mass is diagonal.

A vector is a row of sqrt(mass) times u at all nodes, and is zero on the walls. On these the operator is symmetric.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce

import numpy as np

from ....expressions.elements import interpolation_matrix, lobatto
from ....expressions.in_space import along_axis
from ....expressions.points import along
from ....physics.core.window_problem import WindowProblem
from ....ranges.seams import Seams
from ....runtime.arrays import Array
from ....solvers.frontal import Dissection, Factors
from .nodal_data import NodalData, by_element, within_elements

_NUMBERS_A_PIECE = 1 << 19


class ElementGrid:
    """Elements of one degree between the `edges` of each axis. Nothing large is made until it is needed."""

    def __init__(self, problem: WindowProblem, seams: Seams, edges: Sequence[Array], degree: int) -> None:
        self.problem, self.seams, self.edges, self.degree = problem, seams, tuple(edges), degree
        self.dim, self.rule = len(edges), lobatto(degree)
        self.elements = tuple(len(own) - 1 for own in edges)
        self.shape = tuple(count * degree + 1 for count in self.elements)
        self.size, self.unknowns = math.prod(self.shape), math.prod(size - 2 for size in self.shape)

    @cached_property
    def data(self) -> NodalData:
        return NodalData(self.problem, self.seams, self.edges, self.degree)

    @cached_property
    def dissection(self) -> Dissection:
        return Dissection(self.elements, self.degree)

    def nodes(self, axis: int) -> Array:
        edges = self.edges[axis]
        return np.append(edges[:-1, None] + np.diff(edges)[:, None] * self.rule.nodes[:-1], edges[-1])

    def _widths(self, axis: int) -> Array:
        """That of each broken node's element."""
        return along(np.diff(self.edges[axis]).repeat(self.degree + 1), axis, self.dim)

    @cached_property
    def weights(self) -> Array:
        """The quadrature's, as a broken array."""
        return reduce(np.multiply.outer, (np.outer(np.diff(own), self.rule.weights).ravel() for own in self.edges))

    def broken(self, values: Array) -> Array:
        """From values at the nodes, which are the last axes."""
        for axis, count in enumerate(self.elements):
            sources = self.degree * np.arange(count)[:, None] + np.arange(self.degree + 1)
            values = values.take(sources.ravel(), axis - self.dim)
        return values

    def assembled(self, broken: Array) -> Array:
        """The sums at the nodes: the transpose of `broken`."""
        for axis, count in enumerate(self.elements):
            ends = (self.degree + 1) * np.arange(1, count) - 1
            shared = broken.take(ends, axis - self.dim)
            broken = broken.take(np.delete(np.arange(count * (self.degree + 1)), ends), axis - self.dim)
            np.moveaxis(broken, axis - self.dim, 0)[self.degree : -1 : self.degree] += np.moveaxis(
                shared, axis - self.dim, 0
            )
        return broken

    @cached_property
    def root_mass(self) -> Array:
        return np.sqrt(self.assembled(self.weights * self.data.density)) * self._is_inner

    @cached_property
    def _is_inner(self) -> Array:
        return np.pad(np.ones(np.subtract(self.shape, 2), dtype=bool), 1)

    @cached_property
    def _inverse_root_mass(self) -> Array:
        return np.divide(1, self.root_mass, out=np.zeros(self.shape), where=self._is_inner)

    @cached_property
    def _levels(self) -> Array:
        """v / rho at the nodes, and zero on the walls."""
        return self.assembled(self.weights * self.data.potential) * self._inverse_root_mass**2

    @property
    def bottom(self) -> float:
        """No eigenvalue is below it."""
        return float(self._levels[self._is_inner].min())

    def values_of(self, vectors: Array) -> Array:
        return vectors.reshape(-1, *self.shape) * self._inverse_root_mass

    def random_vectors(self, count: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((count, self.size)) * self._is_inner.ravel()

    def pieces(self, vectors: Array) -> Iterator[Array]:
        step = 1 + _NUMBERS_A_PIECE // self.size
        return (vectors[start : start + step] for start in range(0, len(vectors), step))

    def taken_from(self, other: "ElementGrid", vectors: Array) -> Array:
        """Another grid's vectors, interpolated."""
        matrices = [
            interpolation_matrix(edges, other.degree, self.nodes(axis)) for axis, edges in enumerate(other.edges)
        ]
        out = np.empty((len(vectors), self.size))
        for vector, row in zip(vectors, out):
            values = other.values_of(vector)[0]
            for axis, matrix in enumerate(matrices):
                values = along_axis(matrix, values, axis)
            np.multiply(values, self.root_mass, out=row.reshape(self.shape))
        return out

    def _slopes(self, vectors: Array) -> list[Array]:
        """Times the widths of the elements."""
        broken = self.broken(self.values_of(vectors))
        return [within_elements(self.rule.derivative, broken, axis + 1) for axis in range(self.dim)]

    @cached_property
    def _conductances(self) -> dict[tuple[int, int], Array]:
        """The weight of each product of two such slopes in the energy."""
        entries = self.data.coefficient.items()
        upper = {(i, j): self.weights * values / (self._widths(i) * self._widths(j)) for (i, j), values in entries}
        return upper | {(j, i): values for (i, j), values in upper.items()}

    def kinetic_energies(self, vectors: Array) -> Array:
        """From sums of squares, which lose nothing in thin elements."""
        found = []
        for piece in self.pieces(vectors):
            slopes = self._slopes(piece)
            terms = (
                (slopes[i] * slopes[j]).reshape(len(piece), -1) @ own.ravel()
                for (i, j), own in self._conductances.items()
            )
            found.append(sum(terms) / np.einsum("ij,ij->i", piece, piece))
        return np.concatenate(found)

    def energies(self, vectors: Array) -> Array:
        """Rayleigh's quotients."""
        potential = [own**2 @ self._levels.ravel() / np.einsum("ij,ij->i", own, own) for own in self.pieces(vectors)]
        return self.kinetic_energies(vectors) + np.concatenate(potential)

    def energy_at_hard_walls(self, vectors: Array) -> float:
        """The most kinetic energy that a vector has in those elements, which is what moving the walls would cost."""
        is_wall, most = self.data.is_hard_wall, 0.0
        for vector in vectors if is_wall.any() else ():
            slopes = self._slopes(vector)
            energies = sum(own * slopes[i][0] * slopes[j][0] for (i, j), own in self._conductances.items())
            most = max(most, float(by_element(np.asarray(energies), self.degree)[is_wall].sum()))
        return most

    def apply(self, vectors: Array) -> Array:
        out = vectors * self._levels.ravel()
        for piece, images in zip(self.pieces(vectors), self.pieces(out)):
            slopes, forces = self._slopes(piece), np.zeros(())
            for axis in range(self.dim):
                flux = sum(own * slopes[j] for (i, j), own in self._conductances.items() if i == axis)
                forces = forces + within_elements(self.rule.derivative.T, np.asarray(flux), axis + 1)
            images += (self.assembled(forces) * self._inverse_root_mass).reshape(piece.shape)
        return out

    def preconditioner(self, height: float) -> tuple[Callable[[Array], Array], float]:
        """The inverse of a separable operator that is like H - bottom + height, and by how much it may fall short.

        It is applied by fast diagonalisation (Lynch, Rice and Thomas, 1964). A trap along an axis is part of it.
        """
        inner = (slice(1, -1),) * self.dim
        excess, density = self._levels[inner] - self.bottom, self.data.density
        mean_density, shortfall = math.exp(np.log(density).mean()), 1.0
        spectrum, bases = np.asarray(height), []
        for axis, edges in enumerate(self.edges):
            speeds = self.data.coefficient[axis, axis] / density
            mean_speed = math.exp(np.log(speeds).mean())
            shortfall = max(shortfall, mean_speed / speeds.min())
            slopes = np.kron(np.diag(1 / np.diff(edges)), self.rule.derivative)
            weights = np.outer(np.diff(edges), self.rule.weights).ravel()
            sources = (self.degree * np.arange(len(edges) - 1)[:, None] + np.arange(self.degree + 1)).ravel()
            spread = np.eye(self.shape[axis])[sources, 1:-1]
            slopes = slopes @ spread / np.sqrt(weights @ spread)
            trap = excess.min(axis=tuple(np.delete(range(self.dim), axis)))
            values, basis = np.linalg.eigh(mean_speed * slopes.T * weights @ slopes + np.diag(trap))
            spectrum = np.add.outer(spectrum, values.clip(min=0))
            bases.append(np.pad(basis, [(1, 1), (0, 0)]))

        def precondition(residuals: Array) -> Array:
            values = residuals.reshape(-1, *self.shape)
            for axis, basis in enumerate(bases):
                values = within_elements(basis.T, values, axis + 1)
            values /= spectrum
            for axis, basis in enumerate(bases):
                values = within_elements(basis, values, axis + 1)
            return values.reshape(residuals.shape)

        return precondition, shortfall * mean_density / float(density.min())

    @cached_property
    def _stencils(self) -> dict[tuple[int, int], tuple[Array, Array, Array]]:
        """For each entry of the coefficient: rows and columns of an element's matrix, and for those a factor."""
        numbers = np.arange((self.degree + 1) ** self.dim).reshape([self.degree + 1] * self.dim)
        derivative, stencils = self.rule.derivative, {}
        for i, j in self._conductances:
            if i == j:
                lines = np.moveaxis(numbers, i, -1).reshape(-1, self.degree + 1)
                stencils[i, j] = lines[:, :, None], lines[:, None, :], np.einsum("qa,qb->qab", derivative, derivative)
            else:
                planes = np.moveaxis(numbers, (i, j), (-2, -1)).reshape(-1, *derivative.shape)
                factors = np.einsum("ca,bd->abcd", derivative, derivative)
                stencils[i, j] = planes[:, :, :, None, None], planes[:, None, None], factors
        return stencils

    def factorised(self, shift: float, keeps_factors: bool = True) -> Factors:
        """Of the stiffness less `shift` times the mass."""
        side, nodes = self.degree + 1, (self.degree + 1) ** self.dim
        reactions = by_element(self.weights * (self.data.potential - shift * self.data.density), self.degree)

        def elements(numbers: Array, places: Array) -> tuple[Array, Array]:
            index, count = np.unravel_index(numbers, self.elements), len(numbers)
            matrices, sums = np.zeros((count, nodes * nodes)), np.empty((count, nodes))
            sums[:, places] = reactions[index].reshape(count, nodes)
            matrices[:, :: nodes + 1] = sums
            for (i, j), (rows, columns, factors) in self._stencils.items():
                own = by_element(self._conductances[i, j], self.degree)[index]
                if i == j:
                    entries = np.moveaxis(own, i + 1, -1).reshape(-1, side) @ factors.reshape(side, -1)
                else:
                    entries = np.moveaxis(own, (j + 1, i + 1), (-2, -1)).reshape(-1, 1, side, side, 1) * factors
                matrices[:, (places[rows] * nodes + places[columns]).ravel()] += entries.reshape(count, -1)
            return matrices.reshape(count, nodes, nodes), sums

        return self.dissection.factorised(elements, keeps_factors)

    def solved(self, factors: Factors, vectors: Array) -> Array:
        """(H - shift)^-1 on the vectors."""
        root = self.root_mass.ravel()
        columns = factors.solve(np.multiply(vectors.T, root[:, None], order="C"))
        return np.multiply(columns.T, root, order="C")

    def tails(self, vectors: Array, axis: int) -> Array:
        """2 x vectors x elements: the energy along one axis in Legendre's last two terms, and in the two before."""
        orders = np.arange(self.degree - 3, self.degree + 1)
        conductances = within_elements(np.ones((1, self.degree + 1)), self._conductances[axis, axis], axis)
        found = []
        for piece in self.pieces(vectors):
            terms = within_elements(self.rule.to_legendre[orders], self.broken(self.values_of(piece)), axis + 1)
            energies = np.moveaxis(terms**2 * conductances.repeat(4, axis), axis + 1, 1)
            found.append(energies.reshape(len(piece), self.elements[axis], 4, -1).sum(axis=3) * 4 * (2 * orders + 1))
        tails = np.concatenate(found)
        return np.array([tails[..., 2:].sum(axis=2), tails[..., :2].sum(axis=2)])
