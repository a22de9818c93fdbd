"""Telling one problem from another: for a checkpoint, and among MPI ranks."""

import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .functions.expression import Node, Operation, evaluate, walk
from .functions.leaves import Parent, Samples
from .functions.points import Scattered, random_angles
from .problem import Problem
from .runtime.arrays import Array
from .runtime.errors import InputError
from .runtime.ranks import Team

# A callable is known only by its values at random points. Checkpoints of format 1 fix the first number.
_PROBES_FOR_A_CHECKPOINT = 256
_PROBES_AMONG_RANKS = 1 << 14
# The machines of a cluster may round a callable's cosines differently.
_SAME_VALUES = 1e-11


def _parts(problem: Problem) -> Iterator[Node]:
    return (part for node in problem.nodes for part in walk(node))


def _probe(leaf: Parent, problem: Problem, count: int) -> Array:
    return evaluate(leaf, Scattered.from_rows(random_angles(count, problem.torus.axes)))


def fingerprint(problem: Problem, with_callables: bool = True) -> str:
    """Checkpoints store this hash, so it must stay the same from release to release."""
    digest = hashlib.sha256(repr((list(problem.entries), problem.source is None)).encode())
    digest.update(problem.torus.projection.tobytes())
    for part in _parts(problem):
        if isinstance(part, Operation):
            digest.update(f"{part.name}{len(part.arguments)}".encode())
        elif isinstance(part, Parent):
            if with_callables:
                digest.update(_probe(part, problem, _PROBES_FOR_A_CHECKPOINT).tobytes())
        elif isinstance(part, Samples):
            digest.update(repr((part.array.shape, part.mixing.tolist())).encode())
            digest.update(part.array.ravel(order="K").data)
        else:
            digest.update(part.indices.tobytes() + part.amplitudes.tobytes())
    return digest.hexdigest()


def _close(mine: list[Array], theirs: list[Array]) -> bool:
    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=0, atol=_SAME_VALUES * np.abs(b).max(), equal_nan=True)
        for a, b in zip(mine, theirs)
    )


def require_same_problem(problem: Problem, settings: Any, team: Team) -> None:
    """Ranks with different problems would each fill their block of one grid, and agree on a wrong answer."""
    if team.size == 1:
        return
    with team.together():
        stated = fingerprint(problem, with_callables=False), settings
        probes = [_probe(part, problem, _PROBES_AMONG_RANKS) for part in _parts(problem) if isinstance(part, Parent)]
    rank = team.first_to_differ(stated) or team.first_to_differ(probes, _close)
    if rank:
        raise InputError(
            f"ranks 0 and {rank} were given different problems or settings, but share one grid; give all ranks the "
            "same, or leave out comm so that each solves its own"
        )
