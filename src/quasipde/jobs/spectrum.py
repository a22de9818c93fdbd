"""Compute the density of states, the gaps and the bands of the infinite medium."""

import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..expressions.series import Series
from ..files.export import export_columns
from ..files.result_file import Record
from ..functions.function import FunctionLike, MatrixLike, Parameters, Window
from ..methods.adaptive import Adaptive
from ..methods.mesh import Mesh
from ..methods.method import Method
from ..methods.outcome import FoundGap, Measured
from ..methods.task import Ledger, Task
from ..physics.core.gap_labels import label_of, shortest_projection
from ..physics.core.spectral_problem import SpectralProblem, edge_accuracy
from ..physics.posing.spectra import pose_spectrum
from ..plots.bands import draw_curve, draw_map, shade_gaps
from ..plots.figures import View, new_figure
from ..results.matrices import Rows
from ..results.result import Picture, Result
from ..runner.inputs import Input, Kind
from ..runner.job import Job, Tried
from ..runner.run import ProgressOption, call
from ..runtime.arrays import Array, frozen
from ..runtime.deferred import Deferred
from ..runtime.digits import right_digits, rounded_up

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DEFAULT_TOL = 1e-3
_DEFAULT_TOL_WITH_JUMPS = 5e-2
_MOST_PRINTED_GAPS = 12
_FORMAT = 3
# On a line with two waves and so few terms, plane waves are the faster way to a density below this tolerance.
_BEST_OF_SHORT_STRETCHES = 1e-5
_FEW_TERMS = 7
_FEW_AXES = 2


class Gap(NamedTuple):
    """An interval with no states, the count of those below it, and its integer label if that is known."""

    low: float
    high: float
    count: float  # type: ignore[assignment]
    label: tuple[int, ...] | None


