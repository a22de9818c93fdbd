"""Choosing the cell, and then refining its mesh and adding phases until the error is within the tolerance.

A quasiperiodic medium is replaced by a periodic approximant, which grows until its coarsest meshes agree over phases.
"""

import math
from collections.abc import Sequence
from functools import partial

from ....lattice.approximants import approximants
from ....runtime.arrays import Array
from ....runtime.errors import InputError
from ....runtime.memory import TooLarge, format_bytes, require_memory
from ...outcome import FinalRefusal, Solved
from ...task import LinearTask
from ..grid.cell import Shape
from ..grid.gauge import Gauge
from ..grid.locking import locking_factor
from ..sharp.correctors import lazy_modes, modes_on_torus
from ..sharp.features import Features
from ..sharp.medium import SharpMedium
from .ensemble import CHEAP_MESH, FEWEST_PHASES, FIRST_WAVELENGTHS, REFINEMENT, STANDARD_ERRORS, Ensemble
from .estimates import Extrapolation, MeshLevel, extrapolated, steady_limit
from .scales import TorusMeans
from .solving import ITERATION_SHARE, memory_for

_CELL_SHARE = 0.55  # The share of the tolerance for the cell's bias and for sampling.
_SAMPLING_SHARE = 0.45  # Sampling has this share of what the bias leaves.
_PHASES_OF_A_LARGER_CELL = 48  # This many phases cost about as much as the next cell.
_TINY_MESH = 10_000  # A cell whose coarsest mesh has fewer nodes costs next to nothing.
# Up to this factor, the spread on the coarsest mesh may be the mesh's own noise, and finer meshes decide.
_NOISE_OF_THE_COARSEST = 3
# More phases are solved only if the sampling error is within this factor of its goal.
_MOST_GAIN_FROM_PHASES = 5
# If the sampling error would have to fall by more than this, a finer mesh is the cheaper way to make room for it.
_MOST_GAIN_BEFORE_A_MESH = 2.5
# An estimate that falls faster than at this order has been lucky.
_FASTEST_ORDER = 4
_BEST_EFFORT = 1 << 19  # Beyond this many nodes, a run goes on only if it can hope to reach the tolerance.
_MOST_NODES = 1 << 26
_CURE = "raise tol or max_memory"
# The share of the tolerance for waves that are too long for the cell.
_SCALE_SHARE = 0.25
# A first step below this share of the wavelength is set by a thin phase.
_THIN = 0.02
_TWO_SCALES = (
    "this medium has two scales: one of its waves is far longer than any cell whose mesh fits; homogenize the fine "
    "structure first and put its tensor into the coarse one, or raise max_memory"
)
_UNDECIDED = (
    "no mesh that fits shows whether the material percolates, as where its pieces touch or nearly do; "
    "let them overlap or part, or give the holes a small value"
)


