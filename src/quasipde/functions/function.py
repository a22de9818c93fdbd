"""The public Function, and the ways to make one."""

import math
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.in_space import is_quasiperiodic
from ..expressions.parent import Parent
from ..expressions.points import Scattered, broadcast_pieces
from ..expressions.samples import Samples
from ..expressions.series import Series
from ..expressions.tree import (
    JUMPING,
    Node,
    Operation,
    evaluate,
    extents,
    is_real,
    operate,
    operations,
    remap,
    sampled_sizes,
)
from ..formulas.drafts import any_formulas, takes_any_formulas
from ..formulas.formula import checked_parameters, read_formula
from ..formulas.syntax import SympyObject, from_sympy
from ..lattice.lift import join, lift_columns
from ..lattice.torus import Torus
from ..runtime.arrays import Array, numeric
from ..runtime.errors import InputError, shorten
from .arrays import checked_modes, checked_samples, require_same_points
from .averages import average
from .calculus import derivative
from .modes import Computed, Modes
from .operators import Operators

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# (low, high) for every axis, or for each axis that or one fixed value.
Window: TypeAlias = Sequence[float | Sequence[float]]
Parameters: TypeAlias = Mapping[str, complex | str | SympyObject]


@dataclass(frozen=True, eq=False, repr=False)
class Function(Operators):
    """A quasiperiodic function f(x) = F(P^T x), with F periodic on the torus [0, 2 pi)^n.

    Make one with `function`, a `from_` method or `media`. It is immutable, and has `+`, `-`, `*`, `/` and `**`
    with numbers, formulas and other Functions. NumPy's versions of a formula's functions take it, as in `np.exp(f)`.
    A comparison gives a Function that is 1 where it holds and 0 elsewhere; combine them with `&`, `|` and `~`.

    Examples
    --------
    >>> f = qp.function("cos(x)") * "cos(sqrt(2)*x)" + 1
    >>> f
    <Function on R^1, 2-torus, 5 modes>
    """

    _torus: Torus
    _body: Node | Computed
    _text: str = ""
    _truth: bool | None = True

    def __post_init__(self) -> None:
        if not isinstance(self._torus, Torus):
            raise InputError("make a Function with quasipde.function(formula) or a Function.from_ method")

    @classmethod
    def from_modes(cls, indices: ArrayLike, amplitudes: ArrayLike, projection: ArrayLike) -> "Function":
        """The trigonometric polynomial sum(amplitudes[m] * exp(i (P indices[m]) . x)).

        Parameters
        ----------
        indices : m x n integers
            Repeated ones add. A real function has both k and -k, with conjugate amplitudes.
        amplitudes : m real or complex numbers
        projection : d x n array
            The matrix P.

        Returns
        -------
        Function

        Raises
        ------
        InputError
            If the shapes do not fit, or an index is not an integer.

        Examples
        --------
        >>> f = qp.Function.from_modes([[1, 1], [-1, -1]], [0.5, 0.5], [[1, np.sqrt(2)]])
        >>> print(f(0.0))
        1.0
        """
        return on_torus(*checked_modes(indices, amplitudes, projection))

    @classmethod
    def from_parent(cls, callable: Callable[..., ArrayLike], projection: ArrayLike) -> "Function":
        """The function callable(y_1, ..., y_n) at y = P^T x.

        Parameters
        ----------
        callable : function of n arrays
            They broadcast against each other, and it has period 2 pi in each.
        projection : d x n array
            The matrix P.

        Returns
        -------
        Function

        Raises
        ------
        InputError
            If the callable fails on arrays, or is not periodic.

        Examples
        --------
        >>> f = qp.Function.from_parent(lambda a, b: 3 + np.cos(a) * np.cos(b), [[1, np.sqrt(2)]])
        >>> round(f.mean(), 12)
        3.0
        """
        torus, mixing = lift_columns(projection)
        return cls(torus, Parent.checked(callable, mixing))

    @classmethod
    def from_samples(
        cls, array: ArrayLike, projection: ArrayLike, *, kind: str | None = None, mirror: bool = False
    ) -> "Function":
        """The function whose parent has these values at the angles y_j = 2 pi j / N.

        Parameters
        ----------
        array : array with n axes
            Axis i goes with column i of P. It is copied.
        projection : d x n array
            The matrix P. Its columns must be rationally independent.
        kind : {"voxels", "smooth"}, optional
            Whether the function is constant around each sample, or their trigonometric interpolant. By default it is
            "voxels" if the values are a few phases with jumps between them.
        mirror : bool
            For samples that are not periodic: reflect the cell in each axis, which doubles its periods.

        Returns
        -------
        Function

        Raises
        ------
        InputError
            If a value is not finite, the shapes do not fit, or the columns are dependent.

        Examples
        --------
        >>> layers = qp.Function.from_samples([1, 1, 1, 4, 4, 4], [[2 * np.pi]])
        >>> print(layers([0.1, 0.6]))
        [1. 4.]
        """
        return cls(*checked_samples(array, projection, kind, mirror))

    @cached_property
    def _node(self) -> Node:
        body = self._body
        return body.modes.whole_series(body.which) if isinstance(body, Computed) else body

    @property
    def _shared(self) -> Computed | None:
        """The computed modes, if they are spread over MPI ranks."""
        return self._body if isinstance(self._body, Computed) and self._body.team.size > 1 else None

    @cached_property
    def _real(self) -> bool:
        return self._body.modes.real if isinstance(self._body, Computed) else is_real(self._body)

    @cached_property
    def _is_quasiperiodic(self) -> bool:
        return isinstance(self._body, Computed) or is_quasiperiodic(self._body)

    @property
    def projection(self) -> Array:
        """The d x n matrix P: mode k has the wave vector P k.

        Examples
        --------
        >>> print(qp.function("cos(x) + cos(2*y)").projection)
        [[1. 0.]
         [0. 2.]]
        """
        return self._torus.projection

    def __call__(self, *coordinates: ArrayLike) -> Array:
        """The values at points of space, as accurate far from the origin as near it.

        Parameters
        ----------
        *coordinates : numbers or arrays
            x, or x and y, or x, y and z. They broadcast against each other.

        Returns
        -------
        array
            Of the broadcast shape; a NumPy number for a single point.

        Raises
        ------
        InputError
            For another number of coordinates, or one that is not finite.

        Examples
        --------
        >>> print(qp.function("2 + cos(pi*x)*cos(pi*y)")([[0], [1]], [0, 1]))
        [[3. 1.]
         [1. 3.]]
        """
        if len(coordinates) != self._torus.dim:
            names = ", ".join("xyz"[: self._torus.dim])
            raise InputError(f"this function takes the coordinates ({names}), but was given {len(coordinates)}")
        arrays = tuple(numeric(coordinate, "a coordinate") for coordinate in coordinates)
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            raise InputError(f"coordinates of shapes {[a.shape for a in arrays]} do not broadcast together") from None
        if shared := self._shared:
            require_same_points(arrays, shared.team)
        node = shared.local_series() if shared else self._node
        out = np.empty(shape, dtype=float if self._real else complex)
        for place, piece in broadcast_pieces(arrays):
            values = evaluate(node, Scattered(self._torus.angles(piece), self._torus, piece))
            if shared:
                values = shared.team.sum(values)
            out[place] = values.real if self._real else values
        return out[()]

    def mean(self) -> float | complex:
        """The mean over R^d; with jumps, to about 1e-4.

        Examples
        --------
        >>> qp.function("cos(x)^2").mean()
        0.5
        """
        shared = self._shared
        value = shared.team.sum(shared.local_series().mean) if shared else average(self._node, self._torus)[0]
        return value.real if self._real else value

    def norm(self) -> float:
        """The root mean square over R^d; with jumps, to about 1e-4.

        Examples
        --------
        >>> qp.function("cos(x) + sin(sqrt(2)*x)").norm()
        1.0
        """
        if shared := self._shared:
            return math.sqrt(shared.team.sum(shared.local_series().norm ** 2))
        if isinstance(self._node, Series):
            return self._node.norm
        size = self._node if self._real else Operation("abs", (self._node,))
        return math.sqrt(average(Operation("mul", (size, size)), self._torus)[0].real)

    def grad(self) -> tuple["Function", ...]:
        """The partial derivatives along x, y and z, as far as the function has these.

        Raises
        ------
        InputError
            If it has jumps.

        Examples
        --------
        >>> [float(slope(0, 0)) for slope in qp.function("sin(x + 2*y)").grad()]
        [1.0, 2.0]
        """
        if isinstance(self._body, Computed):
            return functions_of(self._body.modes.gradient(self._body.which))
        return tuple(Function(self._torus, derivative(self._body, self._torus, i)) for i in range(self._torus.dim))

    def plot(
        self, ax: "Axes | None" = None, *, kind: str = "field", window: Window | None = None, points: int | None = None
    ) -> "Axes":
        """Draw the function.

        Parameters
        ----------
        ax : Matplotlib axes, optional
            By default those of a new figure.
        kind : {"field", "diffraction", "decay"}
            Its values on a window, its amplitudes at their wave vectors, or their fall with the index.
        window : (low, high), or that or a fixed value for each axis, optional
            By default a few wavelengths, at z = 0.
        points : int, optional
            How many along each side. Too few for the window give a warning.

        Returns
        -------
        Matplotlib axes

        Examples
        --------
        >>> qp.media.star(8).plot(window=(0, 30)).get_xlabel()
        'x'
        """
        from ..plots.functions import plot_function

        return plot_function(self, ax, kind, window, points)

    def _with_truth(self, truth: bool | None) -> "Function":
        return self if truth is self._truth else Function(self._torus, self._body, self._text, truth)

    def _combined(self, name: str, *operands: "FunctionLike") -> "Function":
        return combined(name, *operands)

    def __repr__(self) -> str:
        if self._text:
            content = shorten(self._text)
        elif isinstance(self._body, Samples):
            content = " x ".join(map(str, self._body.array.shape)) + " samples"
        elif isinstance(self._body, Series):
            content = f"{len(self._body)} modes"
        else:
            content = "computed modes" if isinstance(self._body, Computed) else "not a polynomial"
        domain = f"{self._torus.axes}-torus" if self._is_quasiperiodic else "on no torus"
        return f"<Function on R^{self._torus.dim}, {domain}, {content}>"