def _count_text(count: float, error: float) -> str:
    """Where few digits are right, the error is given instead."""
    return f"{count:.3g} ± {error:.2g}" if error > count / 1000 else right_digits(count, error)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Result):
    """What `spectrum` returns. It also has the attributes of `Result`.

    `gaps` and `lyapunov` need runs of their own, which are made when they are first read, printed or saved.

    Attributes
    ----------
    energies, frequencies : array or None
        Whichever was given.
    width : float
        The deviation of the Gaussian that smooths `dos`, `count` and `spectral_function`.
    dos, count : array
        The states for each unit of volume and of energy or frequency, and their integral from below.
    wave_vectors, spectral_function : arrays or None
        Row i of the second is the smoothed spectral measure of the plane wave `wave_vectors[i]`.
    gaps : tuple
        Those wider than `width` that meet the range, each with `low`, `high`, `count` and `label`. The label is the
        integers with count = label . P / (2 pi), in the plane over the 2 x 2 minors of P and (2 pi)^2; or None if the
        accuracy leaves it open.
    lyapunov : array or None
        On a line: the growth of a solution's amplitude for each unit of length, not smoothed. States are localised
        where both it and `dos` are positive.
    error : float
        The largest error of `dos`, `count` and `spectral_function`, each relative to its own largest value.

    Examples
    --------
    >>> gap = qp.spectrum("2*cos(2*x)", np.linspace(-1, 3, 41), coefficient=1).gaps[0]
    >>> print(f"{gap.low:.4f} {gap.high:.4f} {gap.count * np.pi:.4f}", gap.label)
    -0.1102 1.8591 1.0000 (1,)
    """

    width: float
    dos: Array
    count: Array
    energies: Array | None = None
    frequencies: Array | None = None
    wave_vectors: Array | None = None
    spectral_function: Array | None = None
    _gaps: Deferred[list[FoundGap]]
    _lyapunov: Deferred[Array] | None = None
    _localised: Deferred[list[tuple[float, float, bool]]] | None = None
    _spectral_bound: float | None = None

    _dimensions = MappingProxyType(
        dict.fromkeys(("energies", "frequencies", "dos", "count", "lyapunov"), ("place",))
        | {"wave_vectors": ("wave_vector", "space"), "spectral_function": ("wave_vector", "place")}
    )
    _export_suffixes = (".csv", ".mat")

    @cached_property
    def gaps(self) -> tuple[Gap, ...]:
        """In order."""
        return tuple(Gap(*own[:3], label_of(own.count, own.error, self.projection)) for own in self._gaps.value)

    @property
    def lyapunov(self) -> Array | None:
        """At each energy or frequency."""
        return self._lyapunov.value if self._lyapunov else None

    @property
    def _axis(self) -> tuple[str, Array]:
        return ("frequency", cast(Array, self.frequencies)) if self.energies is None else ("energy", self.energies)

    def _gap_text(self, gap: Gap, found: FoundGap) -> str:
        accuracy = edge_accuracy(self.tol, self.width) if self._lyapunov else self.width / 5
        low, high = (right_digits(edge, accuracy / 2.01) for edge in (gap.low, gap.high))
        label = "no label" if gap.label is None else f"label ({', '.join(map(str, gap.label))})"
        return f"{low} to {high}, count {_count_text(gap.count, max(found.error, 1e-6 * gap.count))}, {label}"

    def _localisation_rows(self) -> Rows:
        if not (runs := self._localised and self._localised.value):
            return []
        words = ["localised" if is_localised else "not localised" for *_, is_localised in runs]
        if len(runs) == 1:
            return [("states", f"{words[0]} throughout")]
        edges = [
            f"between {below[1]:.4g} and {above[0]:.4g}: {first} below, {second} above"
            for (below, above), (first, second) in zip(itertools.pairwise(runs), itertools.pairwise(words))
        ]
        return [("mobility edges", "\n".join(edges))]

    def _headline(self) -> Rows:
        name, places = self._axis
        top, error = int(np.argmax(places)), self._printed_error
        count = _count_text(self.count[top], error * self.count.max()) if error < 1 else "?"
        lines = list(map(self._gap_text, self.gaps[:_MOST_PRINTED_GAPS], self._gaps.value)) or [
            "none wider than the width"
        ]
        lines += [f"and {len(self.gaps) - _MOST_PRINTED_GAPS} more"] * (len(self.gaps) > _MOST_PRINTED_GAPS)
        rows = [
            (
                name,
                f"{len(places)} from {places.min():.9g} to {places.max():.9g}, smoothed over a width of {self.width:g}",
            ),
            ("count", f"{count} states for each unit of volume, up to {places[top]:.9g}"),
            ("gaps", "\n".join(lines)),
            *self._localisation_rows(),
        ]
        if self.wave_vectors is not None:
            proof = "" if self._spectral_bound is None else f", error <= {rounded_up(self._spectral_bound)} (proved)"
            where = f"{len(self.wave_vectors)} wave vector{'s' * (len(self.wave_vectors) > 1)}"
            rows.append(("bands", f"the spectral function at {where}{proof}"))
        return rows

    @property
    def _work(self) -> str:
        return f"{self.modes} {'nodes' if self.method == 'mesh' else 'modes'}"

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"gaps": [gap._asdict() for gap in self.gaps], "lyapunov": self.lyapunov}

    def _columns(self) -> dict[str, float | None]:
        return {f"dos({place:.12g})": value for place, value in zip(self._axis[1].tolist(), self.dos.tolist())}

    def _record(self) -> Record:
        record = super()._record()
        found = {"gaps": self._gaps.value, "localised": self._localised and self._localised.value}
        record.attributes["spectrum"], record.version = json.dumps(found | {"bound": self._spectral_bound}), _FORMAT
        if self.lyapunov is not None:
            record.arrays["lyapunov"] = self.lyapunov
        return record

    @classmethod
    def _restored(cls, record: Record) -> dict[str, Any]:
        found = json.loads(record.attributes["spectrum"])
        return super()._restored(record) | {
            "_gaps": Deferred.known([FoundGap(*own) for own in found["gaps"]]),
            "_lyapunov": Deferred.known(record.arrays["lyapunov"]) if "lyapunov" in record.arrays else None,
            "_localised": found["localised"] and Deferred.known(found["localised"]),
            "_spectral_bound": found["bound"],
        }

    def _export(self, path: Path, window: Window | None, points: int | None) -> None:
        name, places = self._axis
        columns = {name: places, "dos": self.dos, "count": self.count}
        columns |= {} if self.lyapunov is None else {"lyapunov": self.lyapunov}
        if self.wave_vectors is not None and self.spectral_function is not None:
            if path.suffix.lower() == ".mat":
                columns |= {"wave_vectors": self.wave_vectors, "spectral_function": self.spectral_function}
            else:
                names = (" ".join(map("{:.12g}".format, vector)) for vector in self.wave_vectors)
                columns |= {f"spectral_function({own})": row for own, row in zip(names, self.spectral_function)}
        export_columns(path, columns)

    def _pictures(self) -> dict[str, Picture]:
        titles = {"dos": "density of states", "count": "count of states"}
        titles |= {"lyapunov": "Lyapunov exponent"} if self._lyapunov else {}
        pictures: dict[str, Picture] = {kind: partial(self._draw_curve, kind, title) for kind, title in titles.items()}
        return pictures | ({} if self.wave_vectors is None else {"bands": self._draw_bands}) | super()._pictures()

    def _overview_kinds(self) -> Sequence[str]:
        return [kind for kind in self._pictures() if kind != "convergence"]

    def _draw_curve(self, kind: str, title: str, view: View) -> "Axes":
        name, places = self._axis
        ax = draw_curve(view.axes(), places, getattr(self, kind), (name, title))
        return shade_gaps(ax, [(gap.low, gap.high, gap.label) for gap in self.gaps])

    def _draw_bands(self, view: View) -> "Axes":
        assert self.wave_vectors is not None and self.spectral_function is not None
        name, places = self._axis
        steps = np.linalg.norm(np.diff(self.wave_vectors, axis=0, prepend=self.wave_vectors[:1]), axis=1)
        names = "distance along the wave vectors", name, "spectral function"
        return draw_map(view.axes(), np.cumsum(steps), places, self.spectral_function, names)

    @classmethod
    def _sweep_figure(cls, name: str, table: Mapping[str, Array]) -> "Figure":
        columns = {
            float(found[1]): values for key, values in table.items() if (found := re.fullmatch(r"dos\((.*)\)", key))
        }
        figure, (ax,) = new_figure(1, 1, width=7)
        values = np.where(table["status"] == "ok", list(columns.values()), np.nan).T
        draw_map(ax, table[name], np.array(list(columns)), values, (name, "energy or frequency", "density of states"))
        return figure


