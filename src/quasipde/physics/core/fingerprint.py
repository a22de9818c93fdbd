"""Telling one problem from another: for a checkpoint, and among MPI ranks."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.leaf import Leaf
from ...expressions.points import Scattered, random_angles
from ...expressions.tree import Node, Operation, evaluate, extents, leaves, walk
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ...runtime.ranks import Team

# A callable is known only by its values at random points. Checkpoints of format 1 fix the first number.
_PROBES_FOR_A_CHECKPOINT = 256
_PROBES_AMONG_RANKS = 1 << 14
# The machines of a cluster may round a callable's cosines differently.
_SAME_VALUES = 1e-11


class Identity(NamedTuple):
    """What a problem is made of: expressions, and all else as bytes."""

    stated: Sequence[bytes]
    nodes: Sequence[Node]


def _probe(leaf: Leaf, count: int) -> Array:
    return evaluate(leaf, Scattered.from_rows(random_angles(count, len(extents(leaf)))))


def fingerprint(identity: Identity, with_callables: bool = True) -> str:
    """Checkpoints store this hash, so it must stay the same from release to release."""
    digest = hashlib.sha256(b"".join(identity.stated))
    for part in (part for node in identity.nodes for part in walk(node)):
        if isinstance(part, Operation):
            digest.update(f"{part.name}{len(part.arguments)}".encode())
            continue
        for data in part.identity():
            digest.update(data)
        if part.is_opaque and with_callables:
            digest.update(_probe(part, _PROBES_FOR_A_CHECKPOINT).tobytes())
    return digest.hexdigest()


def _close(mine: list[Array], theirs: list[Array]) -> bool:
    return all(
        a.shape == b.shape and np.allclose(a, b, rtol=0, atol=_SAME_VALUES * np.abs(b).max(), equal_nan=True)
        for a, b in zip(mine, theirs)
    )


def require_same_problem(identity: Identity, settings: object, team: Team) -> None:
    """Ranks with different problems would each fill their block of one grid, and agree on a wrong answer."""
    with team.together():
        stated = fingerprint(identity, with_callables=False), settings
        callables = [leaf for node in identity.nodes for leaf in leaves(node) if leaf.is_opaque]
        probes = [_probe(leaf, _PROBES_AMONG_RANKS) for leaf in callables]
    rank = team.first_to_differ(stated) or team.first_to_differ(probes, _close)
    if rank:
        raise InputError(
            f"ranks 0 and {rank} were given different problems or settings, but share one grid; give all ranks the "
            "same, or leave out comm so that each solves its own"
        )
