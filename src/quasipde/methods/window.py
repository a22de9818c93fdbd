"""One Chebyshev series: the state after a span of time, and u at the times in between."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..functions.trajectory import Snapshot
from ..physics.core.propagator import Evolving, Propagator, Spectrum
from ..runtime.arrays import EPS, Array
from ..solvers.chebyshev import BLOCK, add_series, chebyshev_points, chebyshev_weights, least_degree

# Each entry of the operator is off by about this many roundings of the largest eigenvalue.
_ROUNDINGS = 4
# With more modes than this for each node, finding fewer functions of time pays.
_MODES_A_NODE = 20
_A_WEIGHT = 8  # Bytes for each real weight of a series.
_COPIES_TO_COMPRESS = 5  # Of the weights, in `_compressed`.
# The propagator has several temporary arrays for each weight, so it is evaluated for this many at a time.
_WEIGHTS_A_PIECE = 1 << 15
_TABLES_SHARE = 0.35  # Of the memory, for the weights.
_SMALLEST_TABLES = 8 << 20  # They get at least so many bytes: shorter windows would cost too much time.
_FINE_ACCURACY = 1e-18  # Their size is foreseen for this accuracy, on which it depends little.
_MOST_HALVINGS = 30  # Of the span.


@cache
def _gauss(count: int) -> tuple[Array, Array, Array]:
    """Nodes and weights on (-1, 1), and the matrix from values there to Legendre's series.

    Gauss's own formula for that matrix would lose four digits with the weights.
    """
    nodes, weights = legendre.leggauss(count)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, count - 1))


class Panel(NamedTuple):
    """A span in which u is a polynomial, to the window's accuracy. `columns` are its values at Gauss's nodes."""

    start: float
    end: float
    columns: slice

    @property
    def order(self) -> int:
        return int(self.columns.stop - self.columns.start)

    @property
    def nodes(self) -> Array:
        return self.start + (self.end - self.start) * (_gauss(self.order)[0] + 1) / 2

    @property
    def weights(self) -> Array:
        return (self.end - self.start) * _gauss(self.order)[1] / 2

    def interpolation(self, times: Array) -> Array:
        places = 2 * (times - self.start) / (self.end - self.start) - 1
        return legendre.legvander(places, self.order - 1) @ _gauss(self.order)[2]


def panels_of(law: Propagator, spectrum: Spectrum, span: float, accuracy: float) -> list[Panel]:
    panels, first = [], 0
    for start, end in itertools.pairwise(law.panels(spectrum, span).tolist()):
        count = 1 + least_degree(partial(law.growth_in_time, spectrum, start, end), accuracy)
        panels.append(Panel(start, end, slice(first, first + count)))
        first += count
    return panels


def degree_of(law: Propagator, spectrum: Spectrum, span: float, accuracy: float) -> int:
    """The length of a window's series, and so how often it applies the operator."""
    return least_degree(partial(law.growth_in_spectrum, spectrum, span), accuracy / 2)


def longest_window(
    law: Propagator, operator: Evolving, state: Sequence[Array], left: float, max_memory: int, columns: float = math.inf
) -> float:
    """As the equation allows, and the tables of weights, which grow with the span however few the modes are.

    They have a column for each node, or fewer `columns`.
    """
    spectrum, series = operator.spectrum, sum(bool(vector.any()) for vector in state)
    a_weight = _A_WEIGHT if law.keeps_real else 2 * _A_WEIGHT
    longest, room = law.longest_window(spectrum), max(_TABLES_SHARE * max_memory, _SMALLEST_TABLES)
    for _ in range(_MOST_HALVINGS):
        span = min(longest, left)
        terms = least_degree(partial(law.growth_in_spectrum, spectrum, span), _FINE_ACCURACY)
        nodes = panels_of(law, spectrum, span, _FINE_ACCURACY)[-1].columns.stop
        # A coarser accuracy has fewer nodes, and may then be compressed.
        may_be_compressed = 2 * len(state[0]) > _MODES_A_NODE * nodes
        each = series * a_weight * (1 + _COPIES_TO_COMPRESS * may_be_compressed)
        if each * terms * min(nodes, columns) <= room:
            break
        longest = span / 2
    return longest


