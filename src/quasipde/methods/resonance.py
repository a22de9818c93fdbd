"""Small divisors that lie beyond any likely grid or series, and could magnify a faint mode of a sampled source."""

from dataclasses import dataclass

import numpy as np

from ..expressions.points import Lines
from ..expressions.tree import Node, extents
from ..lattice.relations import near_relations
from ..lattice.torus import Torus
from ..physics.core.problem import Problem
from ..ranges.decay import axis_decay
from ..ranges.survey import Survey, finite_values
from ..runtime.arrays import EPS, Array

# A near relation is unusual if chance has these odds of it. Its first multiples are small divisors too.
_ODDS, _MULTIPLES = 0.3, (1, 2, 3)


@dataclass(frozen=True)
class Resonance:
    """A mode whose amplitude in the source is at most about `amplitude` of the source's size.

    Its wave number is `gain` times below the source's usual ones, so it weighs that much more in the solution.
    """

    index: Array
    amplitude: float
    gain: float


def resonances(problem: Problem) -> list[Resonance]:
    """A polynomial source has none, since all its modes are known. Ordinary divisors show as a grid is refined."""
    if problem.is_sampled:
        return []
    surveyed = zip(problem.loading.sources, problem.source_surveys)
    return [each for source, found in surveyed if found for each in resonances_of(source, found, problem.torus)]


def resonances_of(source: Node, found: Survey, torus: Torus) -> list[Resonance]:
    reach = extents(source)
    axes = np.flatnonzero(reach).tolist()
    waves = [torus.waves[axis] for axis in axes]
    near = list(near_relations(waves, _ODDS))
    if not near:
        return []

    def fields(lines: Lines) -> list[tuple[Array, float]]:
        return [(finite_values(source, lines, "the source"), found.mean_size or 1.0)]

    decays = [axis_decay(fields, axis, reach, found.landmarks, EPS) for axis in axes]
    usual = max(wave.length * k for wave, k in zip(waves, reach[axes]))
    everything = []
    for relation, length in near:
        for multiple in _MULTIPLES:
            index = np.zeros(len(reach), dtype=np.int64)
            index[axes] = multiple * relation
            amplitude = min(decay.peak(abs(int(k))) for decay, k in zip(decays, index[axes]) if k)
            everything.append(Resonance(index, amplitude, usual / (multiple * length)))
    return everything