FunctionLike: TypeAlias = complex | str | Function | SympyObject
MatrixLike: TypeAlias = Sequence[Sequence[FunctionLike]] | np.ndarray | SympyObject


def functions_of(modes: Modes) -> tuple[Function, ...]:
    return tuple(Function(modes.torus, Computed(modes, which)) for which in range(modes.count))


def with_relations_in_reach(torus: Torus, nodes: list[Node]) -> tuple[Torus, list[Node]]:
    """Use any long relation that the written indices reach, or that jumps would feel. Sampled axes must stay."""
    while not any(sampled_sizes(node).any() for node in nodes):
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


def combined(name: str, *operands: FunctionLike) -> Function:
    """An operation of the formula language on Functions, formulas and numbers. A trap may be among them."""
    with any_formulas():
        torus, nodes = together([function(operand) for operand in operands])
    return on_torus(torus, operate(name, nodes))


def checked_dim(dim: object) -> int:
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral) or int(dim) not in (1, 2, 3):
        raise InputError(f"dim must be 1, 2 or 3, not {shorten(dim)}")
    return int(dim)


def from_text(text: str, parameters: Mapping[str, str]) -> Function:
    return on_torus(*read_formula(text, parameters), text)


def _named_medium(text: str) -> Function | None:
    from ..media._names import named_medium

    return named_medium(text)


