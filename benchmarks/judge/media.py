"""Drawn media as quasipde takes them, each with other spellings that must give the same tensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

import quasipde as qp

from .enclosures import Enclosure
from .grammar import log_uniform, pick
from .renesting import renested
from .trees import Tree, decimal

VARIANTS = ("renested", "shifted", "stretched", "scaled", "all at once")
# A run is given up at the first step that ends after this many seconds.
TIME_LIMIT = 60.0


@dataclass(frozen=True)
class Call:
    """A call of one of quasipde's public names, which prints as the code that repeats it."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"qp.{self.name}({', '.join(f'{key}={value!r}' for key, value in self.options.items())})"

    def run(self, **more: Any) -> Any:
        options = {key: value.run() if isinstance(value, Call) else value for key, value in self.options.items()}
        return reduce(getattr, self.name.split("."), qp)(**options, **more)


@dataclass(frozen=True)
class Medium:
    """A coefficient whose tensor is `factor` times that of its case."""

    coefficient: str | Call
    factor: float = 1.0


@dataclass(frozen=True)
class Case:
    """A medium, the accuracy to ask for, an oracle for its tensor, and its variants by name."""

    medium: Medium
    variants: dict[str, Medium]
    dim: int
    tol: float
    oracle: Callable[[], Enclosure]
    kind: str = ""
    time_limit: float = TIME_LIMIT

    @cached_property
    def truth(self) -> Enclosure:
        return self.oracle()

    def call(self, medium: Medium) -> Call:
        return Call("homogenize", {"coefficient": medium.coefficient, "dim": self.dim, "tol": self.tol})


def linear_form(row: Sequence[float]) -> str:
    """An entry of a frame: a formula in which {x}, {y} and {z} stand for the variables."""
    terms = [f"{{{name}}}" if own == 1 else f"{decimal(own)}*{{{name}}}" for own, name in zip(row, "xyz") if own]
    return terms[0] if len(terms) == 1 else f"({' + '.join(terms)})"


def spelled(
    rng: np.random.Generator,
    tree: Tree,
    frame: Sequence[str],
    law: Callable[[str, float], str | Call] = lambda formula, factor: formula,
) -> tuple[Medium, dict[str, Medium]]:
    """The medium and its variants. `frame` gives the torus's axes; `law` makes a coefficient of a scaled formula."""
    other, length = renested(tree, rng), log_uniform(rng, 1e-3, 1e3)
    shifts, factor = rng.uniform(0, 3, 3).round(4), pick(rng, [1e-6, 3.7e-3, 41.0, 1e6])

    def medium(tree: Tree, variable: str = "{name}", factor: float = 1.0) -> Medium:
        variables = {name: variable.format(name=name, shift=shift) for name, shift in zip("xyz", shifts)}
        formula = tree.text([own.format(**variables) for own in frame])
        return Medium(law(formula if factor == 1 else f"{decimal(factor)}*{formula}", factor), factor)

    variants = (
        medium(other),
        medium(tree, "({name} + {shift})"),
        medium(tree, f"({{name}}/{decimal(length)})"),
        medium(tree, factor=factor),
        medium(other, f"({{name}}/{decimal(length)} + {{shift}})", factor),
    )
    return medium(tree), dict(zip(VARIANTS, variants))
