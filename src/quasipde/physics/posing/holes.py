"""Holes in a medium that a formula gives: regions in which the material's functions are exactly zero."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...expressions.points import random_angles
from ...expressions.tree import (
    JUMPING,
    Node,
    constant_like,
    constant_value,
    extents,
    operate,
    operations,
    sampled_sizes,
)
from ...ranges.survey import at_rows
from ...runtime.arrays import Array
from ...runtime.errors import InputError
from ..core.equation import Material

_POINTS = 1 << 14


class FilledHoles(NamedTuple):
    """The functions with the values of some point of the material in the holes; and 1 in the holes, else 0."""

    nodes: list[Node]
    hole: Node


def with_holes_filled(material: Material, nodes: Sequence[Node], suspect: Array | None) -> FilledHoles | None:
    """None if there are no holes. `suspect` is a torus point at which the coefficient was found not to be positive."""
    if not any(operations(node) & JUMPING for node in nodes) or any(sampled_sizes(node).any() for node in nodes):
        return None
    rows = random_angles(_POINTS, len(extents(nodes[0])))
    if suspect is not None:  # A hole has room round its points, and a smooth zero has none.
        rows = np.concatenate([rows, suspect + 1e-5 * np.cos(rows[:16])])
    values = np.array([at_rows(node, rows, "the coefficient") for node in nodes])
    is_void = material.is_void(values)
    if is_void.all():
        raise InputError("the coefficient is zero nearly everywhere, so there is no material; make a phase positive")
    if not is_void.any():
        return None
    # A function counts if the material is not void where that one alone is not zero.
    counted = {id(node): node for node, spare in zip(nodes, material.is_void(np.eye(len(nodes)))) if not spare}
    size = operate("add", [operate("abs", [node]) for node in counted.values()])
    hole = operate("less_equal", [size, constant_like(size, 0)])
    filled = {
        id(node): node
        if constant_value(node) is not None
        else operate("where", [hole, constant_like(node, value), node])
        for node, value in zip(nodes, values[:, is_void.argmin()])
    }
    return FilledHoles([filled[id(node)] for node in nodes], hole)
