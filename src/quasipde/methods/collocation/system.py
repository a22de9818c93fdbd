"""The discrete problem on one grid, solved in single precision and corrected in double."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...functions.expression import is_real
from ...functions.series import Series
from ...problem import Problem
from ...runtime.arrays import EPS, Array
from ...runtime.ranks import Team
from ...runtime.threads import in_parallel
from ..cg import conjugate_gradients, dot
from .engines import Engine, FusedEngine, LibraryEngine, suits_fused_kernels
from .medium import inverse_and_minors, sample_medium
from .pointwise import add_scaled
from .sampling import cell_means, point_values
from .transforms import Transforms

# Above this contrast single precision no longer resolves the smallest eigenvalues.
_CONTRAST_FOR_SINGLE = 2e4
_MOST_ITERATIONS = 100_000


def column_count(problem: Problem) -> int:
    return problem.dim if problem.source is None else 1 if is_real(problem.source) else 2


def bytes_per_point(problem: Problem, distributed: bool) -> float:
    """The peak: the coefficient and its inverse, directions, work space, unknowns and loads, and CG's four vectors."""
    dim, columns = problem.dim, column_count(problem)
    entries = dim * (dim + 1) // 2 if problem.coefficient_jumps or not problem.scalar else 1
    loads = 0 if problem.source is None else columns
    return 8 * (2 * entries + 1.75 * dim + columns + loads + 6 + (8 if distributed else 0))


@dataclass(frozen=True)
class Solved:
    """`error` is the iteration's, rounding included. `moved` is the relative energy distance from the start."""

    tensor: Array | None
    error: float
    moved: float


def _mix(target: Array, keep: float, source: Array, factor: float) -> None:
    in_parallel(add_scaled, len(target), len(target), target, keep, source, factor)


