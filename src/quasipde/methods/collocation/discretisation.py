"""A problem on one grid: its operator and its right sides, and the memory that they and their solver take."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.series import Series
from ...expressions.tree import Node
from ...physics.core.loading import real_columns
from ...physics.core.problem import Problem
from ...physics.core.symbol import to_right_side
from ...runtime.arrays import Array
from ...runtime.ranks import Team
from ...spectral.bases import grid_bases
from ...spectral.layout import Layout
from ...spectral.operator import GridOperator
from ...spectral.partition import largest_share, partition
from ...spectral.plans import suits_fused_kernels
from ...spectral.transforms import Transforms
from .medium import sample_medium
from .sampling import cell_means, point_values, sampled_pattern

# Doubles at each point for each component: the residual, CG's four vectors, and a spare while one is moved.
_SOLVER_VECTORS = 6
# B is held on half the points' worth of modes, in double and in single precision.
_DOUBLES_AN_ENTRY_OF_B = 0.75
# Fields in flight between ranks: one being sent, one received, and the stages between.
_EXCHANGE_FIELDS = 5
# With the fused kernels only a batch of each component is in flight.
_FUSED_EXCHANGE = 0.3
# Padding, and what NumPy holds for a moment.
_OVERHEAD = 1.1


class Units(NamedTuple):
    """The root of the mean coefficient, and the size of the right sides. A run's later grids take the first's."""

    root: Array
    scale: float


class Discretisation(NamedTuple):
    """A problem on one grid. `sources` holds each column's packed right side from the source, or nothing."""

    operator: GridOperator
    sources: list[Array]
    units: Units


def memory_needed(problem: Problem, sizes: Sequence[int], ranks: int) -> float:
    """The peak in bytes, on the rank that holds the most."""
    stages = partition(tuple(sizes), ranks)
    size, components = problem.coefficient.size, problem.equation.components
    columns = problem.loading.columns
    coefficient_and_inverse = 2 * len(sampled_pattern(problem).filled().places)
    symbol_and_work = _DOUBLES_AN_ENTRY_OF_B * size * components + size
    vectors = components * (columns + columns * bool(problem.loading.sources) + _SOLVER_VECTORS)
    is_fused = stages is not None and len(stages) == 2 and suits_fused_kernels(tuple(sizes))
    exchange = _FUSED_EXCHANGE * size if is_fused else size + _EXCHANGE_FIELDS if stages else 0
    doubles = coefficient_and_inverse + symbol_and_work + vectors + exchange
    points = float(min(math.prod(sizes), 10**300)) * (largest_share(stages) if stages else 1)
    return _OVERHEAD * 8 * doubles * points


def discretise(problem: Problem, sizes: tuple[int, ...], team: Team, units: Units | None) -> Discretisation:
    transforms = Transforms(sizes, team)
    layout = transforms.layout
    medium = sample_medium(problem, layout, units.root if units else None, team)
    symbol = problem.symbol(medium.root)
    bases, factors = grid_bases(layout, problem.torus, symbol, with_factors=bool(problem.loading.sources))
    operator = GridOperator(transforms, bases, medium.pattern, medium.varies(layout), symbol.has_zero_order)
    del bases  # The fused engine has made its own copy.
    operator.set_coefficient(medium.entries, medium.floor, medium.ceiling, medium.suits_inverse_preconditioner(symbol))
    sources = []
    for spectrum in _source_spectra(problem, transforms, team):
        to_right_side(factors, spectrum)
        sources.append(operator.pack(spectrum))
        sources[-1] *= math.sqrt(2)
    largest = max(layout.team.allgather(max((float(np.abs(source).max()) for source in sources), default=0)))
    scale = units.scale if units else largest or 1.0
    for source in sources:
        source /= scale
    return Discretisation(operator, sources, Units(medium.root, scale))


def _source_spectra(problem: Problem, transforms: Transforms, everyone: Team) -> Iterator[Array]:
    """For each column, the amplitudes of the source's components on this rank's modes."""
    by_component = [_columns_of(node, problem, transforms, everyone) for node in problem.loading.sources]
    for _ in range(problem.loading.columns if by_component else 0):
        yield np.array([columns.pop(0) for columns in by_component])


def _columns_of(source: Node, problem: Problem, transforms: Transforms, everyone: Team) -> list[Array]:
    loading, layout = problem.loading, transforms.layout
    if isinstance(source, Series):
        return [truncated(part, layout) for part in real_columns(source, loading.columns)]
    sample = cell_means if problem.jumps and not problem.is_sampled else point_values
    with everyone.together():
        values = sample(source, layout.grid, problem.equation.source_name, complex if loading.is_complex else float)
    return [transforms.forward(part) for part in ([values.real, values.imag] if loading.is_complex else [values])]


def truncated(series: Series, layout: Layout) -> Array:
    """Sampling would fold high modes onto small divisors, which magnify them."""
    sizes = np.array(layout.sizes)
    slots = series.indices % sizes - [block.start for block in layout.modes]
    held = ((2 * np.abs(series.indices) < sizes) & (slots >= 0) & (slots < layout.shape)).all(axis=1)
    spectrum = np.zeros(layout.shape, dtype=complex)
    spectrum[tuple(slots[held].T)] = series.amplitudes[held]
    return spectrum
