import pickle

import mpmath
import numpy as np
import pytest
import sympy
from hypothesis import given
from known import SEEDS
from scipy.special import iv

import quasipde as qp

X, Y = np.random.default_rng(1).uniform(-20, 20, (2, 50))


def star(order, count, spell=lambda angle: (f"cos({angle})", f"sin({angle})")):
    return " + ".join("cos({}*x + {}*y)".format(*spell(f"2*pi*{j}/{order}")) for j in range(count))


def printed(angle):
    value = float(sympy.sympify(angle))
    return repr(float(np.cos(value))), repr(float(np.sin(value)))


@pytest.mark.parametrize(
    ("formula", "axes"),
    [
        ("3", 0),
        ("cos(x) + cos(1.5*x)", 1),
        ("cos(x) + cos(1.01*x)", 1),
        ("cos(x) + cos(1.4142*x)", 2),
        ("cos(x) + cos(pi*x) + cos((1 + pi)*x)", 2),
        ("cos(x) + cos((1 + sqrt(5))/2*x) + cos(2/(1 + sqrt(5))*x)", 2),
        ("cos(sqrt(2)*x) + cos(sqrt(8)*x) + cos(sqrt(3 + 2*sqrt(2))*x) + cos(x)", 2),
        ("cos(2*pi*x) + cos(6.283185307179586*x)", 1),
        ("cos(6*x) + cos(10*x) + cos(15*x)", 1),
        ("cos(1e9*x) + cos(1e9*sqrt(2)*x) + cos(3e9*x)", 2),
        ("cos(x) + sin(sqrt(2)*x)^2 + cos(sqrt(2)*x)^2", 1),
        (star(3, 3), 2),
        (star(5, 5), 4),
        (star(5, 5, printed), 4),
        (star(7, 7, printed), 6),
        (star(13, 13), 12),
        (star(30, 15), 8),
        (" + ".join(f"cos({k}*x)/{k}" for k in range(1, 400)), 1),
        (" + ".join(f"cos(sqrt({p})*x)" for p in sympy.primerange(60)), 17),
    ],
    ids=lambda value: str(value)[:30],
)
def test_the_lift_finds_every_relation(formula, axes):
    assert qp.function(formula).projection.shape[1] == axes


@given(SEEDS)
def test_integer_sums_of_waves_keep_their_rank_and_values(seed):
    rng = np.random.default_rng(seed)
    factors, phases = rng.integers(-3, 4, (5, 3)), rng.uniform(0, 6, 5).tolist()
    waves = [f"({a}*x + {b}*(sqrt(2)*x + y) + {c}*pi*y)" for a, b, c in factors]
    f = qp.function(" + ".join(f"cos({wave} + {phase})" for wave, phase in zip(waves, phases)), dim=2)
    assert f.projection.shape[1] == np.linalg.matrix_rank(factors)
    expected = np.cos(np.stack([X, 2**0.5 * X + Y, np.pi * Y], axis=1) @ factors.T + phases).sum(axis=1)
    np.testing.assert_allclose(f(X, Y), expected, atol=1e-11)


def test_the_basis_is_the_users_own_waves():
    f = qp.function("cos(2*pi*x) + cos(2*pi*sqrt(2)*x) + cos(2*pi*(1 + sqrt(2))*x)")
    np.testing.assert_allclose(f.projection, [[2 * np.pi, 2 * np.pi * 2**0.5]], rtol=1e-15)


def test_a_relation_lost_to_rounding_is_pointed_out():
    with pytest.warns(UserWarning, match="taken as independent"):
        qp.function("cos(sqrt(2)*x) + cos(1.41421356*x)")


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("2.*cos(x).^2./4 − π", 0.5 * np.cos(X) ** 2 - np.pi),
        ("-2^2 + cos(x1 - x2)^3*sin(x2/3 + 1)", -4 + np.cos(X - Y) ** 3 * np.sin(Y / 3 + 1)),
        ("sin(x + 2*cos(sqrt(2)*y))", np.sin(X + 2 * np.cos(2**0.5 * Y))),
        ("where((cos(x) > 0) & (sin(y) <= 0.5) | (cos(y) > 0.9), 2, sign(sin(x)))",
         np.where((np.cos(X) > 0) & (np.sin(Y) <= 0.5) | (np.cos(Y) > 0.9), 2, np.sign(np.sin(X)))),
        ("max(cos(x), sin(y), 0)/sqrt(2 + abs(sin(x))) + atan(tan(y))",
         np.maximum(np.maximum(np.cos(X), np.sin(Y)), 0) / np.sqrt(2 + abs(np.sin(X))) + np.arctan(np.tan(Y))),
        ("log(cosh(cos(x))) + e^sinh(sin(y)) + 1.0D-3", np.log(np.cosh(np.cos(X))) + np.exp(np.sinh(np.sin(Y))) + 1e-3),
        ("2j*exp(1j*(x - y + 1))", 2j * np.exp(1j * (X - Y + 1))),
    ],
    ids=lambda value: str(value)[:20] if isinstance(value, str) else "",
)  # fmt: skip
def test_values_agree_with_numpy(formula, expected):
    values = qp.function(formula, dim=2)(X, Y)
    assert values.dtype == expected.dtype
    np.testing.assert_allclose(values, expected, atol=1e-13)