class System:
    """`units` are `root` and `scale`, which fix those of the unknowns; a run's later grids take the first's."""

    def __init__(self, problem: Problem, sizes: tuple[int, ...], team: Team, units: tuple[Array, float] | None) -> None:
        self.problem, self.transforms = problem, Transforms(sizes, team)
        self.layout = layout = self.transforms.layout
        medium = sample_medium(problem, layout, units[0] if units else None, team)
        self.root, self.floor, self.ceiling = medium.root, medium.floor, medium.ceiling
        self.preconditioned = medium.suits_inverse_preconditioner
        directions, lengths = layout.directions(problem.torus, self.root.T, problem.source is not None)
        self.engine: Engine
        if suits_fused_kernels(sizes) and layout.team.size == 1:
            self.engine = FusedEngine(layout, directions, medium.pattern(), medium.varies())
        else:
            self.engine = LibraryEngine(self.transforms, directions, medium.pattern())
        del directions
        self.keys, self.entries = list(medium.entries), np.empty((len(medium.entries), self.engine.points))
        for key, row in zip(self.keys, self.entries):
            self.engine.lay_out(medium.entries.pop(key), row)
        self.loads = [] if problem.source is None else self._loads(lengths.reshape(layout.shape), team)
        largest = max(layout.team.allgather(max((float(np.abs(load).max()) for load in self.loads), default=0)))
        self.scale = units[1] if units else largest or 1.0
        for load in self.loads:
            load /= self.scale
        self.unknowns: list[Array] = []
        self.gain = 0.0
        self._inner: tuple[Array, Array | None] | None = None
        self._pending: tuple[int, Array, float] | None = None

    def _loads(self, lengths: Array, everyone: Team) -> list[Array]:
        source, layout = self.problem.source, self.layout
        assert source is not None
        if isinstance(source, Series):
            spectra = [self._truncated(part) for part in ([source] if source.real else source.real_and_imaginary())]
        else:
            averaged = self.problem.jumps and not self.problem.sampled_sizes.any()
            with everyone.together():
                sample = cell_means if averaged else point_values
                values = sample(source, layout.grid, "the source", float if is_real(source) else complex)
            parts = [values] if is_real(source) else [values.real, values.imag]
            spectra = [self.transforms.forward(part) for part in parts]
        for spectrum in spectra:
            spectrum *= 1j * math.sqrt(2)
            spectrum /= lengths
        return [self.engine.pack(spectrum) for spectrum in spectra]

    def _truncated(self, series: Series) -> Array:
        """Sampling would fold high modes onto small divisors, which magnify them."""
        sizes, spectrum = np.array(self.layout.sizes), np.zeros(self.layout.shape, dtype=complex)
        slots = series.indices % sizes - [block.start for block in self.layout.modes]
        held = ((2 * np.abs(series.indices) < sizes) & (slots >= 0) & (slots < self.layout.shape)).all(axis=1)
        spectrum[tuple(slots[held].T)] = series.amplitudes[held]
        return spectrum

    def start_from(self, spectra: Iterable[Array]) -> None:
        self.unknowns = [self.engine.pack(spectrum) for spectrum in spectra]

    def spectra(self) -> list[Array]:
        """The unknowns as they stand, in the middle of an iteration too."""
        vectors = list(self.unknowns)
        if self._pending:
            column, correction, size = self._pending
            vectors[column] = vectors[column] + size * correction.astype(float)
        return [self.engine.unpack(vector) for vector in vectors]

    def finish(self) -> list[Array]:
        """Free the operator, and give up the unknowns."""
        del self.entries, self.loads
        self._inner = None
        return [self.engine.unpack(self.unknowns.pop(0)) for _ in range(len(self.unknowns))]

    def _inner_operators(self, single: bool) -> tuple[Array, Array | None]:
        """The coefficient for the inner iteration, and its inverse if that is the preconditioner."""
        dtype = np.dtype(np.float32 if single else float)
        if self._inner is None or self._inner[0].dtype != dtype:
            self._inner = None  # Freed before its successor is made.
            self._inner = self.entries.astype(dtype, copy=False), self._inverse(dtype) if self.preconditioned else None
        return self._inner

    def _inverse(self, dtype: np.dtype) -> Array:
        inverse = np.empty(self.entries.shape, dtype=dtype)
        for start in range(0, inverse.shape[1], 1 << 16):
            strip = slice(start, start + (1 << 16))
            inverted = inverse_and_minors(dict(zip(self.keys, self.entries[:, strip])))[0]
            inverse[:, strip] = [inverted[key] for key in self.keys]
        return inverse

    def solve(self, tol: float, on_iteration: Callable[[], object]) -> Solved:
        """`tol` is for the tensor or, with a source, for the energy norm."""
        team, dim, homogenizing = self.layout.team, self.problem.dim, self.problem.source is None
        self.cold = not self.unknowns
        if self.cold:
            self.start_from(np.zeros(self.layout.shape, dtype=complex) for _ in range(column_count(self.problem)))
        self.single = self.ceiling / self.floor < _CONTRAST_FOR_SINGLE
        shares = np.full(len(self.unknowns), tol / dim if homogenizing else tol**2)
        energies, bounds = self._sweep(shares, on_iteration)
        if homogenizing:
            # The weak direction of a tensor that is far from diagonal needs more of every column.
            weights = np.abs(np.diag(np.linalg.pinv(energies)))
            if bounds @ weights > tol:
                self.cold = False
                energies, bounds = self._sweep(0.9 * shares / (weights * np.diag(energies)), on_iteration)
        sizes = sum(dot(v, v, team) for v in self.unknowns)
        if homogenizing:
            least = max(float(np.linalg.eigvalsh(energies)[0]), self.floor)
            error = float(bounds @ np.abs(np.diag(np.linalg.pinv(energies))))
            tensor = self.root @ energies @ self.root.T
            return Solved((tensor + tensor.T) / 2, error + 4 * EPS * math.sqrt((1 + sizes) / least), 0.0)
        energy = float(np.trace(energies))
        if not energy > 0:
            return Solved(None, 1.0 if bounds.any() else 0.0, 0.0)
        rounding = 4 * EPS * math.sqrt(self.ceiling * sizes / energy)
        return Solved(None, math.sqrt(bounds.sum() / energy) + rounding, math.sqrt(self.gain / energy))

    def _sweep(self, shares: Array, on_iteration: Callable[[], object]) -> tuple[Array, Array]:
        """Solve for every column. Returns the matrix of energies, and a bound on the error's energy in each."""
        residual = np.empty_like(self.unknowns[0])
        energies, bounds = np.zeros((len(shares),) * 2), np.zeros(len(shares))
        for column, share in enumerate(shares):
            flux, bounds[column] = self._solve_column(column, residual, share, on_iteration)
            for other in range(column + 1):
                energies[other, column] = energies[column, other] = self._energy(other, column, flux, residual)
        return energies, bounds

    def _energy(self, row: int, column: int, flux: Array, residual: Array) -> float:
        """In the form whose error is quadratic in the unknowns'."""
        v, team = self.unknowns[row], self.layout.team
        if self.problem.source is None:
            return float(flux[row] - dot(v, residual, team))
        return dot(v, self.loads[column], team) + dot(v, residual, team)

    def _solve_column(
        self, column: int, residual: Array, share: float, on_iteration: Callable[[], object]
    ) -> tuple[Array, float]:
        """Iterate until the error's energy is at most `share` of the column's. Returns the mean flux and that bound."""
        team, v, homogenizing = self.layout.team, self.unknowns[column], self.problem.source is None
        drive = np.eye(self.problem.dim)[column] if homogenizing else np.zeros(self.problem.dim)
        previous = math.inf
        # The first residual of a cold start only sets the direction, so it can be had cheaply.
        rough = self.cold and (self.single or not homogenizing)
        while True:
            if not rough:
                flux = team.sum(self.engine.apply(self.entries, v, residual, drive))
            elif homogenizing:
                scratch = np.zeros(len(v), dtype=np.float32)
                flux = team.sum(self.engine.apply(self._inner_operators(True)[0], scratch, scratch, drive))
                _mix(residual, 0.0, scratch, 1.0)
                del scratch
            else:
                flux, residual[:] = drive, 0
            _mix(residual, -1.0, *((residual, 0.0) if homogenizing else (self.loads[column], 1.0)))
            energy = self._energy(column, column, flux, residual)
            squared = dot(residual, residual, team)
            if squared / self.floor <= share * energy or not squared:
                if not rough:
                    return flux, squared / self.floor
                rough = False
                continue
            stalled = squared > 0.25 * previous
            bound, changed = self._correct(
                column, residual, squared, energy, share, stalled and not self.single, on_iteration
            )
            if not changed and not rough:
                return flux, bound
            rough = False
            self.single, previous = self.single and not stalled, math.inf if stalled or not changed else squared

    def _correct(
        self, column: int, residual: Array, squared: float, energy: float, share: float, give_up: bool,
        on_iteration: Callable[[], object],
    ) -> tuple[float, bool]:  # fmt: skip
        """One run of CG on the correction. Returns the last bound on the error's energy, and whether it iterated."""
        entries, inverse = self._inner_operators(self.single)
        size, still = math.sqrt(squared), np.zeros(self.problem.dim)
        correction, scaled = np.zeros(len(residual), dtype=entries.dtype), np.empty(len(residual), dtype=entries.dtype)
        _mix(scaled, 0.0, residual, 1 / size)
        bounds, gain_before = list[float](), self.gain
        deepest = (30 * float(np.finfo(entries.dtype).eps)) ** 2 * self.ceiling / self.floor

        def is_done(measure: float, gain: float) -> bool:
            # With the inverse as preconditioner, r . M r is itself a bound on the error's energy.
            bounds.append(squared * measure / (self.floor if inverse is None else 1))
            self.gain = gain_before + squared * gain
            now = energy + squared * gain * (-1 if self.problem.source is None else 1)
            margin = 0.9 if len(bounds) > 1 else 1
            return give_up or bounds[-1] <= max(margin * share * now, min(deepest, 1e-2) * bounds[0])

        def applying(matrix: Array) -> Callable[[Array, Array], object]:
            return partial(self.engine.apply, matrix, drive=still)

        self._pending = column, correction, size
        precondition = None if inverse is None else applying(inverse)
        conjugate_gradients(
            applying(entries),
            correction,
            scaled,
            is_done,
            _MOST_ITERATIONS,
            on_iteration,
            precondition,
            self.layout.team,
        )
        self._pending = None
        changed = (
            len(bounds) > 1 or self.gain > gain_before or (bool(bounds) and not give_up and bounds[0] > share * energy)
        )
        if changed:
            _mix(self.unknowns[column], 1.0, correction, size)
        return bounds[-1] if bounds else squared / self.floor, changed
