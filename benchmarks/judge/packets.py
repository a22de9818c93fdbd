"""Random packets in random media, and their solutions on one large fixed grid, by code that quasipde does not share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .condensates import KINKED, NARROW, RATIOS, SMOOTH, compiled

KINDS = ("plain", "off-centre", "narrow", "fast", "kinked state", "kinked medium", "plane")
# Functions of a squared distance.
PROFILES = ("exp(-{})", "1/cosh(2*sqrt({} + 0.01))", "exp(-{0})*(1 - 2*{0})", "exp(-{0}**2)")
KINKED_PROFILES = ("exp(-sqrt({}))", "max(1 - {}, 0)", "where({0} < 1, (1 - {0})**2, 0)")


class Packet(NamedTuple):
    """A job and its arguments. The state starts within `ends` on every axis, and has features of this `width`."""

    kind: str
    job: str
    arguments: dict[str, Any]
    tol: float
    dim: int
    ends: tuple[float, float]
    width: float


def draw(seed: int) -> Packet:
    rng = np.random.default_rng(seed)
    kind, job = KINDS[seed % len(KINDS)], ("schrodinger", "wave", "heat", "schrodinger")[rng.integers(4)]
    dim, is_kinked = 1 + (kind == "plane"), kind.startswith("kinked")
    centre = round(rng.uniform(-1, 1) * (500 if kind == "off-centre" else 3), 2)
    width = round(rng.uniform(0.05, 0.25) if kind == "narrow" else rng.uniform(1.5 if dim > 1 else 0.7, 3), 2)

    def medium(shapes: Sequence[str]) -> str:
        """Between about -1 and 1."""
        angles = ("x", f"{rng.choice(RATIOS)}*x") if dim == 1 else ("x", f"(y + {rng.choice(RATIOS)}*x/3)")
        return " + ".join(
            f"{rng.uniform(0.1, 0.35):.2f}*({rng.choice(own).format(f'({angle} + {rng.uniform(0, 6):.2f})')})"
            for own, angle in zip((shapes, SMOOTH[:2]), angles)
        )

    def state() -> str:
        squared = "(" + " + ".join(f"(({x} - ({centre}))/{width})**2" for x in "xy"[:dim]) + ")"
        profile = str(rng.choice(KINKED_PROFILES if kind == "kinked state" else PROFILES[:: 2 if dim > 1 else 1]))
        wave_number = round(rng.uniform(4, 15) if kind == "fast" else rng.uniform(0, 1), 2)
        carrier = f"exp({wave_number}j*x)" if job == "schrodinger" or rng.uniform() < 0.2 else f"cos({wave_number}*x)"
        return f"({profile.format(squared)})*{carrier}"

    shapes = KINKED if kind == "kinked medium" else SMOOTH[:2] if dim > 1 else (*SMOOTH, "cos({})", NARROW[0])
    horizon = rng.uniform(0.3, 1) * {"narrow": 0.2, "fast": 3, "plane": 3, "kinked state": 1, "kinked medium": 3}.get(
        kind, 5 if job == "schrodinger" else 15
    )
    horizon /= 10 if kind == "kinked state" and job == "schrodinger" else 1  # Its short waves are costly to follow.
    arguments: dict[str, Any] = {"initial": state(), "times": np.round(horizon * np.array([0.07, 0.5, 1]), 4).tolist()}
    has_more = rng.uniform(size=2) < 0.4
    if job == "schrodinger":
        arguments["potential"] = f"{rng.choice([1, 3, 10 if dim == 1 else 2])}*({medium(shapes)})"
        arguments["coefficient"] = f"0.7 + ({medium(SMOOTH)})/3" if has_more[0] and dim == 1 else "0.5"
    else:
        arguments["coefficient"] = f"1 + {medium(shapes)}"
        second, third = ("velocity", "density") if job == "wave" else ("source", "reaction")
        arguments |= {second: state()} if has_more[0] else {}
        arguments |= {third: f"{int(job == 'wave')} + {medium(SMOOTH)}"} if has_more[1] else {}
    tol = 10.0 ** -(rng.integers(2, 4) if is_kinked else rng.integers(3, 7 if dim > 1 else 10))
    return Packet(kind, job, arguments, tol, dim, (centre - 12 * width, centre + 12 * width), width)


def solve(packet: Packet, ticks: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The initial u, and u at each time, on a periodic grid of odd sizes, by one Chebyshev series for each vector."""
    x, variables = np.meshgrid(*ticks, indexing="ij"), ",".join("xy"[: packet.dim])

    def field(*names: str, default: float = 0.0) -> np.ndarray:
        formula = next((packet.arguments[name] for name in names if name in packet.arguments), default)
        with np.errstate(over="ignore"):
            return compiled(str(formula), variables)(*x)

    a, v, rho = field("coefficient"), field("potential", "reaction"), field("density", default=1.0)
    waves = np.meshgrid(*[2 * np.pi * fft.fftfreq(len(own), own[1] - own[0]) for own in ticks], indexing="ij")
    squared = sum(k**2 for k in waves)
    low, high = np.min(v), np.max(v) + np.max(a) * squared.max() / np.min(rho)
    middle, half = (high + low) / 2, (high - low) / 2

    def apply(u: np.ndarray) -> np.ndarray:
        spectrum = fft.fftn(u)
        image = sum(k * fft.fftn(a * fft.ifftn(k * spectrum)) for k in waves) if np.ndim(a) else a * squared * spectrum
        return ((fft.ifftn(image) + v * u) / rho - middle * u) / half

    def function_of(rule: Any, vector: np.ndarray) -> np.ndarray:
        count = 64
        while True:
            nodes = middle + half * np.cos(np.pi * (np.arange(count) + 0.5) / count)
            series = fft.dct(rule(nodes[:, None], np.array(packet.arguments["times"])), axis=0) / count
            notable = np.flatnonzero(np.abs(series).max(axis=1) > 1e-5 * min(packet.tol, 1e-4) + 2e-14)
            if len(notable) and notable[-1] < 0.8 * count:
                break
            count *= 2
        previous, current = vector + 0j, apply(vector)
        total = np.multiply.outer(series[0] / 2, previous) + np.multiply.outer(series[1], current)
        for weights in series[2 : notable[-1] + 2]:
            previous, current = current, 2 * apply(current) - previous
            total += np.multiply.outer(weights, current)
        return total

    first, second = {
        "schrodinger": (lambda h, t: np.exp(-1j * h * t), None),
        "wave": (lambda h, t: np.cos(np.sqrt(h) * t), lambda h, t: np.sin(np.sqrt(h) * t) / np.sqrt(h)),
        "heat": (lambda h, t: np.exp(-h * t), lambda h, t: -np.expm1(-h * t) / h),
    }[packet.job]
    initial, other = field("initial"), field("velocity", "source")
    return initial, list(function_of(first, initial) + (function_of(second, other) if np.ndim(other) else 0))
