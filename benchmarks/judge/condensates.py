"""Random ground-state problems, with answers that share no code with quasipde."""

from collections.abc import Callable
from typing import Any, NamedTuple

import baseline_states
import numpy as np
from scipy import linalg, special

RATIOS = ("sqrt(2)", "sqrt(3)", "(1 + sqrt(5))/2", "pi/2", "e/2", "sqrt(7)/2", "2**(1/3)")
NAMES = {"sqrt": np.sqrt, "pi": np.pi, "e": np.e, "exp": np.exp, "cos": np.cos, "sin": np.sin, "tanh": np.tanh}
NAMES |= {"abs": np.abs, "max": np.maximum, "min": np.minimum, "where": np.where, "cosh": np.cosh}
# Functions of one angle.
SMOOTH = ("cos({})", "exp(cos({}))/2", "tanh(3*cos({}))", "1/(1.5 + cos({}))")
NARROW = ("-exp(40*(cos({}) - 1))", "-exp(400*(cos({}) - 1))", "0.01/(1.01 + cos({}))")
KINKED = ("abs(cos({}/2))", "max(cos({}), 0.3)", "abs(sin({}) + 0.4)")


def compiled(formula: str, variables: str) -> Callable[..., np.ndarray]:
    """For the formulas that are drawn here, which are also Python."""
    return eval(f"lambda {variables}: {formula}", dict(NAMES))


class Condensate(NamedTuple):
    """The arguments of `ground_state`, and a way to the true energy, chemical potential and scale of errors."""

    kind: str
    arguments: dict[str, Any]
    tol: float
    truth: Callable[[], tuple[float, float, float]]


def _manufactured(rng: np.random.Generator) -> Condensate:
    """The state is the exponential of a sum of independent waves."""
    dim, count = ((1, 2), (1, 3), (2, 3), (2, 2), (3, 3))[rng.integers(5)]
    waves = np.round(rng.uniform(-2, 2, (count, dim)), 2) + np.eye(count, dim) * 2
    roots = np.sqrt([2, 3, 5][:count])
    sizes, phases = np.round(rng.uniform(0.05, 1.8 / count, count), 2), np.round(rng.uniform(0, 6, count), 2)
    c, g = round(rng.uniform(0.2, 2), 2), float(rng.choice([0, 0, 0.3, 5]))
    texts = [[f"({part:.2f}*sqrt({root**2:.0f}))" for part in wave] for wave, root in zip(waves, roots)]
    angles = [" + ".join([*(f"{k}*{x}" for k, x in zip(row, "xyz")), str(phase)]) for row, phase in zip(texts, phases)]
    waves = waves * roots[:, None]
    mean_square = special.i0(2 * sizes).prod()

    def potential(angles: list[str]) -> str:
        slopes = [" + ".join(f"{a}*{row[i]}*sin({y})" for a, row, y in zip(sizes, texts, angles)) for i in range(dim)]
        curvature = " + ".join(f"{float(a * wave @ wave)!r}*cos({y})" for a, wave, y in zip(sizes, waves, angles))
        exponent = " + ".join(f"{2 * a}*cos({y})" for a, y in zip(sizes, angles))
        repulsion = f" - {float(g / mean_square)!r}*exp({exponent})" if g else ""
        return f"{c}*({' + '.join(f'({slope})**2' for slope in slopes)} - ({curvature})){repulsion}"

    def truth() -> tuple[float, float, float]:
        grid = np.meshgrid(*[np.arange(32) * np.pi / 16] * count, sparse=True)
        values = compiled(potential(list("abc"[:count])), ",".join("abc"[:count]))(*grid)
        return -g / 2 * special.i0(4 * sizes).prod() / mean_square**2, 0.0, values.std() + g

    arguments = {"potential": potential(angles), "interaction": g, "coefficient": c}
    return Condensate("manufactured", arguments, 10.0 ** -rng.integers(3, 10), truth)


def _galerkin(parts: list[Callable[..., np.ndarray]], waves: list[float], c: float) -> float:
    """The least eigenvalue on plane waves, for a sum of one function on each axis, the second of them a weak cosine."""
    points, reach = 1 << 18, (120, 8)
    series = [np.fft.fft(part(2 * np.pi * np.arange(points) / points), norm="forward") for part in parts]
    ranges = [np.arange(-own, own + 1) for own in (reach if len(parts) > 1 else [200])]
    indices = np.stack(np.meshgrid(*ranges), axis=-1).reshape(-1, len(parts))
    indices = indices[np.abs(indices[:, 1:]).sum(axis=1) <= 30 / np.abs(indices[:, 0]).clip(min=1) + 1]
    matrix = np.diag(c * (indices @ waves) ** 2).astype(complex)
    for axis, own in enumerate(series):
        steps = indices[:, None] - indices
        matrix += own[steps[..., axis]] * ~np.delete(steps, axis, axis=2).any(axis=2)
    return linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0]


def _drawn(rng: np.random.Generator, kind: str, shapes: tuple[str, ...]) -> Condensate:
    """On a line: a periodic potential, or that with a weak incommensurate wave."""
    c, g = round(rng.uniform(0.4, 1.5), 2), float(rng.choice([0, 0.5, 4]))
    offset, ratio = float(rng.choice([0, 0, 30])), str(rng.choice(RATIOS))
    terms = [
        f"{offset} + {rng.uniform(0.1, 0.6):.2f}*({rng.choice(shapes)})".replace(
            "{}", f"({{}} + {rng.uniform(0, 6):.2f})"
        )
    ]
    terms += [f"{rng.uniform(0.02, 0.1):.2f}*cos({{}})"] * int(rng.integers(2))
    waves = [2.0, float(compiled(ratio, "")())][: len(terms)]
    parts = [compiled(term.format("y"), "y") for term in terms]

    def truth() -> tuple[float, float, float]:
        scale = np.linalg.norm([part(np.arange(1 << 14) * np.pi / (1 << 13)).std() for part in parts]) + g
        if not g:
            energy = _galerkin(parts, waves, c)
            return energy, energy, scale
        shape = [6561 if kind == "kinked" else 405, 15][: len(parts)]

        def parent(*angles: np.ndarray) -> np.ndarray:
            return sum(part(y) for part, y in zip(parts, angles))

        return *baseline_states.ground_state(
            np.array([waves]), parent, c, g, shape, 1e-6 if kind == "kinked" else 1e-9
        )[:2], scale

    potential = " + ".join(term.format(x) for term, x in zip(terms, ("2*x", f"{ratio}*x")))
    tol = 10.0 ** -rng.integers(2, 6 if kind == "kinked" else 8)
    return Condensate(kind, {"potential": potential, "interaction": g, "coefficient": c}, tol, truth)


def draw(seed: int) -> Condensate:
    rng = np.random.default_rng(seed)
    kinds = {"smooth": SMOOTH, "narrow": NARROW, "kinked": KINKED}
    kind = ("manufactured", "manufactured", *kinds)[seed % 5]
    return _drawn(rng, kind, kinds[kind]) if kind in kinds else _manufactured(rng)
