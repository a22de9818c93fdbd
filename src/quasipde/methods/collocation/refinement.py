"""A run of Collocation: from coarse grids to the one that is asked for, or to one that meets the tolerance."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from ...functions.modes import Modes
from ...problem import Problem
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.memory import format_bytes, require_memory
from ...runtime.ranks import Team
from ..job import Job, Outcome
from ..resonance import resonances
from .answer import Answer
from .estimates import Level, for_jumps, for_smooth_data
from .layout import Layout
from .partition import largest_share, partition
from .resolution import Forecast, Sizes, edge, fast_sizes, grown
from .system import System, bytes_per_point, column_count

# Below this many points a grid takes no time, and a first guess from a coarser one saves none.
_SMALL = 30_000
# The most points spent on a best effort, once it is clear that the tolerance is out of reach.
_BEST_EFFORT = 3e6


def memory_needed(problem: Problem, sizes: Sequence[int], ranks: int) -> float:
    """Bytes on the rank that holds the most."""
    stages = partition(tuple(sizes), ranks)
    points = float(min(math.prod(sizes), 10**300)) * (largest_share(stages) if stages else 1)
    return 1.1 * points * bytes_per_point(problem, stages is not None)


def describe_grid(sizes: Sequence[int]) -> str:
    return f"{sizes[0]}^{len(sizes)}" if len(set(sizes)) == 1 < len(sizes) else " x ".join(map(str, sizes))


class Run:
    def __init__(self, job: Job, team: Team, pinned: Array) -> None:
        self.job, self.problem, self.team, self.pinned = job, job.problem, team, pinned
        self.levels: list[Level] = []
        self.units: tuple[Array, float] | None = None
        self.last: tuple[Layout, list[Array]] | None = None
        self.contrast = 1.0
        self.saved = job.checkpoint.restore() if job.checkpoint else None
        if self.saved:
            state = self.saved[0]
            self.levels, self.units = (
                [Level(**level) for level in state["levels"]],
                (np.array(state["root"]), state["scale"]),
            )

    def _memory(self, sizes: Sequence[int]) -> float:
        return memory_needed(self.problem, sizes, self.team.size)

    def _fits(self, sizes: Sequence[int]) -> bool:
        return self._memory(sizes) <= self.job.max_memory

    def _require(self, sizes: Sizes, cure: str) -> None:
        where = " on each rank" if self.team.size > 1 else ""
        require_memory(
            self._memory(sizes), self.job.max_memory, f"a grid of {describe_grid(sizes)} points{where}", cure
        )

    def _first(self, sizes: Sizes) -> Sizes:
        return tuple(self.saved[0]["sizes"]) if self.saved else sizes

    def _solve(self, sizes: Sizes, tol: float) -> None:
        system = System(self.problem, sizes, self.team, self.units)
        layout, checkpoint = system.layout, self.job.checkpoint
        self.units, self.contrast = (system.root, system.scale), system.ceiling / system.floor
        if self.saved:
            spectra = [np.zeros(layout.shape, dtype=complex) for _ in range(column_count(self.problem))]
            layout.fill(spectra, self.saved[1])
            system.start_from(spectra.pop(0) for _ in range(len(spectra)))
            system.gain, self.saved = self.saved[0]["gain"], None
        elif self.last:
            (old, spectra), self.last = self.last, None
            system.start_from(layout.moved_from(old, spectra.pop(0)) for _ in range(len(spectra)))

        def on_iteration() -> None:
            self.job.log.iterate(math.prod(sizes))
            if checkpoint and layout.team.size == self.team.size and checkpoint.due():
                levels = [asdict(level) for level in self.levels]
                state = {"sizes": sizes, "levels": levels, "root": system.root.tolist(), "scale": system.scale}
                checkpoint.save(state | {"gain": system.gain}, layout.boxes(system.spectra()))

        solved = system.solve(tol, on_iteration)
        tensor = None if solved.tensor is None else solved.tensor.tolist()
        self.levels.append(Level(list(sizes), tensor, solved.moved, solved.error))
        self.last = layout, system.finish()

    def _outcome(self, error: float | None) -> Outcome:
        assert self.last and self.units
        (layout, spectra), level, (root, scale) = self.last, self.levels[-1], self.units
        join_parts = self.problem.source is not None and len(spectra) == 2
        unscale = root if self.problem.source is None else scale * np.eye(len(spectra))
        answer = Answer(layout, spectra, self.problem.torus, root, unscale, join_parts)
        outcome = Outcome(
            Modes(self.problem.torus, len(spectra) - join_parts, not join_parts, answer.pieces, layout.team),
            math.prod(level.sizes),
            None if error is None or self.problem.sampled_sizes.any() else error,
            tensor=None if level.tensor is None else np.array(level.tensor),
            reach=None if error is None or self.problem.sampled_sizes.any() else np.array(level.sizes),
            settings={"size": level.sizes},
        )
        self.job.log.record(outcome)
        return outcome

    def fixed(self, sizes: Sizes) -> Outcome:
        """Smooth data on a fine grid are solved first on a coarse one, which leaves few iterations or none."""
        tol = self.job.tol
        self._require(sizes, "use a smaller size, more ranks, or a larger max_memory")
        if math.prod(sizes) > _SMALL and not self.problem.jumps and self._first(()) != sizes:
            with self.team.together():
                wanted = [size + size // 4 for size in Forecast.on_grid(self.problem, sizes).sizes_for(tol / 30)]
            coarse = tuple(map(min, fast_sizes(wanted, np.zeros(len(sizes))), sizes))
            if 2.5 * math.prod(coarse) < math.prod(sizes):
                self._warm_up(coarse, tol / 4)
        self._solve(sizes, 0.9 * tol)
        outcome = self._outcome(None)
        if self.levels[-1].iteration_error > tol:
            reached = f"{self.levels[-1].iteration_error:.1e}"
            return replace(outcome, failure=f"rounding stops the iteration at {reached} for this medium; raise tol")
        return outcome

    def _warm_up(self, sizes: Sizes, tol: float) -> None:
        try:
            self._solve(sizes, tol)
        except InputError:  # The samples' interpolant dips below zero; the fine grid decides about the data.
            return
        self._outcome(None)

    def _out_of_memory(self, outcome: Outcome, wanted: Sequence[int]) -> Outcome:
        needs = f"about {describe_grid(wanted)} points and {format_bytes(self._memory(wanted))}"
        budget = format_bytes(self.job.max_memory)
        return replace(outcome, failure=f"it would take {needs}, and max_memory is {budget}; raise it, or tol")

    def _shrunk(self, sizes: Sequence[int], most_points: float) -> Sizes:
        """The largest grid of about these proportions that fits, down to 3 points an axis."""
        factor = 1.0
        while True:
            scaled = [max(min(size, 3), int(size * factor)) for size in sizes]
            smaller = fast_sizes(scaled, self.pinned)
            if (math.prod(smaller) <= most_points and self._fits(smaller)) or max(scaled) <= 3:
                return smaller
            factor *= 0.95

    def for_smooth_data(self) -> Outcome:
        tol, pinned = self.job.tol, self.pinned
        with self.team.together():
            forecast = Forecast.off_grid(self.problem, tol)
        power = 1 if self.problem.source is None else 2
        needed = forecast.sizes_for(tol / 3)
        enough = fast_sizes(needed, pinned)
        within_reach = self._fits([size + 2 * (size > 1) for size in enough])
        most_points = math.inf if within_reach else _BEST_EFFORT
        if not within_reach:
            enough = self._shrunk(enough, most_points)
            sizes = self._shrunk([max(min(size, 3), size * 3 // 5) for size in enough], most_points)
        elif math.prod(enough) > _SMALL and 3 * math.prod(rough := forecast.sizes_for(tol**0.4)) < math.prod(enough):
            sizes = fast_sizes(rough, pinned)
        else:
            sizes = enough
        # With room for only one grid there would be no estimate at all.
        if not self._fits(sizes) or (not within_reach and sizes == enough):
            self._require(fast_sizes(needed, pinned), "use a larger tol or max_memory, more ranks, or Adaptive")
        sizes, errors = self._first(sizes), list[float]()
        while True:
            expected = forecast.error(sizes)
            self._solve(sizes, max(tol / 20, min(1e-3, expected / 100)))
            error = for_smooth_data(self.levels, expected)
            outcome = self._outcome(error)
            if error <= tol:
                return outcome
            stuck = self.levels[-1].iteration_error
            if len(self.levels) > 1 and stuck > max(tol / 4, expected) and error < 10 * stuck:
                return replace(outcome, failure="rounding allows no smaller error for this problem; raise tol")
            assert self.last
            shells = self.last[0].shells(self.last[1])
            scale = float(shells[0].sum()) if power == 2 else 1.0
            errors.append(error)
            resolved = expected < error / 100 and max(edge(s)[0] for s in shells) < 1e-4 * error**power * scale
            if resolved and len(errors) > 3 and error > errors[-3] / 2:
                return replace(outcome, failure="finer grids change the answer only by rounding; raise tol")
            if not within_reach and len(self.levels) > 1:
                return self._out_of_memory(outcome, needed)
            # The error belongs to the grid before, so this one may do already: then a small step confirms it.
            reduction = min(0.03, max(1e-4, 300 * (tol / error) ** power)) if error < math.inf else 0.03
            wanted = grown(sizes, shells, reduction, 1e-5 * tol**power * scale)
            for axis, size in enumerate(sizes):
                foreseen = forecast.size_for(axis, max(forecast.on_axis(axis, size) / 10, 1e-3 * tol))
                wanted[axis] = max(wanted[axis], foreseen, enough[axis])
            larger = tuple(map(max, self._shrunk(wanted, most_points), sizes)) if within_reach else enough
            # A much smaller step than the one wanted would change little, and so make the error look small.
            steps = zip(sizes, larger, wanted, pinned)
            if larger == sizes or (
                within_reach and any(new < min(goal, 1.4 * old) for old, new, goal, own in steps if not own)
            ):
                return self._out_of_memory(outcome, wanted)
            del outcome
            sizes = larger

    def for_jumps(self) -> Outcome:
        tol, reach, pinned = self.job.tol, self.problem.extents, self.pinned
        axes = max(1, int(np.count_nonzero(reach)))
        ratio, first = min(2.0, max(1.3, 4 ** (1 / axes))), max(5.0, min(129, 3000 ** (1 / axes)))
        base: list[float] = [max(first, min(first, 8) * k) if k else 1 for k in reach.tolist()]
        while not self._fits([int(size * ratio**2) | 1 for size in base]) and min(b for b in base if b > 1) > 5 * ratio:
            base = [size / ratio if size > 1 else 1 for size in base]
        with self.team.together():
            for hidden in resonances(self.problem):
                if hidden.amplitude * hidden.gain > tol:
                    base = [max(size, 2 * abs(k) + 1) for size, k in zip(base, hidden.index.tolist())]
        sizes = self._first(fast_sizes([int(size) for size in base], pinned))
        self._require(sizes, "use a larger max_memory, or more ranks")
        while True:
            self._solve(sizes, tol / 100 if self.problem.source is None else tol / 10)
            error, order = for_jumps(self.levels, self.contrast, self.problem.dim)
            outcome = self._outcome(error)
            if error <= tol:
                return outcome
            larger = fast_sizes([max(size + 2, round(size * ratio)) if size > 1 else 1 for size in sizes], pinned)
            # Give up early only if even twice the order seen would not get there.
            factor = min(1e6, (error / tol) ** min(10, 1 / order)) if error < math.inf else ratio
            hopeful = [int(size * factor**0.5) if size > 1 else 1 for size in sizes]
            if not self._fits(larger) or (math.prod(larger) > _BEST_EFFORT and not self._fits(hopeful)):
                wanted = [max(new, int(size * factor)) if size > 1 else 1 for size, new in zip(sizes, larger)]
                return self._out_of_memory(outcome, wanted)
            del outcome
            sizes = larger
