"""Affine forms and straight factors, against the formula's own values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import quasipde as qp
from quasipde.expressions.points import Scattered
from quasipde.expressions.tree import evaluate
from quasipde.methods.mesh.enclosures import affine
from quasipde.methods.mesh.enclosures.compiler import compiled
from quasipde.methods.mesh.enclosures.lines import cut_intervals
from quasipde.methods.mesh.enclosures.straight import WaveSum, straight_factors

FUNCTIONS = ["sin({})", "cos({})", "exp({})", "tanh({})", "atan({})", "sinh({})", "cosh({})", "abs({})", "({})**2"]
FUNCTIONS += ["({})**3", "sqrt(abs({}))", "log(1 + ({})**2)", "asin(sin({})/1.1)", "acos(cos({})/2)", "floor(3*({}))"]
FUNCTIONS += ["tan(sin({}))", "sign({})", "mod({}, 0.7)", "2**sin({})"]
PAIRS = ["({}) + ({})", "({})*({})", "max({}, {})", "min({}, {})", "({})/(2 + sin({}))", "where(({}) > 0.2, 3, {})"]
FORMULAS = st.recursive(
    st.sampled_from(["sin(x)", "cos(2*x + 1) - 0.3", "mod(x/(2*pi), 1)", "mod(x/pi + sin(x), 1)"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(FUNCTIONS), inner)
        | st.builds(str.format, st.sampled_from(PAIRS), inner, inner)
    ),
    max_leaves=4,
)


@settings(max_examples=150)
@given(FORMULAS, st.sampled_from([3, 40]))
def test_every_form_holds_the_formulas_values(formula, count):
    node = qp.function(f"sin(x) + {formula}")._node
    program = compiled([node], None, np.array([[1.0, 0]]), np.array([0.123]), 1.0)
    ticks = np.linspace(0, 1, count + 1)
    pieces = cut_intervals(program, np.column_stack([ticks[:-1], ticks[1:], np.zeros((count, 2))]), 1e5)
    (starts, stops), forms = pieces.ends.T[:2], pieces.forms[:, 0].T
    assert (stops - starts).sum() == pytest.approx(1)
    for share in (0.013, 0.31, 0.77, 0.991):
        values = evaluate(node, Scattered((2 * np.pi * (0.123 + starts + share * (stops - starts)),)))
        planes = forms[affine.CENTRE] + forms[affine.SLOPE_X] * (share - 0.5) * (stops - starts)
        is_outside = np.abs(values - planes) > forms[affine.RADIUS] + 1e-11 * (1 + np.abs(values))
        assert not (is_outside & (stops - starts > 1e-6) & (np.abs(values) < 1e6)).any()


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        ("sin(x)*sin(y)", 4),
        ("cos(x) + cos(y)", 2),
        ("(cos(3*x + y) - 0.2)*(2 + cos(y) + sin(x)/2)", 2),
        ("cos(x) + cos(y)/2", 0),
    ],
)
def test_straight_factors_multiply_back(formula, count):
    series = qp.function(formula)._node
    lines, quotient = straight_factors(WaveSum(1.0 * series.indices, series.amplitudes))
    angles = np.random.default_rng(0).uniform(-9, 9, (2, 50))
    product = np.prod([2 * np.sin((normal @ angles - phase) / 2) for normal, phase in lines], axis=0)
    values = quotient.amplitudes @ np.exp(1j * quotient.indices @ angles) * product
    assert len(lines) == count
    np.testing.assert_allclose(values, evaluate(series, Scattered(tuple(angles))), atol=1e-13)
