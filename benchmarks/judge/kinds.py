"""The kinds of drawn media, each with the oracle that suits it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import add, mul

import numpy as np

from . import layers, multipoles
from .enclosures import Enclosure
from .grammar import GREATEST_EXPONENT, MOST_PHASES, THINNEST, Grammar, draw_values, log_uniform, nest, pick, uniform
from .media import Call, Case, Medium, linear_form, spelled
from .networks import voxel_bounds
from .trees import Tree, apply, axis, saw, wave, where

Generator = np.random.Generator

# Decades between the least and the greatest value, and tolerances; each is picked with equal chances.
_ANY_CONTRAST = (0.5, 1, 2, 3, 6, 12)
_MILD_CONTRAST = (0.5, 1, 1.5, 3)
_LINE_TOLS = (1e-2, 1e-3, 1e-4, 1e-6)
_PLANE_TOLS = (1e-2, 1e-2, 1e-2, 1e-3)
_DISC_TOLS = (1e-2, 1e-2, 1e-3, 1e-4)
_COARSE_TOLS = (1e-2, 3e-2)
# Cosines and sines that are exact as decimals.
_TURNS = ((1, 0), (1, 0), (1, 0), (0.6, 0.8), (0.96, -0.28))
# What rounding and truncation leave of a closed form or a series of multipoles.
_CLOSED_FORM_SLACK = 1e-9
_LARGEST_DISC = 0.49
_LARGEST_SPHERE = 0.4


def _rotation(rng: Generator, dim: int) -> np.ndarray:
    cosine, sine = pick(rng, _TURNS)
    rotation = np.eye(dim)
    rotation[:2, :2] = [[cosine, sine], [-sine, cosine]]
    return rotation[:, rng.permutation(dim)]


def _frame(rows: np.ndarray) -> list[str]:
    return [linear_form(row) for row in rows]


def _normal(rng: Generator, dim: int) -> list[float]:
    if dim == 1:
        return [1.0]
    others = [pick(rng, [0.0, 1.0, 2.0, uniform(rng, -2, 2)]) for _ in range(dim - 1)]
    return list(rng.permutation([1.0, *others]))


def _layers(rng: Generator, normal: list[float], axes: int, holes: float = 0.1) -> tuple[Tree, list[str]]:
    """Periodic on one axis, or quasiperiodic on two, of which the second may be far longer than the first."""
    grammar = Grammar(rng, range(axes), pick(rng, _ANY_CONTRAST), rectilinear=rng.random() < 0.5, holes=holes)
    ratio = pick(rng, ["sqrt(2)", "(1 + sqrt(5))/2", "pi/4", "sqrt(3)/100"])
    return grammar.medium(), [linear_form(normal), f"({ratio}*{linear_form(normal)})"]


def laminate(rng: Generator, dims: tuple[int, ...], axes: int = 1) -> Case:
    normal = _normal(rng, pick(rng, dims))
    tree, frame = _layers(rng, normal, axes)
    tol = pick(rng, _LINE_TOLS if axes == 1 else _PLANE_TOLS)
    return Case(
        *spelled(rng, tree, frame),
        len(normal),
        tol,
        lambda: layers.conducting_laminate(layers.means(tree, axes), normal),
    )


def elastic_laminate(rng: Generator) -> Case:
    normal, axes, poisson = _normal(rng, pick(rng, [2, 3])), pick(rng, [1, 1, 2]), uniform(rng, -0.3, 0.45)
    tree, frame = _layers(rng, normal, axes, holes=0)
    return Case(
        *spelled(rng, tree, frame, lambda formula, _: Call("Elastic", {"young": formula, "poisson": poisson})),
        len(normal),
        pick(rng, _PLANE_TOLS),
        lambda: layers.elastic_laminate(layers.means(tree, axes), poisson, normal),
    )


def plane(rng: Generator, rectilinear: bool) -> Case:
    """Anything periodic, in a rectangular cell that may be turned."""
    tree = Grammar(rng, [0, 1], pick(rng, _ANY_CONTRAST), rectilinear=rectilinear).medium()
    rotation, periods = _rotation(rng, 2), np.array([1, pick(rng, [1, 1, 2, 0.8])])
    return Case(
        *spelled(rng, tree, _frame(rotation / periods[:, None])),
        2,
        pick(rng, _PLANE_TOLS),
        lambda: voxel_bounds(tree, periods).turned(rotation),
    )


def product(rng: Generator, dim: int) -> Case:
    """A product of a line's medium for each axis: rectangles or boxes that meet at corners."""
    decades = pick(rng, _ANY_CONTRAST if dim == 2 else _MILD_CONTRAST) / dim
    factors = [
        Grammar(rng, [along], decades, reach=GREATEST_EXPONENT / dim, holes=0.05).medium(phases)
        for along, phases in enumerate([4, 2] if dim == 2 else [2, 2, 2])
    ]
    rotation = _rotation(rng, dim)
    return Case(
        *spelled(rng, reduce(mul, factors), _frame(rotation)),
        dim,
        pick(rng, _PLANE_TOLS if dim == 2 else _COARSE_TOLS),
        lambda: layers.product([layers.means(_on_first_axis(own)) for own in factors]).turned(rotation),
    )


