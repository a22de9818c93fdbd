"""The loading: what drives the unknowns, and so what the energy is and what the error means.

The right side of column c is b = -B^H C E_c + i U^-T f_c, for a mean field E_c and a source f_c. `MeanFields` has
only the first term, and gives the effective tensor. `Source` has only the second. A polarisation belongs to the first:
it is a further column of C, with a further component of E for its strength (equations/polarised.py).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from ...expressions.series import Series, common_modes
from ...expressions.tree import Node, is_real
from ...functions.modes import Modes, Piece
from ...lattice.torus import Torus
from ...runtime.arrays import EPS, Array
from ...runtime.ranks import Team
from .certificate import Certificate, Premises, Rounding, Trial, certify_solution, certify_tensor
from .stencil import Stencil
from .symbol import Symbol, to_right_side

# Rounding in applying the operator, in units of EPS times the field's norm.
_ROUNDINGS_OF_THE_OPERATOR = 4


class RightSides(NamedTuple):
    """The right sides b on a set of modes. `values` is columns x p x modes, in units of `scale`.

    It has one of each pair of modes k and -k; or with a term of order zero, every mode.
    """

    indices: Array
    values: Array
    scale: float


class Iterate(NamedTuple):
    """Unknowns at which an iteration has stopped.

    energies: the matrix of the columns' energies, in the form whose error is quadratic in that of the unknowns.
    bounds: for each column, a bound on the energy of its error.
    """

    energies: Array
    bounds: Array
    squared_norm: float
    floor: float
    ceiling: float


class Loading(ABC):
    """The loads of a problem, each a mean field, a polarisation and a source, and the answer that is wanted of them."""

    # Whether the answer is the effective tensor. If not, it is the solution, and the error is in the energy norm.
    wants_tensor: ClassVar[bool]
    # The error is proportional to this power of the residual.
    order: ClassVar[int]
    # -1 if the energy falls as the unknowns improve, and 1 if it rises.
    sign: ClassVar[int]
    default_tol: ClassVar[float]

    @property
    @abstractmethod
    def columns(self) -> int:
        """How many real problems are solved side by side."""

    @property
    def sources(self) -> tuple[Node, ...]:
        """The p components of f, if there is one. This does not say which answer is wanted."""
        return ()

    @property
    def is_complex(self) -> bool:
        """Whether the two columns are the real and the imaginary part of one answer."""
        return not all(map(is_real, self.sources))

    def with_sources(self, sources: Iterable[Node]) -> "Loading":
        return self

    @abstractmethod
    def mean_fields(self, size: int) -> Array:
        """E, as columns x m."""

    @abstractmethod
    def right_sides(self, stencil: Stencil, symbol: Symbol, torus: Torus) -> RightSides:
        """For polynomial data, exactly."""

    @abstractmethod
    def to_user_columns(self, symbol: Symbol, scale: float) -> Array:
        """The matrix that takes the columns as they were solved to those that the user means."""

    @abstractmethod
    def certify(self, trial: Trial, premises: Premises, rounding: Rounding) -> Certificate:
        """The proved error of a trial whose whole residual is known."""

    @abstractmethod
    def column_tolerances(self, tol: float, first_try: Iterate | None = None) -> Array | None:
        """The energy that each column's error may have, as a share of the column's. None if `first_try` will do."""

    @abstractmethod
    def iteration_error(self, iterate: Iterate, symbol: Symbol) -> float:
        """The relative distance from the discrete problem's answer, rounding included."""

    @abstractmethod
    def truncation_error(self, left_out: float, aliased: float) -> float:
        """The error on a grid that leaves out this share of the data, and takes this much of them for their mean."""

    def tensor(self, iterate: Iterate, symbol: Symbol) -> Array | None:
        return None


@dataclass(frozen=True)
class MeanFields(Loading):
    """The loading by each of `size` unit mean gradients or strains. The error is the tensor's, as a quadratic form."""

    size: int

    wants_tensor = True
    order = 2
    sign = -1
    default_tol = 1e-10

    @property
    def columns(self) -> int:
        return self.size

    def mean_fields(self, size: int) -> Array:
        return np.eye(size)

    def right_sides(self, stencil: Stencil, symbol: Symbol, torus: Torus) -> RightSides:
        bases = symbol.factorise(torus.wave_vectors(stencil.indices))[0]
        return RightSides(stencil.indices, -np.einsum("ias,sic->cas", bases, stencil.matrices), 1.0)

    def to_user_columns(self, symbol: Symbol, scale: float) -> Array:
        return symbol.to_user

    def certify(self, trial: Trial, premises: Premises, rounding: Rounding) -> Certificate:
        return certify_tensor(trial, premises, rounding)

    def column_tolerances(self, tol: float, first_try: Iterate | None = None) -> Array | None:
        shares = np.full(self.size, tol / self.size)
        if first_try is None:
            return shares
        # The weak direction of a tensor that is far from diagonal needs more of every column.
        weights = _weights(first_try.energies)
        return 0.9 * shares / (weights * np.diag(first_try.energies)) if first_try.bounds @ weights > tol else None

    def iteration_error(self, iterate: Iterate, symbol: Symbol) -> float:
        weakest = max(float(np.linalg.eigvalsh(iterate.energies)[0]), iterate.floor)
        rounding = _ROUNDINGS_OF_THE_OPERATOR * EPS * math.sqrt((1 + iterate.squared_norm) / weakest)
        return float(iterate.bounds @ _weights(iterate.energies)) + rounding + symbol.storage_rounding

    def truncation_error(self, left_out: float, aliased: float) -> float:
        return left_out**2 + aliased

    def tensor(self, iterate: Iterate, symbol: Symbol) -> Array:
        tensor = symbol.to_user @ iterate.energies @ symbol.to_user.T
        return (tensor + tensor.T) / 2


