"""The progress of a solution through time, in one direction: its state, its error, and what it has put out."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..functions.trajectory import Snapshot
from ..physics.core.propagator import Evolving, Propagator
from ..runtime.arrays import Array
from .window import Window

# The largest root mean square is sought among so many of a window's outputs. Missing it only raises `error`.
_NORMS_A_WINDOW = 4
# Beyond this, squares would soon overflow.
LARGEST_GROWTH = 1e140


class March:
    """A solution on its way through the `wanted` distances in time, in one direction. `error` is absolute."""

    def __init__(self, times: Array, direction: int, state: Sequence[Array], error: float) -> None:
        self.direction, self.wanted = direction, np.unique(direction * times[direction * times > 0])
        self.time, self.state, self.error = 0.0, list(state), error
        self.snapshots = {0.0: Snapshot.of(state[0])}
        self.largest, self.error_of_outputs = float(np.linalg.norm(state[0])), error

    @property
    def left(self) -> float:
        return float(self.wanted.max(initial=0)) - self.time

    @property
    def next_output(self) -> float:
        """How far off it is."""
        return float(self.wanted[len(self.snapshots) - 1]) - self.time

    def span_within(self, longest: float) -> float:
        """Equal windows to the end."""
        return self.left / max(1, math.ceil(self.left / longest))

    def outputs_within(self, span: float) -> Array:
        offsets = self.wanted[len(self.snapshots) - 1 :] - self.time
        return offsets[offsets <= span]

    def lengthen(self, size: int) -> None:
        self.state = [np.pad(vector, (0, size - len(vector))) for vector in self.state]

    def accept(self, window: Window, error: float) -> None:
        """`error` is that at the window's end, which no earlier one exceeds."""
        new = window.snapshots()
        self.snapshots |= dict(zip((self.direction * self.wanted[len(self.snapshots) - 1 :]).tolist(), new))
        self.time = float(self.wanted[-1]) if window.span >= self.left else self.time + window.span
        self.state, self.error = window.last_state, error
        for snapshot in new[:: -(1 + len(new) // _NORMS_A_WINDOW)]:
            self.largest = max(self.largest, float(np.linalg.norm(snapshot.amplitudes())))
            self.error_of_outputs = error

    @property
    def stored_bytes(self) -> int:
        bases = (own.basis if own.basis.base is None else own.basis.base for own in self.snapshots.values())
        return sum({id(basis): basis.nbytes for basis in bases}.values())

    def records(self) -> Iterator[list[Array]]:
        """All that has changed since the start, for a checkpoint. Snapshots that share a basis share a record."""
        groups = [list(group) for _, group in itertools.groupby(self.snapshots.values(), lambda own: id(own.basis))]
        yield [np.array([len(groups), self.time, self.error, self.largest, self.error_of_outputs]), *self.state]
        for group in groups:
            yield [group[0].basis, np.array([own.weights for own in group])]

    def restore(self, records: Iterator[Sequence[Array]]) -> None:
        """It takes its own records, and leaves those that follow."""
        numbers, *self.state = next(records)
        count, self.time, self.error, self.largest, self.error_of_outputs = numbers.tolist()
        snapshots = [Snapshot(basis, row) for basis, rows in itertools.islice(records, int(count)) for row in rows]
        self.snapshots = dict(zip([0.0, *(self.direction * self.wanted).tolist()], snapshots))


def marches_for(times: Array, state: Sequence[Array], error: float) -> list[March]:
    directions = [direction for direction in (1, -1) if (direction * times > 0).any()] or [1]
    return [March(times, direction, state, error) for direction in directions]


def relative(error: float, largest: float) -> float:
    """Against the true solution, which may be smaller by the error."""
    return error / (largest - error) if largest > error else math.inf if error else 0.0


def conserved_by(
    law: Propagator, operator: Evolving, first: Sequence[Array], marches: Sequence[March]
) -> tuple[complex, complex]:
    last = max(marches, key=lambda march: march.time).state
    start, end = (
        [np.pad(vector, (0, max(len(m.state[0]) for m in marches) - len(vector))) for vector in state]
        for state in (first, last)
    )
    return law.conserved(start, operator), law.conserved(end, operator)