def _on_first_axis(tree: Tree) -> Tree:
    return axis(0) if tree.name == "axis" else Tree(tree.name, tuple(map(_on_first_axis, tree.arguments)), tree.value)


def _shells(rng: Generator, axes: int, largest: float) -> tuple[Tree, list[float], list[float]]:
    """Concentric layers, thick and thin: their formula, their radii, and their values with the matrix's last."""
    radii = [pick(rng, [largest, *(uniform(rng, 0.1, largest) for _ in range(4))])]
    for _ in range(rng.integers(MOST_PHASES - 1)):
        inner = round(radii[0] - pick(rng, [log_uniform(rng, THINNEST, 0.02), uniform(rng, 0.02, 0.2)]), 5)
        if inner >= THINNEST:
            radii.insert(0, inner)
    values = draw_values(rng, len(radii) + 1, pick(rng, _ANY_CONTRAST))
    if rng.random() < 0.3:
        values[rng.integers(len(radii) + (rng.random() < 0.2))] = 0.0
    offsets = [saw(axis(along) + uniform(rng, 0, 1)) - 0.5 for along in range(axes)]
    squared = reduce(add, [apply("square", own) for own in offsets])
    tests = [pick(rng, [squared < radius**2, apply("sqrt", squared) < radius]) for radius in radii]
    return nest(rng, tests, values), radii, values


def discs(rng: Generator, dim: int) -> Case:
    """In space they are rods, which conduct along their length as their mean."""
    (tree, radii, values), rotation = _shells(rng, 2, _LARGEST_DISC), _rotation(rng, dim)

    def oracle() -> Enclosure:
        across, along = multipoles.layered_discs(radii, values), np.diff([0, *np.pi * np.square(radii), 1]) @ values
        return Enclosure.around(np.diag([across, across, along][:dim]), _CLOSED_FORM_SLACK).turned(rotation)

    return Case(*spelled(rng, tree, _frame(rotation)), dim, pick(rng, _DISC_TOLS if dim == 2 else _PLANE_TOLS), oracle)


def spheres(rng: Generator) -> Case:
    tree, radii, values = _shells(rng, 3, _LARGEST_SPHERE)
    value, allowance = multipoles.layered_spheres(radii, values)
    truth = Enclosure.around(value * np.eye(3), allowance + _CLOSED_FORM_SLACK)
    return Case(*spelled(rng, tree, _frame(np.eye(3))), 3, pick(rng, _COARSE_TOLS), lambda: truth)


def board(rng: Generator) -> Case:
    """Four squares, by the formula of Mortola and Steffe (1985)."""
    a, b, c, d = draw_values(rng, 4, pick(rng, _MILD_CONTRAST))
    first, second = (pick(rng, [wave(axis(own), "sin") > 0, saw(axis(own)) < 0.5]) for own in range(2))
    tree, rotation = where(second, where(first, a, b), where(first, d, c)), _rotation(rng, 2)
    common = (a * b * c + b * c * d + c * d * a + d * a * b) / (a + b + c + d)
    ratio = (a + d) * (b + c) / ((a + b) * (c + d))
    truth = Enclosure.around(np.diag(np.sqrt([common * ratio, common / ratio])), _CLOSED_FORM_SLACK).turned(rotation)
    return Case(*spelled(rng, tree, _frame(rotation)), 2, pick(rng, _PLANE_TOLS), lambda: truth)


