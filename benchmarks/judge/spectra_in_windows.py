"""Random problems of eigenstates, with energies that share no code with quasipde.

A line, or the radius of a round medium, is solved by finite volumes fitted to its seams, with Richardson's
extrapolation. Sums of lines give the plane and space, also turned by an angle. Sine series give smooth quasicrystals.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import baseline_states
import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

_NAMES = {name: getattr(np, name) for name in ("cos", "sin", "exp", "sqrt", "tanh", "abs", "where")}
_HALVINGS = 4


class Drawn(NamedTuple):
    """The arguments of `eigenstates`, and enough of the lowest true energies, which are good to `within`."""

    arguments: dict[str, Any]
    energies: np.ndarray
    within: float

    def distance(self, found: np.ndarray) -> float:
        """From the energies that were asked for. Either of two that are as near to `near` will do."""
        near, count = self.arguments.get("near"), len(found)
        if near is None:
            return float(np.abs(found - self.energies[:count]).max())
        runs = np.lib.stride_tricks.sliding_window_view(self.energies, count)
        reaches = np.abs(runs - near).max(axis=1)
        return float((np.abs(runs - found).max(axis=1) + (reaches - reaches.min()) / 2).min())


class Line(NamedTuple):
    """Formulas in T, the functions whose zeros are their seams, and the places and widths of narrow features."""

    potential: str
    coefficient: str = "1"
    density: str = "1"
    seams: Sequence[str] = ()
    narrow: Sequence[tuple[float, float]] = ()


def _function(text: str) -> Callable[[np.ndarray], np.ndarray]:
    """Only the texts that are drawn here are run."""
    return lambda t: eval(text, _NAMES | {"T": t}) + 0 * t


def levels(line: Line, low: float, high: float, count: int, order: int | None = None) -> tuple[np.ndarray, float]:
    """The lowest energies, and their uncertainty. With an angular `order`, T is the radius in the plane."""
    breaks, probes = [low, high], np.linspace(low, high, 40_001)
    for seam in map(_function, line.seams):
        breaks += [brentq(seam, *probes[i : i + 2], xtol=1e-15) for i in np.flatnonzero(np.diff(seam(probes) > 0))]
    for place, width in line.narrow:
        breaks += list(place + width * np.outer([-1, 1], 2.0 ** np.arange(14)).ravel())
    breaks = np.unique(np.clip(breaks, low, high))
    step, table = min(0.08, (high - low) / (8 * count)), []
    for halving in range(_HALVINGS):
        cells = [int(max(6, np.ceil((b - a) / step))) << halving for a, b in itertools.pairwise(breaks)]
        faces = np.concatenate([[low], *(np.linspace(a, b, n + 1)[1:] for a, b, n in zip(breaks, breaks[1:], cells))])
        table.append(_by_volumes(line, faces, count, order))
    for power in range(1, _HALVINGS):
        before, table = (
            table[-1],
            [fine + (fine - coarse) / (4**power - 1) for coarse, fine in itertools.pairwise(table)],
        )
    return table[0], float(4 * np.abs(table[0] - before).max() + 1e-12 * np.abs(before).max())


def _by_volumes(line: Line, faces: np.ndarray, count: int, order: int | None) -> np.ndarray:
    t, widths = (faces[1:] + faces[:-1]) / 2, np.diff(faces)
    potential, coefficient, density = (_function(text)(t) for text in line[:3])
    halves = np.pad(widths / 2 / coefficient, 1)
    links, volumes = 1 / (halves[1:] + halves[:-1]), widths
    if order is not None:
        links, volumes, potential = links * faces, widths * t, potential + coefficient * order**2 / t**2
    roots = np.sqrt(volumes * density)
    diagonal = (links[1:] + links[:-1] + volumes * potential) / roots**2
    beside = -links[1:-1] / (roots[1:] * roots[:-1])
    states = eigh_tridiagonal(diagonal, beside, select="i", select_range=(0, count - 1), tol=1e-300)[1].T / roots
    # Rayleigh's quotient, as a sum of squares, is free of the rounding of the large entries.
    return np.sort(np.diff(states, prepend=0, append=0) ** 2 @ links + states**2 @ (volumes * potential))


def _waves(rng: np.random.Generator) -> str:
    second = rng.choice(["sqrt(2)", "sqrt(3)", "(sqrt(5) - 1)/2", "2", "sqrt(7)"])
    return f"(cos(T + {rng.uniform(0, 6):.2f}) + {rng.uniform(0.2, 1):.2f}*cos({second}*T + {rng.uniform(0, 6):.2f}))"


def _line(rng: np.random.Generator, low: float, high: float, features: Sequence[str]) -> Line:
    terms, seams, narrow = [f"{10 ** rng.uniform(-1, 0.8):.2f}*{_waves(rng)}"], [], []
    coefficient, density = f"{rng.uniform(0.3, 1.5):.2f}", "1"
    for feature in features:
        size, waves = 10 ** rng.uniform(-0.5, 0.8), _waves(rng)
        place = round(rng.uniform(0.8 * low + 0.2 * high, 0.2 * low + 0.8 * high), 3)
        offset = f"(T - {place})"
        if feature == "trap":
            terms.append(f"{size / (high - low):.4f}*{offset}**2")
        elif feature == "kink":
            seams.append(str(rng.choice([offset, waves])))
            terms.append(f"{size / 2:.2f}*abs({seams[-1]})")
        elif feature == "well":
            narrow.append((place, width := round(10 ** rng.uniform(-3.5, -1), 5)))
            shape = rng.choice([f"exp(-({offset}/{width})**2)", f"(1 - tanh({offset}/{width})**2)"])
            terms.append(f"{rng.choice([-1, -1, 1]) * size / width:.1f}*{shape}")
        elif feature == "step":
            seams.append(f"{waves} - {rng.uniform(-0.5, 0.9):.2f}")
            terms.append(f"where({seams[-1]} > 0, {size**2:.2f}, 0)")
        elif feature == "layers":
            seams.append(f"{waves} - {rng.uniform(-0.5, 0.5):.2f}")
            coefficient = f"where({seams[-1]} > 0, {1 + 2 * size:.2f}, 0.6)"
        elif feature == "coefficient":
            coefficient = f"exp({rng.uniform(0.2, 0.8):.2f}*{waves})"
        elif feature == "density":
            density = f"({rng.uniform(2.1, 4):.2f} + {waves} + ({offset}/{high - low:.1f})**2)"
    return Line(" + ".join(terms), coefficient, density, seams, narrow)


def _asked(rng: np.random.Generator, energies: np.ndarray, most: int, may_be_near: bool = True) -> dict[str, Any]:
    count = int(rng.integers(1, most + 1))
    if not may_be_near or rng.uniform() < 0.6:
        return {"count": count}
    # The states that are known must reach further above it than the wanted ones can.
    return {"count": count, "near": float(rng.uniform(energies[0], energies[-count - 1]))}


def on_a_line(rng: np.random.Generator) -> Drawn:
    low = round(rng.uniform(-100, 20), 1)
    high = low + round(10 ** rng.uniform(0.8, 2.5), 1)
    kinds = ["trap", "kink", "well", "step", "layers", "coefficient", "density"]
    line = _line(rng, low, high, rng.choice(kinds, rng.integers(1, 4), replace=False))
    energies, within = levels(line, low, high, 30)
    formulas = {name: text.replace("T", "x") for name, text in zip(Line._fields, line[:3])}
    return Drawn(
        formulas | {"window": (low, high), "tol": 10.0 ** -rng.integers(3, 9)} | _asked(rng, energies, 12),
        energies,
        within,
    )


def _summed(found: Sequence[tuple[np.ndarray, float]]) -> tuple[np.ndarray, float]:
    """Those sums that are below any that a further level could make."""
    sums = np.sort([sum(parts) for parts in itertools.product(*(own for own, _ in found))])
    return sums[sums <= sums[0] + min(np.ptp(own) for own, _ in found)], sum(within for _, within in found)


def separable(rng: np.random.Generator, dim: int = 2) -> Drawn:
    sides = rng.uniform(5, 30 if dim == 2 else 9, dim).round(1)
    kinds = ["trap", "kink", "step", "coefficient", "none", "none", *(["well", "layers"] if dim == 2 else [])]
    lines = [_line(rng, 0, side, rng.choice(kinds, 1)) for side in sides]
    energies, within = _summed([levels(line, 0, side, 16) for line, side in zip(lines, sides)])
    potential = " + ".join(line.potential.replace("T", name) for line, name in zip(lines, "xyz"))
    matrix = [
        [line.coefficient.replace("T", "xyz"[i]) if i == j else 0 for j in range(dim)] for i, line in enumerate(lines)
    ]
    arguments = {"potential": potential, "coefficient": matrix, "window": [(0, side) for side in sides]}
    return Drawn(
        arguments | {"tol": 10.0 ** -rng.integers(3, 10 - dim)} | _asked(rng, energies, 6, dim == 2), energies, within
    )


def in_space(rng: np.random.Generator) -> Drawn:
    return separable(rng, 3)


def turned(rng: np.random.Generator) -> Drawn:
    """Two lines in a trap that keeps the states from the walls, at an angle to the window."""
    kind, angle = rng.choice(["none", "kink", "step"]), rng.uniform(0.1, 1.5)
    lines = [_line(rng, -2, 2, [kind]), _line(rng, -2, 2, [])]
    lines = [line._replace(potential=f"{line.potential} + {rng.uniform(2, 3):.2f}*T**2") for line in lines]
    energies, within = _summed([levels(line, -10, 10, 10) for line in lines])
    cos, sin = f"cos({angle:.3f})", f"sin({angle:.3f})"
    axes = f"({cos}*x + {sin}*y)", f"({cos}*y - {sin}*x)"
    a, b = (line.coefficient for line in lines)
    mixed = f"({a} - {b})*{cos}*{sin}"
    matrix = [[f"{a}*{cos}**2 + {b}*{sin}**2", mixed], [mixed, f"{a}*{sin}**2 + {b}*{cos}**2"]]
    potential = " + ".join(line.potential.replace("T", axis) for line, axis in zip(lines, axes))
    tol = 10.0 ** -rng.integers(*{"none": (4, 8), "kink": (3, 6), "step": (2, 4)}[kind])
    return Drawn(
        {"potential": potential, "coefficient": matrix, "window": (-7, 7), "tol": tol} | _asked(rng, energies, 4),
        energies,
        within,
    )


def round_well(rng: np.random.Generator) -> Drawn:
    """A disc off the window's centre, across whose edge the potential jumps, and perhaps the coefficient or density."""
    radius, depth = round(rng.uniform(0.7, 1.3), 2), round(10 ** rng.uniform(1.8, 4), 1)
    kind, contrast = rng.choice(["potential", "coefficient", "density"]), round(10 ** rng.uniform(-0.5, 0.5), 2)
    line = Line(f"where(T < {radius}, 0, {depth})", seams=[f"T - {radius}"], narrow=[(radius, depth**-0.5)])
    if kind != "potential":
        line = line._replace(**{kind: f"where(T < {radius}, {contrast if kind == 'density' else min(contrast, 2)}, 1)"})
    found = [levels(line, 0, 4, 2, order) for order in (0, 1, 1, 2, 2)]
    distance = f"sqrt((x - {rng.uniform(-0.2, 0.2):.3f})**2 + (y - {rng.uniform(-0.2, 0.2):.3f})**2)"
    formulas = {name: text.replace("T", distance) for name, text in zip(Line._fields, line[:3])}
    half = radius + 0.2 + 14 / depth**0.5
    arguments = formulas | {
        "window": (-half, half),
        "count": int(rng.choice([1, 3])) if depth > 200 else 1,
        "tol": 1e-2,
    }
    return Drawn(arguments, np.sort(np.concatenate([own for own, _ in found])), max(within for _, within in found))


