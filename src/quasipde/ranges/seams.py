"""Where a formula may jump or have a kink within a box of space, and which of those seams lie along the axes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..expressions.in_space import is_quasiperiodic
from ..expressions.samples import Samples
from ..expressions.tree import JUMPING, Node, Operation, constant_value, extents, leaves
from ..lattice.torus import Torus
from ..runtime.arrays import EPS, Array
from ..runtime.errors import InputError
from .in_box import bisected, can_be_enclosed, directions_of, enclose_in_space, tiles
from .jumps import is_discontinuous

_SWITCHING = {"less", "less_equal", "sign", "floor", "turn", "abs", "sqrt", "pow", "asin", "acos", "min", "max"}
_MOST_BOXES = 1 << 22
_PARTS = 8
# A seam is located to so many roundings of the coordinates.
_ROUNDINGS = 4
# Below this share of the window, so long a run of undecided intervals is one seam that rounding has blurred.
_BLURRED_BELOW = 1e-7
_LONGEST_RUN = 32
# A seam lies along the axes if two of so many lines across it meet it at one coordinate.
_LINES = 32
_SAME_PLACE = 1e-13
# A switch is idle if no box is undecided by the time that there are so many, or after so many bisections.
_BOXES_TO_RULE_OUT = 1 << 12
_BISECTIONS_TO_RULE_OUT = 30


def may_jump(node: Node) -> bool:
    """Whether the formula has a jump anywhere in space."""
    if not is_quasiperiodic(node):
        return isinstance(node, Operation) and (node.name in JUMPING or any(map(may_jump, node.arguments)))
    try:
        return any(leaf.is_piecewise for leaf in leaves(node)) or bool(extents(node).any() and is_discontinuous(node))
    except InputError:  # It has a pole on the torus, which the box may avoid.
        return False


def _is_a_switch(part: Node) -> bool:
    if not isinstance(part, Operation):
        return part.is_piecewise or part.is_kinked or (part.is_opaque and may_jump(part))
    if part.name == "pow" and (exponent := constant_value(part.arguments[1])) is not None:
        return not exponent.real.is_integer()
    return part.name in _SWITCHING


def _switches(nodes: Sequence[Node]) -> list[Node]:
    """Those whose seams reach the values. What lies within a comparison matters only where that switches."""
    seen: dict[Node, None] = {}
    waiting = list(nodes)
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen[part] = None
            if isinstance(part, Operation) and part.name not in _SWITCHING & JUMPING:
                waiting += part.arguments
    return list(filter(_is_a_switch, seen))


def _is_undecided(switch: Node, torus: Torus, centres: Array, radii: Array) -> Array:
    """Whether it may change its branch, or reach the end of its domain, in each box."""
    if not isinstance(switch, Operation):
        return np.ones(len(centres), dtype=bool)
    bounds = enclose_in_space(switch, torus, centres, radii)
    (low, high), arguments = bounds[id(switch)], [bounds[id(argument)] for argument in switch.arguments]
    first = arguments[0]
    match switch.name:
        case "turn":
            undecided = (low == 0) & (high == 1)
        case "abs" | "sqrt" | "pow":
            undecided = (first[0] <= 0) & (first[1] >= 0) & (first[0] < first[1])
        case "asin" | "acos":
            undecided = (first[0] <= -1) | (first[1] >= 1)
        case "min" | "max":
            pairs = itertools.combinations(arguments, 2)
            undecided = sum((a[0] <= b[1]) & (b[0] <= a[1]) for a, b in pairs) * (low < high) > 0
        case _:
            undecided = low < high
    return np.broadcast_to(undecided, len(centres))


def _is_idle(switch: Node, torus: Torus, box: Array) -> bool:
    centres, radii = tiles(box, [1] * len(box))
    for _ in range(_BISECTIONS_TO_RULE_OUT):
        centres = centres[_is_undecided(switch, torus, centres, radii)]
        if not 0 < len(centres) < _BOXES_TO_RULE_OUT:
            break
        centres, radii = bisected(centres, radii, directions_of(switch, torus))
    return not len(centres)


def _crossings(switch: Node, torus: Torus, box: Array, axis: int, anchors: Array) -> Array:
    """The sorted coordinates at which it switches, on the lines through the `anchors` along one axis."""
    lines, middles = np.arange(len(anchors)), np.full(len(anchors), box[axis].mean())
    radius, rounding = np.ptp(box[axis]) / 2, _ROUNDINGS * EPS * np.abs(box[axis]).max()
    on_axis, found = np.arange(len(box)) == axis, []
    while len(middles):
        radius /= _PARTS
        lines, middles = lines.repeat(_PARTS), (middles[:, None] + radius * np.arange(1 - _PARTS, _PARTS, 2)).ravel()
        centres = np.where(on_axis, middles[:, None], anchors[lines])
        undecided = _is_undecided(switch, torus, centres, on_axis * (radius + rounding))
        lines, middles = lines[undecided], middles[undecided]
        is_apart = np.diff(middles, prepend=-np.inf) > 3 * radius + rounding
        starts = np.flatnonzero(is_apart | (np.diff(lines, prepend=-1) != 0))
        lengths = np.diff(starts, append=len(middles))
        is_blurred = (lengths > _LONGEST_RUN) & (radius < _BLURRED_BELOW * np.ptp(box[axis]))
        is_done = is_blurred | (radius < 2 * rounding) | (len(middles) * _PARTS > _MOST_BOXES)
        found.append((middles[starts] + middles[starts + lengths - 1])[is_done] / 2)
        lines, middles = (own[~np.repeat(is_done, lengths)] for own in (lines, middles))
    return np.sort(np.concatenate(found))


def _common_crossings(switch: Node, torus: Torus, box: Array, axes: list[int]) -> tuple[list[tuple[int, Array]], bool]:
    """Those that several lines share, with their axes; and whether there are some, and no others."""
    anchors = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_LINES if len(axes) > 1 else 1, len(box)))
    met = [(axis, _crossings(switch, torus, box, axis, anchors)) for axis in axes]
    if len(axes) == 1:
        return met, True
    common = []
    for axis, places in met:
        repeats = np.diff(places, prepend=-np.inf, append=np.inf) < _SAME_PLACE * np.abs(box[axis]).max()
        common.append((axis, places[repeats[1:] | repeats[:-1]]))
    return common, 0 < sum(len(places) for _, places in met) == sum(len(places) for _, places in common)


def _faces(voxels: Samples, torus: Torus, box: Array) -> list[tuple[int, Array]] | None:
    """The planes between voxels with their axes, unless some are oblique."""
    found = []
    for wave, size in zip(voxels.mixing @ torus.projection.T, voxels.shape):
        if size > 1 and wave.any():
            axis = int(np.abs(wave).argmax())
            step = 2 * np.pi / size / abs(wave[axis])
            if np.count_nonzero(wave) > 1 or np.ptp(box[axis]) > _MOST_BOXES * step:
                return None
            found.append((axis, step * (np.arange(box[axis, 0] // step, box[axis, 1] // step + 1) + 0.5)))
    return found


@dataclass(frozen=True)
class Seams:
    """breaks: on each axis, the sorted coordinates of the seams across it, between the two ends of the box.

    oblique: the switches whose seams may also lie elsewhere.
    chequered: voxels, and the steps that depend on several coordinates, which switch only at the breaks.
    """

    torus: Torus
    breaks: tuple[Array, ...]
    oblique: tuple[Node, ...]
    chequered: tuple[Node, ...]

    @classmethod
    def of(cls, nodes: Sequence[Node], torus: Torus, box: Array) -> "Seams":
        places: list[tuple[int, Array]] = []
        oblique: list[Node] = []
        chequered: list[Node] = []
        for switch in _switches(nodes):
            axes = np.flatnonzero(directions_of(switch, torus)).tolist()
            if not axes or _is_idle(switch, torus, box):
                continue
            if isinstance(switch, Samples) and (faces := _faces(switch, torus, box)) is not None:
                places += faces
                chequered.append(switch)
            elif not can_be_enclosed(switch):
                oblique += [switch] * (len(box) > 1)  # On a line, bisection of the elements finds them.
            else:
                common, is_aligned = _common_crossings(switch, torus, box, axes)
                places += common
                if not is_aligned:
                    oblique.append(switch)
                elif len(axes) > 1 and isinstance(switch, Operation) and switch.name in JUMPING - {"turn"}:
                    chequered.append(switch)
        breaks = []
        for axis, (low, high) in enumerate(box):
            apart = _SAME_PLACE * max(abs(low), abs(high))
            inner = np.sort(np.concatenate([[], *(own for which, own in places if which == axis)]))
            inner = inner[(np.diff(inner, prepend=low) > apart) & (low + apart < inner) & (inner < high - apart)]
            breaks.append(np.concatenate([[low], inner, [high]]))
        return cls(torus, tuple(breaks), tuple(oblique), tuple(chequered))

    def within(self, node: Node) -> list[Node]:
        """The oblique switches that this expression has."""
        return [switch for switch in _switches([node]) if switch in self.oblique]

    def cut(self, edges: Sequence[Array], node: Node | None = None) -> Array:
        """Whether an oblique seam, of this expression or of any, may cross each box between these edges."""
        shape = [len(own) - 1 for own in edges]
        is_cut = np.zeros(shape, dtype=bool)
        if switches := self.oblique if node is None else self.within(node):
            middles = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in edges), indexing="ij")
            halves = np.meshgrid(*(np.diff(own) / 2 for own in edges), indexing="ij")
            centres, radii = (np.stack(parts, axis=-1).reshape(-1, len(edges)) for parts in (middles, halves))
            for switch in switches:
                is_cut |= _is_undecided(switch, self.torus, centres, radii).reshape(shape)
        return is_cut
