"""Antiderivatives in x of functions with jumps, whose Fourier series would converge too slowly to be of use.

Each keeps its integrand, which is then its exact derivative, and takes its values from panels along the line.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..expressions.leaf import Leaf, Record
from ..expressions.points import Points, Scattered, own_angles
from ..expressions.series import Series
from ..expressions.tree import Node, Operation, extents, is_opaque, is_real, leaves, remap, walk
from ..lattice.torus import Torus
from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError
from .panels import Line, Panels, tabulate

_FORMAT = 3
# One period is cheap, so it starts from this many panels and is resolved to rounding.
_STEPS_A_PERIOD = 1024
# A stretch is tabulated at once. It holds this many of the longest waves, within these numbers of the shortest.
_LONGEST_WAVES_A_STRETCH = 32
_SHORTEST_STRETCH, _LONGEST_STRETCH = 1 << 9, 1 << 14
# The farthest point that is integrated to, in shortest wavelengths.
_FARTHEST = 1 << 20
_STRETCHES_KEPT = 8


def antiderivative_of_series(series: Series, torus: Torus) -> Series:
    waves = series.select(series.signs != 0)
    return Series(waves.indices, waves.amplitudes / (1j * torus.wave_vectors(waves.indices)[:, 0]), waves.real)


def guides_of(node: Node) -> list[Node]:
    """Expressions whose features are those of this one. Intervals say nothing of an antiderivative's values."""
    inner = [leaf for leaf in leaves(node) if isinstance(leaf, Antiderivative)]
    if not inner:
        return [node]
    operations = (part for part in walk(node) if isinstance(part, Operation) and _holds_antiderivative(part))
    plain = [own for part in operations for own in part.arguments if not _holds_antiderivative(own)]
    hidden = [guide for leaf in inner if leaf.integrand is not None for guide in guides_of(leaf.derivative)]
    return list({id(guide): guide for guide in plain + hidden}.values())


def _holds_antiderivative(node: Node) -> bool:
    return any(isinstance(leaf, Antiderivative) for leaf in leaves(node))


def over_a_period(node: Node) -> Panels:
    """In the angle of the one axis along which the expression varies."""
    reach = extents(node)
    line = Line(np.zeros(len(reach)), np.eye(len(reach))[reach.argmax()])
    return tabulate(node, line, (0, 2 * np.pi), EPS, guides_of(node), _STEPS_A_PERIOD)


@dataclass(frozen=True, eq=False)
class Antiderivative(Leaf):
    """`integrand` is on `torus`, which lies over the x axis. That torus's axis i has the angle `mixing[i] . y`."""

    torus: Torus
    integrand: Node | None
    mixing: Array

    is_kinked = True

    @property
    def derivative(self) -> Node:
        assert self.integrand is not None
        return remap(self.integrand, self.mixing)

    def slope(self, wave_numbers: Array) -> Node:
        if (self.mixing @ wave_numbers).any():
            return self.derivative
        return Series.constant(0, len(wave_numbers))

    def remapped(self, mapping: Array) -> "Antiderivative":
        return replace(self, mixing=self.mixing @ mapping)

    def identity(self) -> Iterator[bytes | memoryview]:
        record = self.record()
        yield repr(record.entry).encode()
        yield from (array.tobytes() for array in record.arrays.values())


@dataclass(frozen=True, eq=False)
class PeriodicAntiderivative(Antiderivative):
    """`panels` are in the one angle. A callable integrand is lost in a file, and the panels' own slope stands in."""

    panels: Panels

    @classmethod
    def of(cls, node: Node, torus: Torus) -> "PeriodicAntiderivative":
        """The one of mean zero, for an expression that varies along one axis. The expression's mean is dropped."""
        axis = int(extents(node).argmax())
        row, slopes = np.eye(torus.axes, dtype=np.int64)[[axis]], over_a_period(node)
        values = slopes.plus(-slopes.mean).integral(torus.projection[0, axis])
        return cls(Torus(1, (torus.waves[axis],)), remap(node, row.T), row, values.plus(-values.mean))

    @property
    def real(self) -> bool:
        return not np.iscomplexobj(self.panels.coefficients)

    @property
    def extents(self) -> Array:
        return np.abs(self.mixing[0]) * (1 if self.integrand is None else extents(self.integrand)[0])

    @property
    def derivative(self) -> Node:
        if self.integrand is None:
            return replace(self, panels=self.panels.derivative(self.torus.projection[0, 0]))
        return super().derivative

    def values(self, points: Points) -> Array:
        return self.panels(own_angles(self.mixing, points)[0] % (2 * np.pi))

    def record(self) -> Record:
        arrays = {"breaks": self.panels.breaks, "coefficients": self.panels.coefficients}
        return Record({"kind": "periodic integral", "mixing": self.mixing.tolist()}, arrays, _FORMAT)


