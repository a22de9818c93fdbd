"""What the equations in time share: their result, their posing, and the methods for them."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ..expressions.in_space import BoxSamples
from ..expressions.tree import extents
from ..files import export
from ..files.frames import SERIES_SUFFIXES, require_apart
from ..files.result_file import Record
from ..functions.function import Function, Window, functions_of
from ..functions.modes import Modes
from ..functions.window import box_window, warn_if_aliased
from ..methods.adaptive import Adaptive
from ..methods.collocation import Collocation
from ..methods.collocation.grids import FEW_AXES
from ..methods.method import Method
from ..methods.outcome import Evolved, Outcome, Spread
from ..methods.task import Task
from ..physics.core.equation import Row
from ..physics.core.initial_value import InitialValueProblem
from ..physics.core.packet import PacketProblem
from ..physics.posing.in_time import PROPAGATORS, pose_in_time
from ..physics.posing.packets import pose_packet, state_of
from ..plots import in_time
from ..plots.figures import View
from ..plots.functions import SPECTRA, plot_function
from ..results.fields import Answer
from ..results.findings import Findings
from ..results.in_space import FieldResult
from ..results.matrices import Rows
from ..results.result import Picture
from ..runner.inputs import Input, Kind
from ..runner.job import Job, Tried
from ..runner.tightening import FIRST_TOL_WITH_KINKS
from ..runtime.arrays import Array, frozen
from ..runtime.digits import right_digits
from ..runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INPUTS_IN_TIME = (
    Input("coefficient", Kind.MATRIX, "A formula, a medium's name, or a matrix [[a, b], [b, c]].", '"2 + cos(x)"'),
    Input("initial", Kind.FUNCTION, "u at t = 0: quasiperiodic, or a packet such as exp(-x**2).", '"cos(x)"'),
    Input("times", Kind.NUMBERS, "When u is wanted.", "0:1:11"),
)
_DEFAULT_TOL = 1e-8
_BEST_PRINTED_ERROR = 1e-13
_FORMAT_WITH_PACKETS = 3
# By default a picture shows so many spreads around a packet's centre, as far as its box goes.
_SPREADS_SHOWN = 4


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Evolution(FieldResult):
    """What `heat`, `wave` and `schrodinger` return. It also has the attributes of `Result`.

    An iteration is one product with the operator.

    Attributes
    ----------
    times : array
        In the order given. Inside a ConvergenceError, those that were reached.
    u : tuple of Function
        One for each time. That of a packet is zero outside its box.
    centre, spread : arrays or None
        Of a packet, at each time: a row with the mean position under |u|^2, and the root-mean-square distance from it.
    conserved : dict
        What the equation conserves without a source or a reaction, by name: at the start, and at the furthest time.
    error : float or None
        The largest root-mean-square error over the times, relative to the largest root mean square of u, the start
        included. For a packet both are roots of integrals over space. None for a grid of fixed size.
    coefficient : Function, or a matrix of them

    Examples
    --------
    >>> cooling = qp.heat(1, "1 + sin(x)", [0, 1])
    >>> len(cooling.u), [round(mean, 6) for mean in cooling.conserved["mean"]]
    (2, [1.0, 1.0])
    """

    times: Array
    centre: Array | None = None
    spread: Array | None = None
    _law: str
    _states: Sequence[Modes] = ()
    _packet: tuple[Function, ...] = ()
    _given: dict[str, Function | None] = field(default_factory=dict)

    _dimensions = MappingProxyType({"centre": ("time", "space"), "spread": ("time",)})
    _animation_suffixes = (".gif",)
    _export_suffixes = (*export.WRITERS, ".gif")

    @cached_property
    def u(self) -> tuple[Function, ...]:
        """The solution at each of `times`."""
        return tuple(self._passing())

    @property
    def conserved(self) -> dict[str, list[float]]:
        """The mean, the energy or the norm, by name: its value at the start, and at the furthest time."""
        return {name: list(values) for name, values in self._findings.conserved.items()}

    @property
    def _furthest(self) -> int:
        return int(np.argmax(np.abs(self.times)))

    def _passing(self, places: Iterable[int] | None = None) -> Iterator[Function]:
        """u at these places of `times`, without keeping the amplitudes of each."""
        for place in range(len(self.times)) if places is None else places:
            if self._packet:
                yield replace(self._packet[place], _body=replace(self._samples(place)))
            else:
                yield functions_of(self._states[place])[0]

    def _samples(self, place: int) -> BoxSamples:
        return cast(BoxSamples, self._packet[place]._node)

    def _packet_norm(self, place: int) -> float:
        """The root of the integral of |u|^2."""
        values, ends = self._samples(place).array, self._samples(place).box
        return float(np.linalg.norm(values)) * math.sqrt(np.ptp(ends, axis=1).prod() / values.size)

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
            if own and name not in ("initial", "velocity") and (extents(own._node).any() or not own._is_quasiperiodic)
        }

    def _norm(self) -> float:
        return self._unknowns[0].norm()

    def _size_rows(self, error: float) -> Rows:
        """On u at the furthest time."""
        place, when = self._furthest, f"at t = {self.times[self._furthest]:g}"
        if self.centre is None or self.spread is None:
            norm, initial, some = self._norm(), self._given.get("initial"), self.u[:: 1 + len(self.times) // 4]
            largest = max(norm, initial.norm() if initial else 0.0, *(own.norm() for own in some))
            return [("rms of u", f"{right_digits(norm, error * largest) if error < 1 else '?'} {when}")]
        norm, largest = self._packet_norm(place), max(map(self._packet_norm, range(len(self.times))))
        # An error can move a moment by its share of the norm times about the box's width.
        doubt = error * largest / (norm or 1.0) * float(np.ptp(self._samples(place).box, axis=1).max())
        if not np.isfinite(self.spread[place]):  # It has decayed to nothing.
            return [("norm of u", f"0 {when}")]
        return [
            ("norm of u", f"{right_digits(norm, error * largest)} {when}"),
            ("centre", "  ".join(right_digits(part, doubt) for part in self.centre[place])),
            ("spread", right_digits(self.spread[place], doubt)),
        ]

    def _headline(self) -> Rows:
        times = self.times
        span = f"t = {times[0]:g}" if len(times) == 1 else f"{len(times)} times from {times.min():g} to {times.max():g}"
        rows = [("equation", f"{self._law}, {span}"), *self._size_rows(max(self._printed_error, _BEST_PRINTED_ERROR))]
        for name, (start, end) in self._findings.conserved.items():
            rows.append((name, f"{start:.10g} at the start; it changed by {end - start:.2g}"))
        return rows

    def _summary(self) -> Rows:
        if not self._packet:
            return super()._summary()
        box = " x ".join(f"[{low:.4g}, {high:.4g}]" for low, high in self._samples(self._furthest).box)
        domain = f"R^{len(self.projection)}; u is zero outside {box}"
        return [(name, domain if name == "domain" else text) for name, text in super()._summary()]

    def __repr__(self) -> str:
        text = super().__repr__()
        return text.replace(f"{self.projection.shape[1]}-torus", "in a box", 1) if self._packet else text

    def _facts(self) -> dict[str, Any]:
        facts = super()._facts()
        if self._packet:
            return facts | {"norm_u": list(map(self._packet_norm, range(len(self.times)))), "conserved": self.conserved}
        del facts["centre"], facts["spread"]
        return facts | {"rms_u": [u.norm() for u in self._passing()], "conserved": self.conserved}

    def _columns(self) -> dict[str, float | None]:
        name, place = next(iter(self.conserved)), self._furthest
        final = {f"final_{name}": self.conserved[name][1]}
        if self.centre is None or self.spread is None:
            return {"rms_u": self._norm(), **final}
        centre = dict.fromkeys("xyz") | dict(zip("xyz", self.centre[place].tolist()))
        moments = {"spread": float(self.spread[place])} | {f"centre_{axis}": value for axis, value in centre.items()}
        return moments | {"norm_u": self._packet_norm(place), **final}

    def _record(self) -> Record:
        record = super()._record()
        record.attributes["law"] = self._law
        record.arrays["time"], record.dimensions["time"] = record.arrays.pop("times"), ("time",)
        record.groups["data"] |= self._given
        record.states, record.version = self._states, 2
        if self._packet:
            record.groups["packet"], record.version = {"u": self._packet}, _FORMAT_WITH_PACKETS
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        law = PROPAGATORS[record.attributes["law"]]
        others = {"coefficient", "source"} - {law.second_name}
        given = {name: own for name, own in record.groups["data"].items() if name not in others}
        own = {"times": record.arrays["time"], "_law": law.name, "_states": record.states, "_given": given}
        return super()._restored(record) | own | {"_packet": record.groups.get("packet", {}).get("u", ())}

    def _ticks(self, window: Window | None, points: int | None, defaults: Sequence[int]) -> list[Array]:
        if window is None and self.centre is not None and self.spread is not None:
            boxes = np.array([self._samples(place).box for place in range(len(self.times))])
            reach = _SPREADS_SHOWN * self.spread[:, None]
            low, high = np.fmax(self.centre - reach, boxes[..., 0]), np.fmin(self.centre + reach, boxes[..., 1])
            window = box_window(np.column_stack([low.min(axis=0), high.max(axis=0)]), len(defaults))
        return super()._ticks(window, points, defaults)

    @classmethod
    def _check_export(cls, path: Path, others: Collection[Path]) -> None:
        super()._check_export(path, others)
        if path.suffix.lower() in SERIES_SUFFIXES:
            require_apart(path, others)

    def _export(self, path: Path, window: Window | None, points: int | None) -> None:
        if path.suffix.lower() in self._animation_suffixes:
            in_time.animate(path, *self._sampler(window, points))
            return
        inputs = [file for geometry in self._geometries for file in geometry.files]
        if path.suffix.lower() in SERIES_SUFFIXES and path.resolve() in inputs:
            raise InputError(f"{path} is also an input of this run; choose another name")
        self._check_export(path, inputs)
        ticks = self._ticks(window, points, export.POINTS)
        x = np.meshgrid(*ticks, indexing="ij", sparse=True)
        medium = {name: function(*x) for name, function in self._medium.items()}
        export.export_frames(path, ticks, medium, self.times, (u(*x) for u in self._passing()))

    def _sampler(self, window: Window | None, points: int | None) -> tuple[in_time.Sampler, list[Array]]:
        ticks = self._ticks(window, points, in_time.POINTS)

        def sample(most: int) -> tuple[Array, Array, str]:
            order = np.unique(self.times, return_index=True)[1]
            places = order[np.unique(np.rint(np.linspace(len(order) - 1, 0, most)).astype(int))]
            x = np.meshgrid(*ticks, indexing="ij", sparse=True)
            values = np.array([u(*x) for u in self._passing(places.tolist())])
            warn_if_aliased(lambda points: {"u": self._unknowns[0](*points)}, ticks)
            if not PROPAGATORS[self._law].keeps_real:  # A wave function shows its density.
                return self.times[places], np.abs(values) ** 2, "|u|^2"
            return self.times[places], values.real, "real part of u" if np.iscomplexobj(values) else "u"

        return sample, ticks

    def _pictures(self) -> dict[str, Picture]:
        def solution(view: View) -> "Axes":
            return in_time.draw_solution(view.ax, *self._sampler(view.window, view.points))

        def given(name: str, function: Function, view: View) -> "Axes":
            window = view.window
            if window is None and self._packet:
                ticks = self._ticks(None, None, in_time.POINTS)
                window = [own[[0, -1]].tolist() if len(own) > 1 else float(own[0]) for own in ticks]
            ax = plot_function(function, view.ax, "field", window, view.points)
            ax.set_title(name)
            return ax

        of_data: dict[str, Picture] = {
            name: partial(given, name, function) for name, function in self._given.items() if function
        }
        pictures: dict[str, Picture] = {**super()._pictures(), "solution": solution, **of_data}
        if not self._packet:
            return pictures
        return {kind: own for kind, own in pictures.items() if kind not in SPECTRA} | {"spread": self._draw_spread}

    def _draw_spread(self, view: View) -> "Axes":
        return in_time.draw_spread(view.axes(), self.times, cast(Array, self.spread))

    def _overview(self, window: Window | None, points: int | None) -> "Figure":
        has_curve = self._packet and len(self.times) > 1
        beside = (lambda ax: self._draw_spread(View(ax))) if has_curve else None
        return in_time.overview_in_time(*self._sampler(window, points), beside)


class JobInTime(Job):
    """An initial-value problem, for the equation that has the job's name."""

    methods = (Adaptive, Collocation)
    result_class = Evolution
    default_tol = _DEFAULT_TOL
    not_quasiperiodic = ("initial", "velocity", "source")
    problem: InitialValueProblem | PacketProblem

    def pose(self) -> InitialValueProblem | PacketProblem:
        data = {name: value for name, value in self.given.items() if name not in ("coefficient", "times")}
        law = PROPAGATORS[self.command()]
        state = state_of(law, data)
        pose = pose_in_time if all(own._is_quasiperiodic for own in state.values()) else pose_packet
        self.posed = pose(law, self.given["coefficient"], data | state, self.given["times"], self.dim)
        return self.posed.problem

    @property
    def tol_with_kinks(self) -> float | None:
        return FIRST_TOL_WITH_KINKS if self.problem.kinks else None

    def candidates(self, task: Task[InitialValueProblem | PacketProblem]) -> list[Method]:
        problem = task.problem
        if isinstance(problem, PacketProblem):
            return [Collocation()]
        has_few_axes = np.count_nonzero(problem.extents) <= FEW_AXES
        if not problem.has_polynomial_medium or (has_few_axes and not problem.is_polynomial):
            return [Collocation()]
        # Where errors may grow, the proof can fail long before the solution does. A grid then estimates them.
        may_grow = not problem.law.is_reversible and problem.bottom < 0
        return [Adaptive(), Collocation()] if may_grow and has_few_axes else [Adaptive()]

    def solve(self, method: Method, task: Task[InitialValueProblem], earlier: Sequence[Tried]) -> Outcome:
        with np.errstate(over="ignore", invalid="ignore"):  # The methods watch for a solution that outgrows doubles.
            return method._run(task)

    def result(self, outcome: Evolved | Spread, problem: InitialValueProblem | PacketProblem) -> dict[str, Any]:
        name, unit = problem.law.conserved_name, 1.0
        own: dict[str, Any]
        if isinstance(outcome, Spread):
            name = "integral" if name == "mean" else name
            own = {"_packet": outcome.u, "centre": frozen(outcome.centre), "spread": frozen(outcome.spread)}
        else:
            unit = outcome.trajectory.unit
            own = {"_states": outcome.trajectory.states(), "modes": outcome.trajectory.modes}
        values = [math.prod([unit] * problem.law.conserved_degree) * value for value in outcome.conserved]
        conserved = {name: [float(value.real) for value in values]}
        if any(value.imag for value in values) and not problem.is_real:
            conserved[f"{name}, imaginary"] = [float(value.imag) for value in values]
        return own | {
            "coefficient": self.posed.material.stated(),
            "times": frozen(np.array(outcome.times)),
            "_equation": self.posed.material.equation,
            "_findings": Findings(conserved=conserved),
            "_law": problem.law.name,
            "_given": dict(self.posed.given),
        }
