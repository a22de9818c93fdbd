"""Spectral problems drawn at random, each with an answer that owes nothing to the method that it judges."""

import itertools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

import quasipde as qp

Generator = np.random.Generator
LAYER_SAMPLES = 400_001


class Drawn(NamedTuple):
    """The arguments of `spectrum`, the exact values by their names, and how accurate those are."""

    arguments: dict[str, Any]
    exact: dict[str, np.ndarray]
    within: float


def smoothed(own: np.ndarray, weights: np.ndarray, places: np.ndarray, width: float) -> dict[str, np.ndarray]:
    """Of states at the places `own`."""
    distances = (places[:, None] - own.ravel()) / width
    weights = np.broadcast_to(weights, own.shape).ravel()
    density = np.exp(-(distances**2) / 2) @ weights / (width * math.sqrt(2 * math.pi))
    return {"dos": density, "count": special.ndtr(distances) @ weights}


def uniform_spectrum(
    matrix: np.ndarray, potential: float, density: float, places: np.ndarray, width: float, by_frequency: bool
) -> dict[str, np.ndarray]:
    dim, top = len(matrix), max(places.max(), 0 if by_frequency else potential / density) + 9 * width
    nodes, weights = special.roots_legendre(4000)
    longest = math.sqrt(max(top**2 if by_frequency else top - potential / density, 0))
    radii = longest * (1 + nodes) / 2
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2) / (2 * math.pi) ** dim
    weights = weights * longest / 2 * sphere * radii ** (dim - 1) / math.sqrt(np.linalg.det(matrix / density))
    eigenvalues = radii**2 + potential / density
    return smoothed(np.sqrt(eigenvalues) if by_frequency else eigenvalues, weights, places, width)