def test_sympy_expressions_are_read_without_evaluating_text():
    x, y = sympy.symbols("x y")
    expression = sympy.Piecewise(
        (sympy.Abs(sympy.cos(x / 3)), sympy.sin(y) > 0), (0.25 * sympy.exp(sympy.cos(x)), True)
    )
    expected = np.where(np.sin(Y) > 0, abs(np.cos(X / 3)), 0.25 * np.exp(np.cos(X)))
    np.testing.assert_allclose(qp.function(expression)(X, Y), expected, atol=1e-14)


def test_far_points_lose_no_digits():
    far = [1e6, -3e12, 1e15]
    with mpmath.workdps(50):
        expected = [float(mpmath.sin(2 * mpmath.pi * mpmath.sqrt(2) * x) ** 3) for x in far]
    np.testing.assert_allclose(qp.function("sin(2*pi*sqrt(2)*x)^3")(far), expected, atol=1e-14)


def test_many_modes_at_many_points_match_the_plain_sum():
    rng = np.random.default_rng(2)
    indices, projection = rng.integers(-9, 10, (3000, 4)), rng.normal(size=(2, 4))
    amplitudes = rng.normal(size=3000) + 1j * rng.normal(size=3000)
    f, x = qp.Function.from_modes(indices, amplitudes, projection), np.linspace(100, 110, 120)
    expected = np.exp(1j * np.stack([x, x], axis=1) @ projection @ indices.T) @ amplitudes
    np.testing.assert_allclose(np.diag(f(x[:, None], x)), expected, atol=1e-8)
    np.testing.assert_allclose(f(x, x), expected, atol=1e-8)


def test_mean_norm_and_arithmetic_across_tori():
    f, g = qp.function("1 + cos(x)"), qp.function("exp(cos(sqrt(2)*y))")
    assert (f * f).mean() == pytest.approx(1.5, abs=1e-15)
    assert (np.float64(2) * f * g - 1).mean() == pytest.approx(2 * iv(0, 1) - 1, abs=1e-14)
    assert g.norm() == pytest.approx(iv(0, 2) ** 0.5, abs=1e-14)
    assert qp.function("cos(x) + cos(y) > 0").mean() == pytest.approx(0.5, abs=1e-4)
    np.testing.assert_allclose((3 - f * g)(X, Y), 3 - f(X) * g(X, Y), atol=1e-14)


@pytest.mark.parametrize(
    "formula", ["exp(sin(x))*cos(y)/(3 + cos(x + y))", "(2 + cos(x))^sin(y) + sqrt(2 + tanh(cos(y)))",
                "atan(sin(x)) + tan(cos(y)/2) + log(2 + cos(sin(x))) + sinh(cosh(cos(y)))", "max(cos(x), abs(sin(y)))"],
)  # fmt: skip
def test_gradients_match_differences(formula):
    f, step = qp.function(formula), 1e-6
    np.testing.assert_allclose(f.grad()[0](X, Y), (f(X + step, Y) - f(X - step, Y)) / (2 * step), atol=1e-7)
    np.testing.assert_allclose(f.grad()[1](X, Y), (f(X, Y + step) - f(X, Y - step)) / (2 * step), atol=1e-7)


@pytest.mark.parametrize("size", [15, 16])
def test_three_ways_to_give_one_function_agree(size):
    projection, y = [[1.0, 2**0.5]], 2 * np.pi * np.arange(size) / size
    expected = 2 + np.cos(X) * np.sin(2**0.5 * X)
    for f in (
        qp.Function.from_parent(lambda a, b: 2 + np.cos(a) * np.sin(b), projection),
        qp.Function.from_samples(2 + np.outer(np.cos(y), np.sin(y)), projection),
        qp.Function.from_modes(
            [[0, 0], [1, 1], [-1, 1], [1, -1], [-1, -1]], [2, -0.25j, -0.25j, 0.25j, 0.25j], projection
        ),
    ):
        assert np.isrealobj(f(X))
        np.testing.assert_allclose(f(X), expected, atol=1e-13)
        assert f.mean() == pytest.approx(2, abs=1e-14)


def test_functions_are_immutable_and_results_can_be_pickled():
    samples = np.full(4, 2.0)
    f = qp.Function.from_samples(samples, [[1.0]])
    samples[:] = 3
    assert f(0.3) == pytest.approx(2)
    with pytest.raises(AttributeError):
        f.projection = None
    with pytest.raises(ValueError, match="read-only"):
        f.projection[0, 0] = 2
    result = qp.solve("3 + cos(x)", "sin(sqrt(2)*x)")
    assert pickle.loads(pickle.dumps(result)).u(1.5) == result.u(1.5)
