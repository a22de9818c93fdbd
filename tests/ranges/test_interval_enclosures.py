"""Enclosures by intervals, against values at random points."""

import numpy as np
import pytest

import quasipde as qp
from quasipde.expressions.points import Scattered
from quasipde.expressions.tree import evaluate
from quasipde.ranges.intervals import enclose

A, B = "(cos(x + 1) + sin(2*y)/2)", "(0.3 + sin(x - y))"
FORMULAS = [
    *(f"{name}(1.4*{A})" for name in ("sin", "cos", "tan", "exp", "tanh", "sinh", "cosh", "atan", "abs", "sign")),
    *(f"log(2 + {A})", f"sqrt(2 + {A})", f"exp({A})*{B}", f"{A}/{B}", f"min({A}, {B})", f"max({A}, {B}, 0.2)"),
    *(f"sinh({A})^2", f"sinh({A})^3", f"sinh({A})^-2", f"(2 + {A})^{B}", f"where({A} > {B}, {A}, -3)"),
    *(f"({A} <= 0) & ({B} > 0)", f"({A} < 0) | ({B} >= 1)", f"{A}*{B}"),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_enclosure_holds_every_value_and_closes_in_on_it(formula):
    node, rng = qp.function(formula)._node, np.random.default_rng(0)
    axes = qp.function(formula).projection.shape[1]
    centres = rng.uniform(0, 2 * np.pi, (300, axes))
    for width in (3, 0.3, 1e-6):
        widths = width * rng.uniform(0.5, 1, axes)
        low, high = enclose(node, centres, widths)
        for offset in np.concatenate([rng.uniform(-1, 1, (30, axes)), rng.choice([-1, 1], (8, axes))]):
            values = evaluate(node, Scattered.from_rows(centres + offset * widths))
            slack = 1e-12 * (1 + np.abs(values))
            assert ((low <= values + slack) & (values - slack <= high)).all()
    assert np.median(high - low) < 1e-4