class FittedRefinement:
    """One run on fitted meshes."""

    def __init__(self, task: LinearTask, medium: SharpMedium, features: Features, subdivide: int) -> None:
        self.task, self.medium, self.step = task, medium, features.step / subdivide
        self.ratio = REFINEMENT[medium.rank]
        self.torus = TorusMeans(medium, task.tol)

    def _memory(self, shape: Shape) -> float:
        return memory_for(self.medium, math.prod(map(float, shape)), self.task.tol)

    def _fits(self, shape: Shape) -> bool:
        return math.prod(shape) <= _MOST_NODES and self._memory(shape) <= self.task.max_memory

    def _chosen_cell(self) -> Ensemble:
        medium, allowed = self.medium, _CELL_SHARE * self.task.tol
        cells = approximants(medium.waves, FIRST_WAVELENGTHS[medium.rank] * medium.wavelength)
        ensembles = (Ensemble(self.task, medium, cell, self.step) for cell in cells)
        ensemble = next(ensembles, None)
        for_long_waves = _SCALE_SHARE * self.task.tol
        while ensemble and not medium.is_periodic and self.torus.second_scale(ensemble.cell) > for_long_waves:
            ensemble = next(ensembles, None)
            if ensemble is None or not self._fits(ensemble.shape(2)):
                raise FinalRefusal(_TWO_SCALES)
        if ensemble is None:
            raise InputError("Mesh found no periodic cell near this medium; use Collocation")
        shape = ensemble.shape(0)
        what = f"a mesh of {' x '.join(map(str, shape))} nodes, the coarsest that shows this medium's thinnest phase,"
        try:
            require_memory(self._memory(shape), self.task.max_memory, what, "raise max_memory")
        except TooLarge as refusal:
            if self.step < _THIN * medium.wavelength:
                raise FinalRefusal(*refusal.args) from None
            raise
        ensemble.refine()
        for larger in ensembles:
            phases, noise = _PHASES_OF_A_LARGER_CELL, _NOISE_OF_THE_COARSEST
            if larger.nodes(0) < _TINY_MESH:
                phases, noise = FEWEST_PHASES, 1
            error = _cell_error(ensemble, phases)
            # A small cell has few necks, and each weighs much once the mesh resolves it.
            while error < noise * allowed and self._may_tell_more(ensemble):
                ensemble.refine()
                error = _cell_error(ensemble, phases)
            self.task.log.record(self._outcome(ensemble, ensemble.means()[-1].tensor, None))
            if error <= allowed or not self._may_grow(ensemble, larger, error):
                break
            ensemble = larger
            ensemble.refine()
        return ensemble

    def _may_tell_more(self, ensemble: Ensemble) -> bool:
        level = len(ensemble.samples)
        return self._fits(ensemble.shape(level)) and (level < 2 or (level == 2 and ensemble.nodes(2) <= CHEAP_MESH))

    def _may_grow(self, ensemble: Ensemble, larger: Ensemble, error: float) -> bool:
        """The spread falls at best as one over the cell's volume."""
        is_hopeless = ensemble.nodes(2) * error / self.task.tol > _MOST_NODES and larger.nodes(2) > 4 * _BEST_EFFORT
        return self._fits(larger.shape(2)) and not is_hopeless

    def _limit(self, levels: Sequence[MeshLevel], gauge: Gauge) -> Extrapolation:
        limit, before = (
            extrapolated(
                own, self.ratio, gauge, locking_factor(self.medium.locking_ratio, self.ratio ** (len(own) - 1))
            )
            for own in (levels, levels[:-1] or levels)
        )
        least = min(before.error, 1.0) / self.ratio**_FASTEST_ORDER if math.isfinite(before.error) else 0.0
        limit = limit._replace(error=max(limit.error, least))
        may_be_steady = not self.medium.has_high_contrast and not locking_factor(self.medium.locking_ratio, 1)
        steady = steady_limit(levels, self.ratio, gauge) if may_be_steady else None
        return steady if steady and steady.error < limit.error else limit

    def run(self) -> Solved:
        ensemble, tol = self._chosen_cell(), self.task.tol
        while True:
            levels, gauge = ensemble.means(), ensemble.gauge()
            limit, unseen = self._limit(levels, gauge), ensemble.unseen_error()
            limit = limit._replace(error=limit.error + unseen)
            sampling, lasting = self._sampling_error(ensemble), self._bias(ensemble) + ITERATION_SHARE * tol
            is_undecided = len(levels) >= 3 and ensemble.has_unproved_zeros()
            error = lasting + sampling + limit.error if ensemble.converged and not is_undecided else math.inf
            outcome = self._outcome(ensemble, gauge.cleaned(limit.tensor if error < 1 else levels[-1].tensor), error)
            self.task.log.record(outcome)
            if error <= tol:
                return outcome
            goal = max(_SAMPLING_SHARE * (tol - lasting), tol - lasting - limit.error)
            if goal < sampling < _MOST_GAIN_FROM_PHASES * goal:
                is_mesh_cheaper = limit.error + sampling / _MOST_GAIN_BEFORE_A_MESH > tol - lasting
                if not math.isfinite(error) or (is_mesh_cheaper and self._fits(ensemble.shape(len(levels)))):
                    sampling = goal  # The mesh comes first.
                elif limit.error > max(tol, sampling):
                    sampling = goal
                elif ensemble.add_phases():
                    continue
            outcome.failure = self._obstacle(ensemble, limit, lasting + sampling)
            if is_undecided and (outcome.failure or ensemble.nodes(len(levels)) > _BEST_EFFORT):
                outcome.failure, outcome.is_final = _UNDECIDED, True
            elif outcome.failure and len(levels) >= 3 and unseen > max(tol, limit.error / 2):
                outcome.failure = f"the medium has a layer, neck or gap too thin for any mesh that fits; {_CURE}"
            outcome.is_final |= bool(outcome.failure) and unseen > tol
            if outcome.failure:
                return outcome
            del outcome  # It holds this mesh's correctors.
            ensemble.refine()

    def _bias(self, ensemble: Ensemble) -> float:
        return 0.0 if self.medium.is_periodic else max(ensemble.bias(), self.torus.second_scale(ensemble.cell))

    def _sampling_error(self, ensemble: Ensemble) -> float:
        """The phases may agree with each other, and all miss a rare part of the torus."""
        if self.medium.is_periodic:
            return 0.0
        return max(
            ensemble.sampling_error(), self.torus.discrepancy(ensemble.cell, ensemble.phases[: ensemble.counts[0]])
        )

    def _obstacle(self, ensemble: Ensemble, limit: Extrapolation, cell_error: float) -> str | None:
        """Why not to go on to the next mesh."""
        level = len(ensemble.samples)
        shape, room = ensemble.shape(level), self.task.tol - cell_error
        if not ensemble.converged:
            return f"the iteration does not converge on this medium's mesh; {_CURE}"
        if level >= 3 and room <= 0 and limit.error < cell_error:
            return f"a larger periodic approximant is needed than fits; {_CURE}"
        if not self._fits(shape):
            return f"the next mesh would need {format_bytes(self._memory(shape))} of memory; {_CURE}"
        if level >= 3 and room > 0 and math.prod(shape) > _BEST_EFFORT:
            # Give up early only if even twice the order seen would not get there.
            # The coarsest mesh spoils the first estimate, which may so fall faster still.
            hoped = limit.ratio ** (3 if level == 3 else 2)
            further = math.ceil(min(50, math.log(limit.error / room) / -math.log(hoped)))
            if not self._fits(ensemble.shape(level - 1 + further)):
                return f"the error falls too slowly for any mesh that fits; {_CURE}"
        return None

    def _outcome(self, ensemble: Ensemble, tensor: Array, error: float | None) -> Solved:
        grid, solved = ensemble.finest
        correctors = partial(modes_on_torus, self.medium, grid, solved.correctors, solved.is_material)
        return Solved(
            amplitudes=lazy_modes(self.medium, correctors),
            modes=solved.correctors[0].size,
            error=error,
            tensor=self.medium.in_users_terms(tensor),
            settings={"size": list(grid.shape)},
        )


def _cell_error(ensemble: Ensemble, phases: int) -> float:
    """What it would be with so many phases."""
    return ensemble.bias() + STANDARD_ERRORS * ensemble.spreads()[0] / math.sqrt(phases)