def spectrum(
    potential: FunctionLike,
    energies: ArrayLike | None = None,
    *,
    frequencies: ArrayLike | None = None,
    width: float | None = None,
    coefficient: FunctionLike | MatrixLike | None = None,
    density: FunctionLike = 1,
    wave_vectors: ArrayLike | None = None,
    dim: int | None = None,
    tol: float | None = None,
    method: Method | str | None = None,
    max_memory: float | str | None = None,
    progress: ProgressOption = None,
    parameters: Parameters | None = None,
) -> Spectrum:
    """The spectrum of H = (-div(coefficient grad) + potential) / density on all of R^d.

    The keywords `dim`, `max_memory`, `progress` and `parameters` are those of `homogenize`.

    Parameters
    ----------
    potential : number, formula, SymPy expression or Function
        It must be real and bounded; with `frequencies`, also not negative.
    energies : list of numbers
        Where the spectrum is wanted. Many cost little more than a few.
    frequencies : list of numbers
        In place of `energies`: the roots of the eigenvalues, as for sound, and for light in the plane. Densities and
        the width are then in the frequency.
    width : float, optional
        The deviation of the smoothing Gaussian; by default a hundredth of the range. A finer one costs much more.
    coefficient : number, formula, SymPy expression, Function, or a symmetric nested list of these, optional
        By default 0.5 with `energies`, and 1 with `frequencies`. For TE light it is one over the permittivity.
    density : number, formula, SymPy expression or Function, optional
        It must be above a positive constant. For TM light it is the permittivity.
    wave_vectors : m x d array, optional
        Those whose spectral function is wanted.
    tol : float, optional
        The relative error allowed; by default 1e-3, or 5e-2 with jumps beyond a line.
    method : Adaptive, Mesh or its name, optional
        By default Mesh across jumps and on a line with many waves, and else Adaptive.

    Returns
    -------
    Spectrum

    Raises
    ------
    InputError
        If the problem or a setting cannot be used, or the width is too fine for any reasonable time.
    ConvergenceError
        As `homogenize` does.

    Examples
    --------
    >>> free = qp.spectrum(0, [1, 2], width=0.1, dim=2)
    >>> print((2 * np.pi * free.dos).round(3))
    [1. 1.]
    """
    return call(SpectrumJob, locals())


