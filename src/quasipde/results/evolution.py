"""What comes back from the equations in time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..expressions.tree import extents
from ..functions.function import Function, functions_of
from ..functions.modes import Modes
from ..physics.core.equation import Row
from ..runtime.arrays import Array
from ..runtime.digits import right_digits
from .fields import Answer
from .result import Result

_BEST_PRINTED_ERROR = 1e-13


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolution(Result):
    """What `heat`, `wave` and `schrodinger` return.

    Attributes
    ----------
    times : array
        In the order given. Inside a ConvergenceError, those that were reached.
    u : tuple of Function
        One for each time.
    conserved : dict
        What the equation conserves without a source or a reaction, by name: at the start, and at the furthest time.
    error : float or None
        The largest root-mean-square error over the times, relative to the largest root mean square of u, the start
        included. None for a grid of fixed size.
    certified, converged, tol, method, settings, coefficient, projection, modes, iterations, seconds, history
        As in `Homogenization`. An iteration is one product with the operator.
    """

    times: Array
    _law: str
    _states: Sequence[Modes]
    _given: dict[str, Function | None] = field(default_factory=dict)

    @cached_property
    def u(self) -> tuple[Function, ...]:
        """The solution at each of `times`."""
        return tuple(functions_of(state)[0] for state in self._states)

    @property
    def conserved(self) -> dict[str, list[float]]:
        """The mean, the energy or the norm, by name: its value at the start, and at the furthest time."""
        return {name: list(values) for name, values in self._findings.conserved.items()}

    @property
    def _furthest(self) -> int:
        return int(np.argmax(np.abs(self.times)))

    def _passing(self, places: Iterable[int] | None = None) -> Iterator[Function]:
        """u at these places of `times`, without keeping the amplitudes of each."""
        return (
            functions_of(self._states[place])[0] for place in (range(len(self.times)) if places is None else places)
        )

    @cached_property
    def _unknowns(self) -> Row:
        return (self.u[self._furthest],)

    def _answers(self) -> Sequence[Answer]:
        return [Answer("u", "", self._unknowns, np.zeros(self._equation.dim))]

    def _data(self) -> Row:
        return (*super()._data(), *filter(None, self._given.values()))

    @property
    def _medium(self) -> dict[str, Function]:
        """The functions that do not change, by their names in an export. Constants are left out."""
        functions = (self._material.fields() if self._material else {}) | self._given
        return {
            name: own
            for name, own in functions.items()
            if own and name not in ("initial", "velocity") and extents(own._node).any()
        }

    def _norm(self) -> float:
        return self._unknowns[0].norm()

    def _summary(self) -> list[tuple[str, str]]:
        times, norm, initial = self.times, self._norm(), self._given.get("initial")
        span = f"t = {times[0]:g}" if len(times) == 1 else f"{len(times)} times from {times.min():g} to {times.max():g}"
        error = max(self._printed_error, _BEST_PRINTED_ERROR)
        largest = max(norm, initial.norm() if initial else 0.0, *(own.norm() for own in self.u[:: 1 + len(times) // 4]))
        size = right_digits(norm, error * largest) if error < 1 else "?"
        rows = [("equation", f"{self._law}, {span}"), ("rms of u", f"{size} at t = {times[self._furthest]:g}")]
        for name, (start, end) in self._findings.conserved.items():
            rows.append((name, f"{start:.10g} at the start; it changed by {end - start:.2g}"))
        return [*rows, *super()._summary()]
