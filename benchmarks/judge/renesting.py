"""Other spellings of a formula, equal to it almost everywhere."""

import numpy as np

from .trees import Tree, apply, number, where

_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "&": "|", "|": "&"}


def _negated(condition: Tree) -> Tree:
    is_joined = condition.name in ("&", "|")
    return apply(_OPPOSITES[condition.name], *(_negated(own) if is_joined else own for own in condition.arguments))


def _choices(condition: Tree, inside: Tree, outside: Tree) -> list[Tree]:
    spellings = [where(_negated(condition), outside, inside), condition * inside + _negated(condition) * outside]
    first, second = condition.arguments
    if condition.name == "&":
        spellings.append(where(first, where(second, inside, outside), outside))
    if condition.name == "|":
        spellings.append(where(first, inside, where(second, inside, outside)))
    if outside.name == "where":
        test, middle, last = outside.arguments
        spellings.append(where(_negated(condition) & test, middle, where(condition, inside, last)))
    if inside.name == "where":
        test, innermost, middle = inside.arguments
        spellings.append(where(condition & test, innermost, where(condition, middle, outside)))
    return spellings


def _spellings(tree: Tree) -> list[Tree]:
    match tree.name, tree.arguments:
        case "where", arguments:
            return _choices(*arguments)
        case "min", (first, second):
            return [apply("min", second, first), where(first < second, first, second)]
        case "max", (first, second):
            return [apply("max", second, first), where(first > second, first, second)]
        case "abs", (argument,):
            return [tree, apply("max", argument, -1 * argument)]
        case "sign", (argument,):
            return [where(argument > 0, 1, -1)]
        case "mod", (argument, modulus) if modulus == number(1):
            return [tree, tree, argument - apply("floor", argument)]
        case "&" | "|" | "+" | "*", (first, second):
            return [tree, apply(tree.name, second, first)]
    return [tree]


def renested(tree: Tree, rng: np.random.Generator) -> Tree:
    spellings = _spellings(Tree(tree.name, tuple(renested(own, rng) for own in tree.arguments), tree.value))
    return spellings[rng.integers(len(spellings))]