class SpectrumJob(Job):
    """The spectrum. On a smooth line, plane waves give the spectral function, and transfer matrices the gaps."""

    function = spectrum
    inputs = (
        Input("potential", Kind.FUNCTION, "The potential v.", '"cos(x)", or 0 for light and sound'),
        Input("energies", Kind.NUMBERS, "Where the spectrum is wanted;"),
        Input(
            "frequencies", Kind.NUMBERS, "or the roots of the eigenvalues, for sound and light.", replaces="energies"
        ),
        Input("width", Kind.NUMBER, "The deviation of the smoothing; by default a hundredth of the range."),
        Input("coefficient", Kind.MATRIX, "The coefficient a; by default 1/2 with energies and 1 with frequencies."),
        Input("density", Kind.FUNCTION, "The density rho; by default 1."),
        Input("wave_vectors", Kind.PATH, "For the bands: corners and a count, as in 0,0:pi,0:pi,pi:101."),
    )
    methods = (Adaptive, Mesh)
    result_class = Spectrum
    problem: SpectralProblem

    def pose(self) -> SpectralProblem:
        return pose_spectrum(self.given, self.dim)

    @property
    def default_tol(self) -> float:
        return _DEFAULT_TOL_WITH_JUMPS if self.problem.jumps and self.problem.dim > 1 else _DEFAULT_TOL

    def candidates(self, task: Task[SpectralProblem]) -> list[Method]:
        problem = task.problem
        if problem.jumps or problem.dim > 1:
            return [Mesh() if problem.jumps else Adaptive()]
        has_few_waves = all(isinstance(node, Series) and len(node) <= _FEW_TERMS for node in problem.nodes)
        is_small = has_few_waves and np.count_nonzero(problem.extents) == _FEW_AXES
        return [Adaptive(), Mesh()] if is_small and task.tol < _BEST_OF_SHORT_STRETCHES else [Mesh()]

    def solve(self, method: Method, task: Task[SpectralProblem], earlier: Sequence[Tried]) -> Measured:
        def measured(by: Method, **changes: Any) -> Measured:
            return cast(Measured, by._run(replace(task, problem=replace(task.problem, **changes), ledger=ledger)))

        problem, ledger = task.problem, Ledger(task.checkpoint, method._team.rank)
        if problem.dim > 1 or problem.jumps:
            return measured(method)
        if isinstance(method, Adaptive):
            line = measured(Mesh(), wave_vectors=None, wants_density=False)
            return replace(measured(method), gaps=line.gaps, lyapunov=line.lyapunov, localised=line.localised)
        line = measured(method, wave_vectors=None)
        if problem.wave_vectors is None:
            return line
        return line.with_waves_of(measured(Adaptive(method._team.comm), wants_density=False))

    def result(self, outcome: Measured, problem: SpectralProblem) -> dict[str, Any]:
        assert outcome.density is not None
        # A value below zero is within the error of it.
        dos, count = frozen(outcome.density.clip(min=0))
        spectral = outcome.spectral_function
        return {
            "frequencies" if problem.by_frequency else "energies": problem.places,
            "projection": frozen(shortest_projection(problem)),
            "width": problem.width,
            "dos": dos,
            "count": count,
            "wave_vectors": problem.wave_vectors,
            "spectral_function": None if spectral is None else frozen(spectral.clip(min=0)),
            "_gaps": outcome.gaps,
            "_lyapunov": outcome.lyapunov,
            "_localised": outcome.localised,
            "_spectral_bound": outcome.spectral_bound,
        }
