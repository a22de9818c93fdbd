"""Formulas as trees over the axes of a torus of period 1, and their text in quasipde's language."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

COMPARISONS = ("<", "<=", ">", ">=")
_INFIX = ("+", "-", "*", "&", "|", *COMPARISONS)


@dataclass(frozen=True)
class Tree:
    """An operator or function with its arguments, or a leaf: a "number", "pi", or the "axis" whose index is `value`."""

    name: str
    arguments: tuple["Tree", ...] = ()
    value: float = 0.0

    def __add__(self, other: "Tree | float") -> "Tree":
        return apply("+", self, other)

    def __sub__(self, other: "Tree | float") -> "Tree":
        return apply("-", self, other)

    def __mul__(self, other: "Tree | float") -> "Tree":
        return apply("*", self, other)

    def __rmul__(self, other: float) -> "Tree":
        return apply("*", other, self)

    def __lt__(self, other: "Tree | float") -> "Tree":
        return apply("<", self, other)

    def __gt__(self, other: "Tree | float") -> "Tree":
        return apply(">", self, other)

    def __and__(self, other: "Tree") -> "Tree":
        return apply("&", self, other)

    def __or__(self, other: "Tree") -> "Tree":
        return apply("|", self, other)

    def subtrees(self) -> Iterator["Tree"]:
        yield self
        for argument in self.arguments:
            yield from argument.subtrees()

    def axes(self) -> set[int]:
        return {int(tree.value) for tree in self.subtrees() if tree.name == "axis"}

    def text(self, frame: Sequence[str] = ("x", "y", "z")) -> str:
        """The formula, with `frame[i]` written for axis i."""
        if self.name == "number":
            return decimal(self.value)
        if self.name == "pi":
            return "pi"
        if self.name == "axis":
            return frame[int(self.value)]
        parts = [argument.text(frame) for argument in self.arguments]
        if self.name == "square":
            return f"({parts[0]}**2)"
        if self.name in _INFIX:
            return f"({parts[0]} {self.name} {parts[1]})"
        return f"{self.name}({', '.join(parts)})"


def decimal(value: float) -> str:
    """Twelve digits at most, which quasipde reads as an exact fraction."""
    return f"({value:.12g})" if value < 0 else f"{value + 0.0:.12g}"


def number(value: float) -> Tree:
    """Rounded as it will be written, so that the oracles and quasipde see the same medium."""
    return Tree("number", value=float(f"{value:.12g}"))


def axis(index: int) -> Tree:
    return Tree("axis", value=index)


def apply(name: str, *arguments: Tree | float) -> Tree:
    return Tree(name, tuple(own if isinstance(own, Tree) else number(own) for own in arguments))


def where(condition: Tree, inside: Tree | float, outside: Tree | float) -> Tree:
    return apply("where", condition, inside, outside)


def saw(turns: Tree) -> Tree:
    return apply("mod", turns, 1)


def wave(turns: Tree, name: str = "cos") -> Tree:
    return apply(name, 2 * Tree("pi") * turns)
