"""Find the lowest states in a window, or those near an energy."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.in_space import FORMAT_WITH_BOXES
from ..files import export
from ..files.result_file import Record
from ..functions.function import Function, FunctionLike, MatrixLike, Parameters, Window
from ..functions.window import box_window, warn_if_aliased, window_ticks
from ..methods.mesh import Mesh
from ..methods.method import Method
from ..methods.outcome import Diagonalised
from ..physics.core.window_problem import WindowProblem
from ..physics.posing.states import pose_states
from ..plots.fields import POINTS, draw_field
from ..plots.figures import View
from ..plots.states import draw_participation, draw_states
from ..results.matrices import Rows
from ..results.result import Picture, Result
from ..runner.inputs import Input, Kind
from ..runner.job import Job
from ..runner.run import ProgressOption, call
from ..runtime.arrays import Array
from ..runtime.digits import right_digits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_TOL = 1e-6
_DEFAULT_TOL_WITH_JUMPS = 1e-2
_MOST_PRINTED = 12
_MOST_DRAWN = 32
# By default a picture or an export has at least as many points as the method had, up to these.
_MOST_POINTS = (200_000, 1500, 128)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Eigenstates(Result):
    """What `eigenstates` returns. It also has the attributes of `Result`.

    Its kinds of picture are "states", "logarithm", "participation", "potential" and "convergence"; and "state_1",
    "logarithm_1" and so on for each state alone.

    Attributes
    ----------
    energies : array
        In rising order, each as often as it is degenerate.
    states : tuple of Functions
        One for each energy, with a unit integral of density * u^2. Each is zero outside the window. States whose
        energies agree to within the error may be any orthonormal mixtures of each other.
    ipr : array
        Each state's inverse participation ratio, the integral of (density * u^2)^2: one over the volume that it fills.
    window : d x 2 array
    error : float
        The largest error of an energy, relative to the height of the highest above the least potential / density.

    Examples
    --------
    >>> result = qp.eigenstates(0, (0, np.pi), 2, coefficient=1)
    >>> print(result.energies.round(6), (result.ipr * np.pi).round(6), result.states[0]([np.pi / 2, 4]).round(4))
    [1. 4.] [1.5 1.5] [0.7979 0.    ]
    """

    energies: Array
    states: tuple[Function, ...]
    ipr: Array
    window: Array
    _potential: Function | None
    _height: float
    _first: int
    _count_check: str

    _dimensions = MappingProxyType({"energies": ("state",), "ipr": ("state",), "window": ("space", "end")})
    _function_fields = ("states",)
    _export_suffixes = tuple(export.WRITERS)

    def _energy_text(self, energy: float) -> str:
        error = self._printed_error
        return right_digits(energy, error * self._height) if error < 1 else f"{energy:.3g}?"

    def _headline(self) -> Rows:
        count = len(self.energies)
        pairs = zip(self.energies[:_MOST_PRINTED].tolist(), self.ipr.tolist())
        lines = [f"{self._energy_text(energy)}, ipr {ipr:.3g}" for energy, ipr in pairs]
        lines += [f"and {count - _MOST_PRINTED} more, up to {self._energy_text(self.energies[-1])}"] * (
            count > _MOST_PRINTED
        )
        numbers = f"{self._first + 1}" + f" to {self._first + count}" * (count > 1)
        return [
            ("energies", "\n".join(lines)),
            ("states", f"{numbers} from the bottom, {self._count_check or 'not counted'}"),
        ]

    def _summary(self) -> Rows:
        window = " x ".join(f"[{low:g}, {high:g}]" for low, high in self.window)
        return [("window", window) if name == "domain" else (name, text) for name, text in super()._summary()]

    def _columns(self) -> dict[str, float | None]:
        pairs = (("energy", self.energies), ("ipr", self.ipr))
        return {f"{name}{number}": value for name, own in pairs for number, value in enumerate(own.tolist(), 1)}

    @classmethod
    def _sweep_panels(cls, values: Mapping[str, Array], errors: Array) -> Mapping[str, Sequence[str]]:
        return {kind: [name for name in values if name.startswith(kind)][:_MOST_PRINTED] for kind in ("energy", "ipr")}

    def _record(self) -> Record:
        record = super()._record()
        found = {"height": self._height, "first": self._first, "count_check": self._count_check}
        record.attributes["eigenstates"], record.version = json.dumps(found), FORMAT_WITH_BOXES
        record.groups = {"states": {"states": self.states}, "medium": {"potential": self._potential}}
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        found = json.loads(record.attributes["eigenstates"]) | record.groups["medium"]
        return super()._restored(record) | record.groups["states"] | {f"_{name}": own for name, own in found.items()}

    def _ticks(self, window: Window | None, points: int | None, defaults: Sequence[int]) -> list[Array]:
        if window is None:
            window, resolved = (
                box_window(self.window, len(defaults)),
                math.ceil(2 * self.modes ** (1 / len(self.window))),
            )
            defaults = [max(least, min(most, resolved)) for least, most in zip(defaults, _MOST_POINTS)]
        return window_ticks(window, points, len(self.window), 1.0, defaults)

    def _export(self, path: Path, window: Window | None, points: int | None) -> None:
        ticks = self._ticks(window, points, export.POINTS)
        functions = {} if self._potential is None else {"potential": self._potential}
        functions |= {f"state_{number}": state for number, state in enumerate(self.states, 1)}
        if path.suffix.lower() in export.IMAGE_SUFFIXES:
            warn_if_aliased(lambda x: {"the last state": self.states[-1](*x)}, ticks)
        export.export_fields(path, ticks, {name: _on_grid(own, ticks) for name, own in functions.items()})

    def _pictures(self) -> dict[str, Picture]:
        chosen = np.unique(np.linspace(0, len(self.states) - 1, _MOST_DRAWN).round().astype(int)).tolist()
        pictures: dict[str, Picture] = {
            "states": partial(self._draw_states, chosen, False),
            "logarithm": partial(self._draw_states, chosen, True),
            "participation": self._draw_participation,
        }
        return pictures | ({} if self._potential is None else {"potential": self._draw_potential}) | super()._pictures()

    def _draw(self, kind: str, view: View) -> "Axes":
        scale, _, number = kind.partition("_")
        if scale in ("state", "logarithm") and number.isdecimal() and 1 <= int(number) <= len(self.states):
            return self._draw_states([int(number) - 1], scale == "logarithm", view)
        return super()._draw(kind, view)

    def _overview_kinds(self) -> Sequence[str]:
        return [kind for kind in self._pictures() if kind != "convergence"]

    def _draw_states(self, chosen: list[int], is_logarithmic: bool, view: View) -> "Axes":
        ticks = self._ticks(view.window, view.points, POINTS)
        warn_if_aliased(lambda x: {"the state": self.states[chosen[-1]](*x)}, ticks)
        states = ((f"state {i + 1}, E = {self.energies[i]:.6g}", _on_grid(self.states[i], ticks)) for i in chosen)
        # A state's error is about the root of its energy's, and the iteration's part of that covers the whole window.
        least = math.sqrt(min(self._printed_error, _DEFAULT_TOL)) / 4
        return draw_states(view.axes(), ticks, states, least if is_logarithmic else None)

    def _draw_participation(self, view: View) -> "Axes":
        return draw_participation(view.axes(), self.energies, self.ipr, float(np.ptp(self.window, axis=1).prod()))

    def _draw_potential(self, view: View) -> "Axes":
        assert self._potential is not None
        ticks = self._ticks(view.window, view.points, POINTS)
        return draw_field(view.axes(), ticks, _on_grid(self._potential, ticks), "potential")


def _on_grid(function: Function, ticks: list[Array]) -> Array:
    return function(*np.meshgrid(*ticks, indexing="ij", sparse=True))


def eigenstates(
    potential: FunctionLike,
    window: ArrayLike,
    count: int = 1,
    *,
    near: float | None = None,
    coefficient: FunctionLike | MatrixLike = 0.5,
    density: FunctionLike = 1,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
    parameters: Parameters | None = None,
) -> Eigenstates:
    """The states of -div(coefficient grad u) + potential u = E density u, with u = 0 on the edge of a window.

    The formulas need not be quasiperiodic, so a trap such as x**2 may be added. They may have kinks and jumps.
    The keywords `dim`, `max_memory`, `progress` and `parameters` are those of `homogenize`.

    Parameters
    ----------
    potential : number, formula, SymPy expression or Function
        It must be real, and finite in the window and on its edge.
    window : (low, high), or that for each axis
    count : int
        How many states. None between them is skipped.
    near : float, optional
        Find the states whose energies are nearest to this, and not the lowest.
    coefficient : number, formula, SymPy expression, Function, or a symmetric nested list of these
        It must be positive, or positive definite.
    density : number, formula, SymPy expression or Function
        It must be positive.
    tol : float, optional
        The error allowed in an energy, relative to the height of the highest above the potential's minimum. By default
        1e-6, or 1e-2 with jumps.
    method : Mesh or its name, optional

    Returns
    -------
    Eigenstates

    Raises
    ------
    InputError
        If the problem or a setting cannot be used, or so many states do not fit in memory.
    ConvergenceError
        As `homogenize` does.

    Examples
    --------
    >>> print(qp.eigenstates("(x**2 + y**2)/2", (-7, 7), 6).energies.round(4))
    [1. 2. 2. 3. 3. 3.]
    """
    return call(EigenstatesJob, locals())


class EigenstatesJob(Job):
    """The states in a window with walls."""

    function = eigenstates
    inputs = (
        Input("potential", Kind.FUNCTION, "The potential v, which may have a trap.", '"cos(x) + x**2/100"'),
        Input("window", Kind.BOX, "The box, on whose edge the states are zero.", "-50:50"),
        Input("count", Kind.NUMBER, "How many states; by default 1."),
        Input("near", Kind.NUMBER, "Find those nearest to this energy, and not the lowest."),
        Input("coefficient", Kind.MATRIX, "The coefficient a; by default 1/2."),
        Input("density", Kind.FUNCTION, "The density rho; by default 1."),
    )
    not_quasiperiodic = ("potential", "coefficient", "density")
    methods = (Mesh,)
    result_class = Eigenstates
    problem: WindowProblem

    def pose(self) -> WindowProblem:
        return pose_states(self.given, self.dim)

    @property
    def default_tol(self) -> float:
        return _DEFAULT_TOL_WITH_JUMPS if self.problem.jumps else _DEFAULT_TOL

    def text(self) -> dict[str, Any]:
        return super().text() | ({} if self.problem.near is None else {"near": self.problem.near})

    def result(self, outcome: Diagonalised, problem: WindowProblem) -> dict[str, Any]:
        return {
            "energies": outcome.energies,
            "states": outcome.states,
            "ipr": outcome.ipr,
            "window": problem.box,
            "_potential": Function(problem.torus, problem.potential),
            "_height": outcome.height,
            "_first": outcome.first,
            "_count_check": outcome.count_check,
        }