@dataclass(frozen=True, eq=False)
class RunningIntegral(Antiderivative):
    """Integrated outwards from the origin as its values are wanted, to this relative `accuracy`.

    Across quasiperiodic jumps the integral need not be quasiperiodic: on Fibonacci layers it wanders without bound. So
    it has no values on the torus, and the mean that is zero is a tapered one, over the stretch about the origin.
    """

    integrand: Node
    accuracy: float

    @property
    def real(self) -> bool:
        return is_real(self.integrand)

    @property
    def extents(self) -> Array:
        return (extents(self.integrand)[:, None] * np.abs(self.mixing)).max(axis=0)

    @cached_property
    def _wavelength(self) -> float:
        return Line(np.zeros(self.torus.axes), self.torus.projection[0]).wavelength(self.integrand)

    @cached_property
    def stretch(self) -> float:
        longest = 2 * np.pi / np.abs(self.torus.projection[0, extents(self.integrand) > 0]).min()
        wavelengths = np.clip(
            _LONGEST_WAVES_A_STRETCH * longest / self._wavelength, _SHORTEST_STRETCH, _LONGEST_STRETCH
        )
        return float(wavelengths * self._wavelength)

    @cached_property
    def _recent(self) -> dict[int, Panels]:
        return {}

    def _integral_over(self, j: int) -> Panels:
        """Stretch j is centred on j times its length, and its integral starts from zero at its low end."""
        if (found := self._recent.get(j)) is None:
            line = Line(np.array(self.torus.angles([np.asarray(j * self.stretch)])), self.torus.projection[0])
            span = (-self.stretch / 2, self.stretch / 2)
            found = tabulate(self.integrand, line, span, self.accuracy, guides_of(self.integrand)).integral()
            if len(self._recent) >= _STRETCHES_KEPT:
                self._recent.clear()
            self._recent[j] = found
        return found

    @cached_property
    def _starts(self) -> dict[int, complex]:
        """The value at the low end of each stretch that has been reached."""
        return {0: -self._integral_over(0).tapered_mean()}

    def _start_of(self, j: int) -> complex:
        starts, outwards, end = self._starts, 1 if j > 0 else -1, np.asarray(self.stretch / 2)
        for k in range(0, j, outwards):
            if k + outwards not in starts:
                starts[k + outwards] = starts[k] + outwards * self._integral_over(min(k, k + outwards))(end).item()
        return starts[j]

    def values(self, points: Points) -> Array:
        if not isinstance(points, Scattered) or not points.coordinates:
            raise InputError(
                "a solution across quasiperiodic jumps is integrated along the line, and has no values on the torus; "
                'use its gradient, or solve with method="collocation" for a series'
            )
        x, farthest = points.coordinates[0].ravel(), _FARTHEST * self._wavelength
        if np.abs(x).max(initial=0) > farthest:
            raise InputError(
                f"a solution across quasiperiodic jumps is integrated from the origin, as far as |x| = {farthest:.2g}; "
                "its gradient holds everywhere"
            )
        stretches, out = np.rint(x / self.stretch).astype(int), np.empty(len(x), float if self.real else complex)
        for j in sorted(np.unique(stretches).tolist(), key=abs):
            inside = stretches == j
            out[inside] = self._start_of(j) + self._integral_over(j)(x[inside] - j * self.stretch)
        return out.reshape(points.coordinates[0].shape)

    def record(self) -> Record:
        if is_opaque(self.integrand):
            raise InputError(
                "this solution is integrated from a Python callable as it is used, and a callable cannot be saved; "
                "write the data as formulas, or export the fields"
            )
        return Record(
            {"kind": "running integral", "mixing": self.mixing.tolist(), "accuracy": self.accuracy}, {}, _FORMAT
        )


def mean_along_the_line(node: Node, torus: Torus | None) -> tuple[complex, float] | None:
    """The mean of an expression that holds an antiderivative, and its error; None if a grid should take it."""
    running = [leaf for leaf in leaves(node) if isinstance(leaf, RunningIntegral)]
    if running and torus and torus.dim == 1:
        line, half = Line(np.zeros(torus.axes), torus.projection[0], torus), running[0].stretch / 2
        panels = tabulate(node, line, (-half, half), running[0].accuracy, guides_of(node))
        return complex(panels.tapered_mean()), panels.doubt / panels.length
    if _holds_antiderivative(node) and np.count_nonzero(extents(node)) == 1:
        panels = over_a_period(node)
        return complex(panels.mean), panels.doubt / panels.length
    return None
