"""Small divisors that lie beyond any likely grid or series, and could magnify a faint mode of a sampled source."""

from dataclasses import dataclass

import numpy as np

from ..functions.decay import axis_decay
from ..functions.expression import extents
from ..functions.points import Lines
from ..functions.relations import near_relations
from ..functions.survey import finite_values
from ..problem import Problem
from ..runtime.arrays import EPS, Array

_MULTIPLES = (1, 2, 3)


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
    source, found = problem.source, problem.source_survey
    if source is None or found is None or problem.sampled_sizes.any():
        return []
    reach = extents(source)
    axes = np.flatnonzero(reach).tolist()
    waves = [problem.torus.waves[axis] for axis in axes]
    near = list(near_relations(waves, 0.3))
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