def function(formula: FunctionLike, dim: int | None = None, *, parameters: Parameters | None = None) -> Function:
    """Make a Function, finding the torus that its waves span.

    Parameters
    ----------
    formula : str, SymPy expression, number or Function
        In x, y and z, which may appear only linearly inside sin, cos, tan and exp(1j*...). It is parsed, never run.
        Or the name of a medium, such as "octagonal".
    dim : {1, 2, 3}, optional
        The dimension of space; by default that of the last variable used.
    parameters : dict, optional
        A number or a formula for each further name that the formula uses, as in {"m": 3}.

    Returns
    -------
    Function

    Raises
    ------
    InputError
        If the formula cannot be read or is not quasiperiodic. The message points at the place.

    Examples
    --------
    >>> qp.function("cos(x) + cos(sqrt(2)*x) + cos((1 + sqrt(2))*x)")
    <Function on R^1, 2-torus, 'cos(x) + cos(sqrt(2)*x) + cos((1 + sqrt(2))*x)'>
    """
    loaded_sympy, names = sys.modules.get("sympy"), checked_parameters(parameters)
    if isinstance(formula, Function):
        if not (takes_any_formulas() or formula._is_quasiperiodic):
            raise InputError(f"{formula!r} cannot be used here: a trap, a state or a packet is not quasiperiodic")
        result = formula._with_truth(True)
    elif isinstance(formula, str):
        may_be_a_name = formula.strip().isidentifier() and formula.strip() not in names
        result = (_named_medium(formula) if may_be_a_name else None) or from_text(formula, names)
    elif loaded_sympy and isinstance(formula, loaded_sympy.Basic):
        result = from_text(from_sympy(formula), names)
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