@dataclass(frozen=True)
class LeadingFields(MeanFields):
    """The mean fields that suffice where symmetry makes the tensor diagonal. Field j is like `leaders[classes[j]]`."""

    leaders: tuple[int, ...]
    classes: tuple[int, ...]

    @property
    def columns(self) -> int:
        return len(self.leaders)

    def mean_fields(self, size: int) -> Array:
        return np.eye(size)[list(self.leaders)]

    def column_tolerances(self, tol: float, first_try: Iterate | None = None) -> Array | None:
        return np.full(self.columns, tol / self.columns) if first_try is None else None

    def tensor(self, iterate: Iterate, symbol: Symbol) -> Array:
        energies = np.diag(np.diag(iterate.energies)[list(self.classes)])
        return super().tensor(iterate._replace(energies=energies), symbol)


def _weights(energies: Array) -> Array:
    """How much an error in each column's energy weighs in the tensor's relative error."""
    return np.abs(np.diag(np.linalg.pinv(energies)))


@dataclass(frozen=True, eq=False)
class Source(Loading):
    """A source or a body force of mean zero. The error is that of the solution, in the energy norm."""

    components: tuple[Node, ...]

    wants_tensor = False
    order = 1
    sign = 1
    default_tol = 1e-8

    @property
    def columns(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def sources(self) -> tuple[Node, ...]:
        return self.components

    def with_sources(self, sources: Iterable[Node]) -> "Source":
        return Source(tuple(sources))

    def mean_fields(self, size: int) -> Array:
        return np.zeros((self.columns, size))

    def right_sides(self, stencil: Stencil, symbol: Symbol, torus: Torus) -> RightSides:
        parts = [real_columns(node, self.columns) for node in self.components if isinstance(node, Series)]
        chosen = (part.select((part.signs > 0) | symbol.has_zero_order) for column in zip(*parts) for part in column)
        indices, values = common_modes(list(chosen))
        values = values.reshape(self.columns, len(parts), len(indices))
        factors = symbol.factorise(torus.wave_vectors(indices))[1]
        for column in values:
            to_right_side(factors, column)
        scale = float(np.abs(values).max(initial=0)) or 1.0
        return RightSides(indices, values / scale, scale)

    def to_user_columns(self, symbol: Symbol, scale: float) -> Array:
        return scale * np.eye(self.columns)

    def certify(self, trial: Trial, premises: Premises, rounding: Rounding) -> Certificate:
        return certify_solution(trial, premises, rounding)

    def column_tolerances(self, tol: float, first_try: Iterate | None = None) -> Array | None:
        return np.full(self.columns, tol**2) if first_try is None else None

    def iteration_error(self, iterate: Iterate, symbol: Symbol) -> float:
        energy = float(np.trace(iterate.energies))
        if not energy > 0:
            return 1.0 if iterate.bounds.any() else 0.0
        rounding = _ROUNDINGS_OF_THE_OPERATOR * EPS * math.sqrt(iterate.ceiling * iterate.squared_norm / energy)
        return math.sqrt(iterate.bounds.sum() / energy) + rounding

    def truncation_error(self, left_out: float, aliased: float) -> float:
        return left_out


def real_columns(series: Series, columns: int) -> Sequence[Series]:
    """The series itself, or for two columns its real and imaginary parts."""
    return [series] if columns == 1 else series.real_and_imaginary()


@dataclass(frozen=True, eq=False)
class Readout:
    """The way back from a method's unknowns w to the amplitudes of the user's functions."""

    symbol: Symbol
    mixing: Array
    is_complex: bool

    @classmethod
    def of(cls, loading: Loading, symbol: Symbol, scale: float) -> "Readout":
        return cls(symbol, loading.to_user_columns(symbol, scale), loading.is_complex)

    def amplitudes(self, waves: Array, w: Array) -> Array:
        """From columns x p x modes to one row for each real function: all components of a column, then the next."""
        mixed = np.tensordot(self.mixing, self.symbol.amplitudes(waves, w), 1)
        return mixed.reshape(len(mixed) * self.symbol.components, len(waves))

    def modes(self, torus: Torus, pieces: Callable[[], Iterable[Piece]], team: Team) -> Modes:
        answers = 1 if self.is_complex else len(self.mixing)
        return Modes(torus, answers * self.symbol.components, not self.is_complex, pieces, team)