def self_dual(rng: Generator, is_periodic: bool) -> Case:
    """A quarter turn keeps the medium and a shift turns a into m^2 / a, so the tensor is m (Keller, 1964)."""
    if is_periodic:
        frame, turns = _frame(np.eye(2)), [axis(0), axis(1), axis(0) + 2 * axis(1), axis(1) - 2 * axis(0)]
    else:
        angle, ratio = uniform(rng, 0.2, 1.3), pick(rng, [1, 1, uniform(rng, 0.5, 1), 0.01])
        cosine, sine = f"{ratio}*cos({angle})", f"{ratio}*sin({angle})"
        frame = ["{x}", "{y}", f"({cosine}*{{x}} + {sine}*{{y}})", f"({cosine}*{{y}} - {sine}*{{x}})"]
        turns = [axis(own) for own in range(4)]
    # Each profile is even, and changes its sign after half a turn.
    profiles = [
        wave,
        wave,
        lambda own: 4 * apply("abs", saw(own) - 0.5) - 1,
        lambda own: apply("max", apply("min", 1.5 * wave(own), 1), -1),
    ]
    first, second, weight = pick(rng, profiles), pick(rng, profiles[:3]), uniform(rng, 0.2, 0.9)
    level = first(turns[0]) + first(turns[1]) + weight * (second(turns[2]) + second(turns[3]))
    heights = np.cumsum([log_uniform(rng, 30 * THINNEST, 1) for _ in range(rng.integers(MOST_PHASES // 2))])
    decades, middle = pick(rng, _MILD_CONTRAST), log_uniform(rng, 1e-4, 1e4)
    ratios = [log_uniform(rng, 1.1, 10 ** (decades / 2)) ** pick(rng, [-1, 1]) for _ in range(len(heights) + 1)]
    values = [middle / own for own in reversed(ratios)] + [middle * own for own in ratios]
    tree = nest(rng, [level < own for own in (*-heights[::-1], 0, *heights)], values)
    if rng.random() < 0.3:
        tree *= apply("exp", uniform(rng, 0.1, 0.5) * level)
    truth = Enclosure.around(middle * np.eye(2), _CLOSED_FORM_SLACK)
    return Case(*spelled(rng, tree, frame), 2, pick(rng, _PLANE_TOLS if is_periodic else _COARSE_TOLS), lambda: truth)


def elastic_plane(rng: Generator) -> Case:
    """Any periodic bulk modulus, with one shear modulus throughout."""
    grammar = Grammar(rng, [0, 1], pick(rng, _MILD_CONTRAST), rectilinear=rng.random() < 0.4, holes=0)
    tree = grammar.medium()
    shear = float(f"{0.3 * min(grammar.values):.3g}")

    def law(formula: str, factor: float) -> Call:
        return Call("Elastic", {"bulk": formula, "shear": factor * shear})

    return Case(
        *spelled(rng, tree, _frame(np.eye(2)), law),
        2,
        pick(rng, _COARSE_TOLS),
        lambda: layers.hill(layers.means(tree + 4 * shear / 3, 2).harmonic, shear, 2),
    )


def elastic_tiling(rng: Generator) -> Case:
    """One shear modulus again, with the known share of the larger tiles, or of struts along the edges."""
    name, larger, sines = pick(
        rng,
        [
            ("penrose", (5 + 5**0.5) / 10, np.sin([0.4 * np.pi, 0.2 * np.pi])),
            ("ammann-beenker", 0.5, np.sin([0.5 * np.pi, 0.25 * np.pi])),
        ],
    )
    bulk, width, has_struts = log_uniform(rng, 1 / 30, 30), log_uniform(rng, 0.01, 0.5), rng.random() < 0.5
    share = 1 - np.dot([larger, 1 - larger], (1 - width / sines) ** 2) if has_struts else larger

    def medium(factor: float) -> Medium:
        struts = {"tiles": factor, "edges": factor * bulk, "width": width}
        tiling = Call("media.tiling", {"name": name, **(struts if has_struts else {"tiles": [factor * bulk, factor]})})
        return Medium(Call("Elastic", {"bulk": tiling, "shear": factor}), factor)

    longitudinal = 1 / (share / (bulk + 4 / 3) + (1 - share) / (1 + 4 / 3))
    truth = layers.hill([longitudinal] * 2, 1, 2).widened(_CLOSED_FORM_SLACK)
    return Case(medium(1.0), {"scaled": medium(1e6)}, 2, pick(rng, _COARSE_TOLS), lambda: truth)


# Each kind, with the number of times that it comes in a round of consecutive seeds.
Kinds = dict[str, tuple[Callable[[Generator], Case], int]]
PERIODIC_CONDUCTORS: Kinds = {
    "line": (partial(laminate, dims=(1,)), 6),
    "laminate": (partial(laminate, dims=(2,)), 5),
    "layered discs": (partial(discs, dim=2), 7),
    "product": (partial(product, dim=2), 4),
    "rectangles": (partial(plane, rectilinear=True), 5),
    "any plane": (partial(plane, rectilinear=False), 7),
    "self-dual plane": (partial(self_dual, is_periodic=True), 2),
    "four squares": (board, 1),
}
OTHER_MEDIA: Kinds = {
    "quasiperiodic laminate": (partial(laminate, dims=(1, 2), axes=2), 3),
    "quasiperiodic plane": (partial(self_dual, is_periodic=False), 2),
    "laminate in space": (partial(laminate, dims=(3,)), 1),
    "rods": (partial(discs, dim=3), 1),
    "spheres": (spheres, 1),
    "boxes": (partial(product, dim=3), 1),
    "elastic laminate": (elastic_laminate, 2),
    "elastic plane": (elastic_plane, 1),
    "elastic tiling": (elastic_tiling, 1),
}
KINDS = PERIODIC_CONDUCTORS | OTHER_MEDIA
# The kinds take turns, so that a short run of seeds meets many of them.
_ROUND = [
    kind
    for _, kind in sorted(((turn + 0.5) / count, kind) for kind, (_, count) in KINDS.items() for turn in range(count))
]


def drawn(seed: int, kind: str | None = None) -> Case:
    """The medium of a seed, which also chooses the kind unless that is given."""
    kind = kind or _ROUND[seed % len(_ROUND)]
    return replace(KINDS[kind][0](np.random.default_rng(seed)), kind=kind)