class Window:
    """The solution over one span of time. Times count from its start, and run backwards if `direction` is -1.

    u at the panels' nodes, or if there are no panels at the `outputs`, is basis @ mixing: modes x times. It is within
    `accuracy` times `size` of what the operator would give exactly, but for rounding. So is `last_state`.
    """

    def __init__(
        self, law: Propagator, operator: Evolving, state: Sequence[Array], direction: int, span: float,
        accuracy: float, panels: Sequence[Panel], outputs: Array, terms_kept: int = BLOCK,
    ) -> None:  # fmt: skip
        self.law, self.spectrum, self.direction = law, operator.spectrum, direction
        self.span, self.accuracy, self.panels, self.outputs = span, accuracy, panels, outputs
        self.size = size_of(state, span)
        self.degree = degree_of(law, self.spectrum, span, accuracy)
        times = np.concatenate([*([panel.nodes for panel in panels] or [outputs]), [span]])
        eigenvalues = chebyshev_points(*self.spectrum, self.degree)
        at_end = law.matrix(eigenvalues, direction * times[-1:], self.spectrum)[..., 0]
        # Each vector that is not zero has a series, and its weights have the vector's unit.
        used = [column for column, vector in enumerate(state) if vector.any()] or [0]
        # The last columns are for the state at the end.
        count = len(times) - 1
        tables = np.empty((len(used), len(eigenvalues), count + len(state)), at_end.dtype)
        step = 1 + _WEIGHTS_A_PIECE // len(eigenvalues)
        for piece in (slice(first, min(count, first + step)) for first in range(0, count, step)):
            rows = law.matrix(eigenvalues, direction * times[piece], self.spectrum)[0]
            tables[..., piece] = [chebyshev_weights(rows[column]) / span**column for column in used]
        self.mixing = np.eye(count)
        if len(panels) > 1 and len(state[0]) > _MODES_A_NODE * len(times):
            inner, self.mixing = _compressed(tables[..., :count], accuracy / 2)
            tables = np.pad(inner, ((0, 0), (0, 0), (0, len(state))))
        dtype = np.result_type(float if operator.is_real else complex, *state)
        values = np.zeros((len(state[0]), len(self.mixing) + len(state)), np.result_type(dtype, at_end))
        for column, weights in zip(used, tables):
            weights[:, : len(self.mixing)] *= span**column
            weights[:, len(self.mixing) :] = chebyshev_weights(at_end[:, column].T)
            add_series(operator.step, state[column].astype(dtype), weights, values, terms_kept)
        phase = law.phase(np.array([direction * span]), self.spectrum)
        self.values, self.basis = values, values[:, : len(self.mixing)]
        self.last_state = [phase * vector for vector in values.T[len(self.mixing) :]]

    def quadrature(self) -> Array:
        """The matrix that takes `values` to columns whose squared moduli add up to the integral of |u|^2 over time."""
        weighted = self.mixing * np.sqrt(np.concatenate([panel.weights for panel in self.panels]))
        return np.pad(np.transpose(np.linalg.qr(weighted.T, "r")), ((0, len(self.last_state)), (0, 0)))

    def snapshots(self) -> list[Snapshot]:
        """Many share the basis, and so cost nothing until they are used."""
        phases = self.law.phase(self.direction * self.outputs, self.spectrum)
        rows = [] if self.panels else list(self.mixing)
        for panel in self.panels:
            inside = self.outputs[(self.outputs > panel.start) & (self.outputs <= panel.end)]
            rows += list(panel.interpolation(inside) @ self.mixing[:, panel.columns].T)
        found = [Snapshot(self.basis, phase * row) for phase, row in zip(phases, rows)]
        return found if len(found) >= len(self.mixing) else [Snapshot.of(own.amplitudes()) for own in found]

    def series_error(self, horizon: float) -> float:
        """What ending the series, and interpolating in time, can do to u. Lebesgue's constant is below the order."""
        interpolation = 2 + 2 * max((panel.order for panel in self.panels), default=0)
        return self.accuracy * self.size * (self.law.sensitivity(self.spectrum, self.span, horizon) + interpolation)

    def rounding(self, effect: float) -> float:
        """To first order, rounding changes the operator a little. `effect` is the error that u as a residual causes."""
        largest = max(map(abs, self.spectrum))
        return _ROUNDINGS * EPS * (self.degree * self.size + largest * effect)


def _compressed(weights: Array, accuracy: float) -> tuple[Array, Array]:
    """Decaying modes need many nodes, but few functions of time: the weights for those, and their values there."""
    left, sizes, right = np.linalg.svd(weights.reshape(-1, weights.shape[2]), full_matrices=False)
    rank = np.count_nonzero(sizes > max(accuracy / math.sqrt(len(left)), EPS * sizes[0]))
    return (left[:, :rank] * sizes[:rank]).reshape(*weights.shape[:2], rank), right[:rank]


def size_of(state: Sequence[Array], span: float) -> float:
    return sum(float(np.linalg.norm(vector)) * span**power for power, vector in enumerate(state))