def plane_wave_bands(
    waves: np.ndarray, amplitudes: Callable[[np.ndarray], tuple], most: int, wave_vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Galerkin's eigenvalues, and the plane wave's share in each state, at these wave vectors.

    `amplitudes` gives those of a scalar coefficient, the potential and the density, for an array of index vectors.
    """
    indices = np.array(list(itertools.product(range(-most, most + 1), repeat=len(waves))))
    indices = indices[np.linalg.norm(indices, axis=1) <= most]
    a, v, rho = amplitudes(indices[:, None] - indices)
    inverse = np.linalg.inv(linalg.cholesky(rho, lower=True))
    zero, eigenvalues, shares = np.flatnonzero(~indices.any(axis=1))[0], [], []
    start = inverse @ rho[:, zero] / np.sqrt(rho[zero, zero].real)
    for k in wave_vectors:
        q = k + indices @ waves
        values, states = np.linalg.eigh(inverse @ (q @ q.T * a + v) @ inverse.conj().T)
        eigenvalues.append(values)
        shares.append(np.abs(start.conj() @ states) ** 2)
    return np.array(eigenvalues), np.array(shares)


def bloch_spectrum(
    waves: np.ndarray, amplitudes: Callable[[np.ndarray], tuple], most: int, points: int, arguments: dict[str, Any]
) -> dict[str, np.ndarray]:
    """The rows of `waves` span the reciprocal lattice."""
    dim, width, by_frequency = len(waves), arguments["width"], "frequencies" in arguments
    places = arguments["frequencies" if by_frequency else "energies"]

    def own_places(eigenvalues: np.ndarray) -> np.ndarray:
        return np.sqrt(eigenvalues.clip(min=0)) if by_frequency else eigenvalues

    zone = (np.indices((points,) * dim).reshape(dim, -1).T + 0.5) / points - 0.5
    eigenvalues, _ = plane_wave_bands(waves, amplitudes, most, zone[: len(zone) // 2] @ waves)
    own = own_places(eigenvalues)
    weight = 2 * abs(np.linalg.det(waves)) / (2 * np.pi * points) ** dim
    exact = smoothed(own[own < places.max() + 9 * width], np.array(weight), places, width)
    if "wave_vectors" in arguments:
        rows = zip(*plane_wave_bands(waves, amplitudes, most + 2, arguments["wave_vectors"]))
        exact["spectral_function"] = np.array([smoothed(own_places(e), s, places, width)["dos"] for e, s in rows])
    return exact


def layered_spectrum(layers: np.ndarray, arguments: dict[str, Any]) -> dict[str, np.ndarray]:
    """Of a period whose layers have the rows (thickness, a, v, rho). The trace is 2 cos(pi period count)."""
    width, by_frequency = arguments["width"], "frequencies" in arguments
    places = arguments["frequencies" if by_frequency else "energies"]
    first = 0 if by_frequency else (layers[:, 2] / layers[:, 3]).min()
    own = np.linspace(first, max(first, places.max()) + 9 * width, LAYER_SAMPLES)
    matrices = np.eye(2)
    for thickness, a, v, rho in layers:
        k = np.sqrt((rho * own ** (1 + by_frequency) - v) / a + 0j)
        cosine, sine = np.cos(k * thickness).real, thickness * np.sinc(k * thickness / np.pi).real
        matrices = np.moveaxis([[cosine, sine / a], [-a * (k * k).real * sine, cosine]], -1, 0) @ matrices
    angles = np.arccos((np.trace(matrices, axis1=1, axis2=2) / 2).clip(-1, 1))
    # Where two bands meet between the samples, the angle turns back at exactly 0 or pi.
    turns = 1 + np.flatnonzero(np.diff(angles)[1:] * np.diff(angles)[:-1] < 0)
    angles[turns] = np.pi * np.rint(angles[turns] / np.pi)
    weights = np.abs(np.diff(angles)) / (np.pi * layers[:, 0].sum())
    return smoothed((own[1:] + own[:-1])[weights > 0] / 2, weights[weights > 0], places, width)


def convolution(lines: list[dict[str, Any]], energies: np.ndarray, width: float, tol: float) -> dict[str, np.ndarray]:
    """Of a sum of operators on lines, whose potentials are above -3. Each line is smoothed by a part of the width."""
    part = width / math.sqrt(len(lines) + 1)
    grid = np.arange(-3 - 6 * part, energies.max() + 3 * len(lines) + 6 * width, part / 2)
    weights = np.ones(1)
    for line in lines:
        weights = np.convolve(weights, qp.spectrum(energies=grid, width=part, tol=tol, method="mesh", **line).dos)
    own = len(lines) * grid[0] + part / 2 * np.arange(len(weights))
    return smoothed(own, weights * (part / 2) ** len(lines), energies, part)


def _places(rng: Generator, low: float, high: float, widths: tuple[float, float], by_frequency: bool) -> dict[str, Any]:
    width = (high - low) / rng.uniform(*widths)
    places = np.linspace(low, high, rng.integers(5, 80)) if rng.random() < 0.8 else rng.uniform(low, high, 6)
    return {"frequencies" if by_frequency else "energies": places, "width": width}


def _tol(rng: Generator, tightest: float, loosest: float = 1e-2) -> float:
    return float(f"{math.exp(rng.uniform(math.log(tightest), math.log(loosest))):.0e}")


def uniform(rng: Generator) -> Drawn:
    dim, by_frequency, unit = int(rng.integers(1, 4)), rng.random() < 0.4, 10 ** rng.uniform(-3, 3)
    root = rng.normal(size=(dim, dim)) * (rng.random() < 0.6)
    matrix, density = unit * (root @ root.T + np.eye(dim)), rng.uniform(0.3, 4)
    potential = unit * (rng.uniform(0, 1) * (rng.random() < 0.5) if by_frequency else rng.normal())
    top = math.sqrt(unit) * rng.uniform(2, 5) if by_frequency else potential / density + unit * rng.uniform(1, 5)
    low = top * rng.choice([0, 0.3]) if by_frequency else potential / density - unit * rng.uniform(-0.5, 1)
    arguments = _places(rng, low, top, (15, 100), by_frequency)
    exact = uniform_spectrum(matrix, potential, density, *arguments.values(), by_frequency)
    given = {"potential": potential, "coefficient": matrix.tolist(), "density": density, "tol": _tol(rng, 1e-7)}
    return Drawn(arguments | given, exact, 1e-10)


def _phase(wave: np.ndarray) -> str:
    return "(" + " + ".join(f"{own!r}*{name}" for own, name in zip(wave.tolist(), "xyz")) + ")"


def _smooth_part(rng: Generator, phases: list[str], size: float) -> str:
    terms = [*phases, f"({' + '.join(phases)})", f"2*{phases[0]}"]
    waves = [f"{size * rng.normal() / len(terms):.3f}*cos({own} + {rng.uniform(0, 6):.2f})" for own in terms]
    return f"({' + '.join(waves)})"


def periodic(rng: Generator) -> Drawn:
    dim, by_frequency = int(rng.integers(1, 3)), rng.random() < 0.4
    waves = np.round(np.eye(dim) + 0.15 * rng.normal(size=(dim, dim)), 2)
    parts = {"coefficient": "1", "potential": "0", "density": "1"}
    for name in parts:
        if name == ("density" if by_frequency else "potential") or (name != "potential" and rng.random() < 0.35):
            own = _smooth_part(rng, ["p", "q"][:dim], 2 / dim if name == "potential" else 0.8 / dim)
            parts[name] = own if name == "potential" else f"exp({own})"
    angles = 2 * np.pi * np.indices((128,) * dim) / 128
    on_the_torus = [qp.function(own, dim, parameters={"p": "x", "q": "y"})(*angles) for own in parts.values()]
    series = [np.fft.fftn(own, norm="forward") for own in on_the_torus]
    top = rng.uniform(1, 2.5) if dim == 1 else rng.uniform(0.7, 1.1)
    low = rng.choice([0, 0.2]) if by_frequency else -1.0
    arguments = _places(rng, low, top, (20, 100) if dim == 1 else (8, 16), by_frequency)
    if rng.random() < 0.5:
        arguments["wave_vectors"] = rng.uniform(-0.7, 0.7, (3, dim))
    most, points = (16, 2000) if dim == 1 else (5, 26)
    exact = bloch_spectrum(waves, lambda k: [own[*np.moveaxis(k, -1, 0)] for own in series], most, points, arguments)
    given = {
        "parameters": dict(zip("pq", map(_phase, waves))),
        "dim": dim,
        "tol": _tol(rng, 1e-6 if dim == 1 else 1e-3),
    }
    # The lowest frequency has a kink at the zone's centre, where the midpoint rule is of second order.
    of_the_kink = by_frequency * 0.025 / (points * arguments["width"]) ** 2
    return Drawn(arguments | parts | given, exact, 1e-7 + of_the_kink if dim == 1 else 1e-4)


def _line(rng: Generator, kind: str) -> str:
    """A potential above -3, in the variable s."""
    ratio = rng.choice(["sqrt(2)", "(1 + sqrt(5))/2", "1/sqrt(3)", "pi/3", "sqrt(7)"])
    waves, size = (
        f"(cos(s + {rng.uniform(0, 6):.2f}) + {rng.uniform(0.2, 1):.2f}*cos({ratio}*s))",
        rng.uniform(0.1, 0.7),
    )
    if kind == "jumps":
        level = waves if rng.random() < 0.6 else "cos(s)"
        return f"where({level} > {rng.uniform(-0.5, 0.8):.2f}, {rng.choice([-1.5, 0.5, 2, 6])}, 0)"
    forms = [waves, waves, f"tanh({waves})", f"exp({waves}/2)", f"({waves} + cos(sqrt(11)*s/4)/3)"]
    return f"{size:.2f}*{forms[rng.integers(len(forms) if kind == 'any' else 2)]}"


def line(rng: Generator) -> Drawn:
    """Each of the two methods is held against the other, at a much smaller tolerance."""
    tol, methods = _tol(rng, 1e-5), rng.permutation(["adaptive", "mesh"]).tolist()
    arguments = {"potential": _line(rng, "any" if methods[0] == "adaptive" else "waves"), "parameters": {"s": "x"}}
    arguments |= _places(rng, -1, rng.uniform(0.5, 3), (10, 40), False)
    if rng.random() < 0.3:
        arguments[str(rng.choice(["coefficient", "density"]))] = f"1 + {rng.uniform(0.1, 0.5):.2f}*sin(x)"
    other = qp.spectrum(**arguments, tol=tol / 10, method=methods[1])
    return Drawn(arguments | {"tol": tol, "method": methods[0]}, {"dos": other.dos, "count": other.count}, other.error)


def layers(rng: Generator) -> Drawn:
    count, by_frequency = int(rng.integers(2, 5)), rng.random() < 0.5
    table = np.round(np.exp(rng.uniform(-1, 1, (count, 4)) * [2, rng.integers(2), 1, rng.integers(2)]), 3)
    table[:, 2] *= 0 if by_frequency else rng.choice([-1, 1], count)
    ends, parts = np.cumsum(table[:, 0]).round(3).tolist(), {}
    for name, values in zip(("coefficient", "potential", "density"), table.T[1:].tolist()):
        parts[name] = repr(values[-1])
        for end, value in zip(ends[-2::-1], values[-2::-1]):
            parts[name] = f"where(mod(x, {ends[-1]}) < {end}, {value}, {parts[name]})"
    arguments = _places(rng, 0.3 if by_frequency else -2, rng.uniform(2, 6), (20, 100), by_frequency)
    # A band that is narrower than the samples' spacing is misplaced by up to half of it.
    within = 0.3 * (9 + 15 / arguments["width"]) / LAYER_SAMPLES
    return Drawn(arguments | parts | {"tol": _tol(rng, 1e-4)}, layered_spectrum(table, arguments), within)


def _separable(rng: Generator, kind: str) -> Drawn:
    dim = 3 if rng.random() < 0.15 else 2
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0] if dim == 2 or kind != "jumps" else np.eye(dim)
    lines = [{"potential": _line(rng, kind)}, {"potential": _line(rng, kind) if rng.random() < 0.8 else "0"}]
    lines += [{"potential": "0.4*cos(s)"}] * (dim == 3)
    arguments: dict[str, Any] = {"dim": dim}
    if kind == "jumps" and dim == 2 and rng.random() < 0.3:
        turn = np.eye(dim)
        lines[0]["coefficient"] = f"where(cos(s) > 0.2, {rng.choice([0.2, 1.5])}, 0.5)"
        arguments["coefficient"] = [[lines[0]["coefficient"].replace("(s)", "(x)"), 0], [0, 0.5]]

    def along(text: str, row: np.ndarray) -> str:
        return re.sub(r"\bs\b", _phase(row), text)

    arguments["potential"] = " + ".join(along(own["potential"], row) for own, row in zip(lines, turn))
    arguments |= _places(rng, -1, rng.uniform(0.7, 2), (8, 22) if dim == 2 else (5, 8), False)
    tol = rng.choice([0.05, 0.1]) if kind == "jumps" else _tol(rng, 3e-4 if dim == 2 else 3e-3)
    lines = [own | {"parameters": {"s": "x"}} for own in lines]
    exact = convolution(lines, arguments["energies"], arguments["width"], tol / 30)
    return Drawn(arguments | {"tol": tol}, exact, tol / 15)


def rods(rng: Generator) -> Drawn:
    """TM light, or a well, on a square lattice. Galerkin's method takes the disc's exact amplitudes."""
    radius, value, by_frequency = round(rng.uniform(0.1, 0.45), 2), round(rng.uniform(2, 13), 1), rng.random() < 0.6
    disc = f"where((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < {radius}**2, {value}, 1)"

    def amplitudes(k: np.ndarray) -> tuple[np.ndarray, ...]:
        phases, one = 2 * np.pi * radius * np.linalg.norm(k, axis=-1), 1.0 * ~k.any(axis=-1)
        own = one + (value - 1) * np.pi * radius**2 * (special.j0(phases) + special.jv(2, phases))
        return (one, 0 * one, own) if by_frequency else (one / 2, -own, one)

    arguments = _places(rng, 0.5 if by_frequency else -value, 3 if by_frequency else 15, (12, 25), by_frequency)
    if rng.random() < 0.5:
        arguments["wave_vectors"] = rng.uniform(-4, 4, (3, 2))
    exact = bloch_spectrum(2 * np.pi * np.eye(2), amplitudes, 6, 22, arguments)
    given = {"potential": 0, "density": disc} if by_frequency else {"potential": f"-{disc}"}
    return Drawn(arguments | given | {"tol": rng.choice([0.02, 0.05])}, exact, 4e-3)


# Each kind, and how many of a study's 200 problems it gives.
KINDS: dict[str, tuple[Callable[[Generator], Drawn], int]] = {
    "uniform": (uniform, 40),
    "periodic": (periodic, 35),
    "smooth line": (line, 40),
    "layers": (layers, 25),
    "turned separable": (lambda rng: _separable(rng, "waves"), 25),
    "separable with jumps": (lambda rng: _separable(rng, "jumps"), 25),
    "rods": (rods, 10),
}


def true_error(result: Any, exact: dict[str, np.ndarray]) -> float:
    return max(float(np.abs(getattr(result, name) - own).max() / np.max(own)) for name, own in exact.items())
