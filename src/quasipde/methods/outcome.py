"""What a method gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..functions.function import Function
from ..functions.modes import Modes
from ..functions.trajectory import Trajectory
from ..results.findings import Findings
from ..runtime.arrays import Array
from ..runtime.deferred import Deferred
from ..runtime.errors import InputError


@dataclass(kw_only=True)
class Outcome:
    """The part of a method's answer that is the same for every kind of problem.

    modes: how many modes or unknowns it took.
    failure: why `tol` was not reached. It `is_final` if its cause would mislead any other method.
    warning: why the answer is of little use, though nothing failed; another method may then be tried.
    reach: the box of indices outside which the answer depends on no relation between the waves.
    settings: what the method chose for itself, such as its grid.
    """

    modes: int
    error: float | None = None
    certified: bool = False
    failure: str | None = None
    is_final: bool = False
    warning: str | None = None
    reach: Array | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)


@dataclass(kw_only=True)
class Solved(Outcome):
    """The outcome of a linear problem.

    A method in real space has no `amplitudes`, but `functions` that makes its answers when they are first wanted.
    """

    amplitudes: Modes | None = None
    functions: Callable[[], Sequence[Function]] | None = None
    tensor: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    diophantine_error: float | None = None


@dataclass(kw_only=True)
class Evolved(Outcome):
    """The outcome of an initial-value problem. `times` are those reached, in the user's order.

    `conserved` is the equation's quantity at the start, and at the furthest time.
    """

    trajectory: Trajectory
    times: Array
    conserved: tuple[complex, complex]


@dataclass(kw_only=True)
class Spread(Outcome):
    """The outcome of a packet: as `Evolved`, with u in a box, and its centre and spread, at each time."""

    u: tuple[Function, ...]
    times: Array
    centre: Array
    spread: Array
    conserved: tuple[complex, complex]


@dataclass(kw_only=True)
class Responded(Outcome):
    """The outcome of a nonlinear law at one mean gradient."""

    corrector: Modes
    energy: float
    flux: Array
    tangent: Array


@dataclass(kw_only=True)
class Condensed(Outcome):
    """The outcome of a ground-state problem. `lower` and `upper` are proved bounds on the energy."""

    state: Modes
    energy: float
    chemical_potential: float
    superfluid_fraction: Deferred[Array]
    lower: float | None = None
    upper: float | None = None


class FoundGap(NamedTuple):
    """An interval with no states, the count of those below it, and the error of that count."""

    low: float
    high: float
    count: float  # type: ignore[assignment]
    error: float


@dataclass(kw_only=True)
class Measured(Outcome):
    """The outcome of a spectral problem.

    density: two rows, the density of states and its integral.
    spectral_bound: a proved bound on the spectral function's share of `error`, if there is one.
    localised: the ranges of places, in order, in which states were sampled; and whether those are localised.
    """

    density: Array | None = None
    spectral_function: Array | None = None
    spectral_bound: float | None = None
    gaps: Deferred[list[FoundGap]] = field(default_factory=lambda: Deferred.known([]))
    lyapunov: Deferred[Array] | None = None
    localised: Deferred[list[tuple[float, float, bool]]] | None = None

    def with_waves_of(self, other: "Measured") -> "Measured":
        """With the other's spectral function, and the error of both."""
        return replace(
            self,
            spectral_function=other.spectral_function,
            spectral_bound=other.spectral_bound,
            error=max(self.error or 0.0, other.error or 0.0),
            failure=self.failure or other.failure,
        )


@dataclass(kw_only=True)
class Diagonalised(Outcome):
    """The outcome of a problem of eigenstates.

    height: the highest energy above the potential's minimum, to which `error` is relative.
    first: how many states lie below these. count_check: how it is known that none is skipped.
    """

    energies: Array
    states: tuple[Function, ...]
    ipr: Array
    height: float
    first: int
    count_check: str


class FinalRefusal(InputError):
    """The cause is in the medium, and a method that could not see it would give a wrong answer."""