def quasicrystal(rng: np.random.Generator) -> Drawn:
    fold, side, count = int(rng.choice([4, 5])), round(rng.uniform(24, 34), 1), int(rng.integers(1, 9))
    angles, phases = np.pi * np.arange(fold) / fold, rng.uniform(0, 6, fold).round(2)
    depth = round(rng.uniform(0.2, 1.5), 2)
    waves = (f"cos(2*cos({j}*pi/{fold})*x + 2*sin({j}*pi/{fold})*y + {phase})" for j, phase in enumerate(phases))

    def potential(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return depth * sum(np.cos(2 * np.cos(a) * x + 2 * np.sin(a) * y + phase) for a, phase in zip(angles, phases))

    coarse, fine = (
        np.sort(baseline_states.eigenstates(potential, 1, [(0, side)] * 2, (n, n), count + 3)[0]) for n in (99, 127)
    )
    arguments = {"potential": f"{depth}*({' + '.join(waves)})", "coefficient": 1, "window": (0, side), "count": count}
    return Drawn(arguments | {"tol": 10.0 ** -rng.integers(3, 7)}, fine, float(np.abs(fine - coarse)[:count].max()))


# In these proportions.
KINDS = (*[on_a_line] * 8, *[separable] * 4, *[turned] * 3, *[round_well] * 2, *[quasicrystal] * 2, in_space)


def drawn(seed: int) -> tuple[str, Drawn]:
    kind = KINDS[seed % len(KINDS)]
    return kind.__name__.replace("_", " "), kind(np.random.default_rng(seed))
