"""The public Function, and the ways to make one."""

import hashlib
import math
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.arrays import Array, frozen, numeric, require_finite
from ..runtime.errors import InputError, shorten
from ..runtime.ranks import Team
from ..runtime.snapshot import snapshot
from .calculus import derivative
from .expansion import average
from .expression import JUMPING, Node, Operation, evaluate, extents, is_real, leaves, operate, operations, remap
from .formula import read_formula
from .leaves import Parent, Samples
from .modes import Modes
from .points import Scattered, broadcast_pieces
from .series import Series
from .syntax import from_sympy
from .torus import MAX_INDEX, Torus, join, lift_columns


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A quasiperiodic function f(x) = F(P^T x). Make one with `function` or a `from_` method."""

    _torus: Torus
    _body: Node | tuple[Modes, int]
    _text: str = ""

    # Lets a NumPy number on the left of an operator defer to this class.
    __array_ufunc__ = None

    def __post_init__(self) -> None:
        if not isinstance(self._torus, Torus):
            raise InputError("make a Function with quasipde.function(formula) or a Function.from_ method")

    @classmethod
    def from_modes(cls, indices: Any, amplitudes: Any, projection: Any) -> "Function":
        """The sum of amplitudes[m] * exp(i (P indices[m]) . x). It is real if mode -k has the conjugate amplitude."""
        torus, mixing = lift_columns(projection)
        rows, values = numeric(indices, "indices"), numeric(amplitudes, "amplitudes", allow_complex=True)
        if rows.ndim == 1 and (len(mixing) == 1 or not rows.size):
            rows = rows.reshape(-1, len(mixing))
        if values.ndim != 1 or rows.shape != (len(values), len(mixing)):
            raise InputError(
                f"indices of shape {rows.shape} and amplitudes of shape {values.shape} do not fit a projection with "
                f"{len(mixing)} columns; give m x {len(mixing)} indices and m amplitudes"
            )
        if (rows != np.rint(rows)).any() or np.abs(rows).max(initial=0) > MAX_INDEX:
            raise InputError("indices must be integers, below 2^40 in size; put the frequencies in the projection")
        return on_torus(torus, Series.collect(rows.astype(np.int64) @ mixing, values))

    @classmethod
    def from_parent(cls, callable: Callable[..., Any], projection: Any) -> "Function":
        """callable(y_1, ..., y_n) at y = P^T x. It takes broadcastable arrays and has period 2 pi in each."""
        torus, mixing = lift_columns(projection)
        return cls(torus, Parent.checked(callable, mixing))

    @classmethod
    def from_samples(cls, array: Any, projection: Any) -> "Function":
        """The function whose parent has these values at y_j = 2 pi j / N; array axis i goes with column i of P."""
        torus, mixing = lift_columns(projection)
        if isinstance(array, np.memmap) and array.dtype.kind in "biuf":
            values = frozen(snapshot(array))
            require_finite(values, "the samples")
        else:
            values = frozen(numeric(array, "the samples", allow_complex=True))
        if values.ndim != len(mixing) or not values.size:
            raise InputError(
                f"the samples have shape {values.shape}, but the projection has {len(mixing)} columns; "
                "the array needs one non-empty axis for each column"
            )
        if torus.axes < len(mixing):
            raise InputError(
                f"the projection's columns are rationally dependent, {_relation(mixing)}, so the samples cover more "
                "than the function; sample it on a torus with independent columns"
            )
        return cls(torus, Samples(values, mixing))

    @cached_property
    def _node(self) -> Node:
        return self._body[0].whole_series(self._body[1]) if isinstance(self._body, tuple) else self._body

    @property
    def _shared(self) -> tuple[Modes, int] | None:
        """The modes, if they are spread over MPI ranks."""
        return self._body if isinstance(self._body, tuple) and self._body[0].team.size > 1 else None

    @cached_property
    def _real(self) -> bool:
        return self._body[0].real if isinstance(self._body, tuple) else is_real(self._body)

    @property
    def projection(self) -> Array:
        """The d x n matrix P: mode k has the wave vector P k."""
        return self._torus.projection

    def __call__(self, *coordinates: Any) -> Any:
        if len(coordinates) != self._torus.dim:
            names = ", ".join("xyz"[: self._torus.dim])
            raise InputError(f"this function takes the coordinates ({names}), but was given {len(coordinates)}")
        arrays = tuple(numeric(coordinate, "a coordinate") for coordinate in coordinates)
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            raise InputError(f"coordinates of shapes {[a.shape for a in arrays]} do not broadcast together") from None
        if shared := self._shared:
            _require_same_points(arrays, shared[0].team)
        node = shared[0].local_series(shared[1]) if shared else self._node
        out = np.empty(shape, dtype=float if self._real else complex)
        for place, piece in broadcast_pieces(arrays):
            values = evaluate(node, Scattered(self._torus.angles(piece), self._torus, piece))
            if shared:
                values = shared[0].team.sum(values)
            out[place] = values.real if self._real else values
        return out[()]

    def mean(self) -> float | complex:
        """The mean over R^d."""
        shared = self._shared
        value = shared[0].team.sum(shared[0].local_series(shared[1]).mean) if shared else average(self._node)[0]
        return value.real if self._real else value

    def norm(self) -> float:
        """The root mean square over R^d."""
        if shared := self._shared:
            return math.sqrt(shared[0].team.sum(shared[0].local_series(shared[1]).norm ** 2))
        if isinstance(self._node, Series):
            return self._node.norm
        size = self._node if self._real else Operation("abs", (self._node,))
        return math.sqrt(average(Operation("mul", (size, size)))[0].real)

    def grad(self) -> tuple["Function", ...]:
        """The partial derivatives."""
        if isinstance(self._body, tuple):
            return functions_of(self._body[0].gradient(self._body[1]))
        return tuple(Function(self._torus, derivative(self._body, self._torus, i)) for i in range(self._torus.dim))

    def plot(self, ax: Any = None, *, kind: str = "field", window: Any = None, points: int | None = None) -> Any:
        """Draw the "field" on a window, its "diffraction" pattern or the "decay" of its amplitudes; return the axes."""
        from ..plots import plot_function

        return plot_function(self, ax, kind, window, points)

    def __add__(self, other: Any) -> "Function":
        return combined("add", self, other)

    def __mul__(self, other: Any) -> "Function":
        return combined("mul", self, other)

    def __sub__(self, other: Any) -> "Function":
        return self + combined("mul", other, -1)

    def __rsub__(self, other: Any) -> "Function":
        return -self + other

    def __neg__(self) -> "Function":
        return self * -1

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        if self._text:
            content = shorten(self._text)
        elif isinstance(self._body, Samples):
            content = " x ".join(map(str, self._body.array.shape)) + " samples"
        elif isinstance(self._body, Series):
            content = f"{len(self._body)} modes"
        else:
            content = "computed modes" if isinstance(self._body, tuple) else "not a polynomial"
        return f"<Function on R^{self._torus.dim}, {self._torus.axes}-torus, {content}>"


def _require_same_points(coordinates: Sequence[Array], team: Team) -> None:
    digests = [(x.shape, hashlib.sha256(x.tobytes()).digest()) for x in coordinates]
    if rank := team.first_to_differ(digests):
        raise InputError(
            f"ranks 0 and {rank} gave different points to a function that they share; give all ranks the same points"
        )


def _relation(mixing: Array) -> str:
    import sympy

    vector = sympy.Matrix(mixing.T.tolist()).nullspace()[0] if mixing.size else sympy.eye(len(mixing))[:, 0]
    factors = vector * math.lcm(*(entry.q for entry in vector))
    return " ".join(f"{int(factor):+d}*p{column + 1}" for column, factor in enumerate(factors) if factor) + " = 0"


def functions_of(modes: Modes) -> tuple[Function, ...]:
    return tuple(Function(modes.torus, (modes, which)) for which in range(modes.count))


def with_relations_in_reach(torus: Torus, nodes: list[Node]) -> tuple[Torus, list[Node]]:
    """Use any long relation that the written indices reach, or that jumps would feel. Sampled axes must stay."""
    while not any(isinstance(leaf, Samples) for node in nodes for leaf in leaves(node)):
        folded = torus.folded(2 * np.max([extents(node) for node in nodes], axis=0))
        if not folded and any(operations(node) & JUMPING for node in nodes):
            folded = torus.folded_for_jumps()
        if not folded:
            break
        moved = {id(node): remap(node, folded[1]) for node in nodes}
        torus, nodes = folded[0], [moved[id(node)] for node in nodes]
    return torus, nodes


def on_torus(torus: Torus, node: Node, text: str = "") -> Function:
    """The Function, on a smaller torus if its own modes reach a relation or it is a polynomial with idle axes."""
    torus, (node,) = with_relations_in_reach(torus, [node])
    if text and isinstance(node, Series) and not node.extents.all():
        used = node.extents > 0
        torus = Torus(torus.dim, tuple(wave for wave, kept in zip(torus.waves, used) if kept))
        node = Series(node.indices[:, used], node.amplitudes, node.real, node.rounding)
    return Function(torus, node, text)


def together(functions: Sequence[Function], dim: int = 1) -> tuple[Torus, list[Node]]:
    """The functions' expressions on one torus. A function given twice stays one expression."""
    distinct = list(dict.fromkeys(functions))
    torus, mappings = join([f._torus for f in distinct], max(dim, *(f._torus.dim for f in distinct)))
    nodes = {f: remap(f._node, mapping) for f, mapping in zip(distinct, mappings)}
    return torus, [nodes[f] for f in functions]


def combined(name: str, *operands: Any) -> Function:
    """An operation of the formula language on Functions, formulas and numbers."""
    torus, nodes = together([function(operand) for operand in operands])
    return on_torus(torus, operate(name, nodes))


def checked_dim(dim: object) -> int:
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or int(dim) not in (1, 2, 3):
        raise InputError(f"dim must be 1, 2 or 3, not {shorten(dim)}")
    return int(dim)


def from_text(text: str, parameters: Mapping[str, str]) -> Function:
    return on_torus(*read_formula(text, parameters), text)


def function(formula: Any, dim: int | None = None) -> Function:
    """A Function from a formula in x, y, z, a SymPy expression or a number.

    `dim` is the dimension of space; it defaults to the last variable used.
    """
    sympy = sys.modules.get("sympy")
    if isinstance(formula, Function):
        result = formula
    elif isinstance(formula, str):
        result = from_text(formula, {})
    elif sympy and isinstance(formula, sympy.Basic):
        result = from_text(from_sympy(formula), {})
    elif (
        isinstance(formula, numbers.Number | np.ndarray)
        and not isinstance(formula, bool)
        and not getattr(formula, "ndim", 0)
    ):
        value = complex(numeric(formula, "a constant", allow_complex=True))
        result = Function(Torus(1, ()), Series.constant(value, 0), repr(value if value.imag else value.real))
    else:
        cure = "; wrap a callable with Function.from_parent" if callable(formula) else ""
        raise InputError(
            f"expected a number, a formula, a SymPy expression or a Function, not {shorten(formula)}{cure}"
        )
    if dim is None or checked_dim(dim) == result._torus.dim:
        return result
    if dim < result._torus.dim:
        raise InputError(f"{result!r} uses the variable {'xyz'[result._torus.dim - 1]}, but the dimension is {dim}")
    return Function(Torus(int(dim), result._torus.waves), result._node, result._text)
