import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import OCTAGONAL

import quasipde as qp

HONEYCOMB = "cos(x) + cos(-x/2 + sqrt(3)/2*y) + cos(-x/2 - sqrt(3)/2*y)"


@pytest.mark.parametrize(
    ("coefficient", "message"),
    [
        ("2 + cos(x) + cos(sqrt(2)*x)", "infimum 0"),
        (f"1.5 + {HONEYCOMB}", "infimum 0"),
        (f"1.499999 + {HONEYCOMB}", "not positive definite"),
        ("(1 + cos(x + 0.3))^2", "infimum 0"),
        ("1 - 1.001*((1 + cos(x - 0.123))/2)^200", "not positive definite"),
        ("1 - 1.01*exp(-1e6*(2 - cos(x - 0.7) - cos(sqrt(2)*x + 1)))", "not positive definite"),
        (
            qp.Function.from_parent(
                lambda p, q: 2 + np.cos(p) - 5 * np.exp(3e3 * (np.cos(p - 1) + np.cos(q) - 2)), np.eye(2)
            ),
            "not positive",
        ),
        ("abs(cos(x) + 0.3)", "infimum 0"),
        ("where(cos(x + 0.1) > 0.9999999, -1, 1)", "not positive definite"),
        ("where(cos(x) > 0, 1e17, 1)", "contrast"),
        ("-1", "not positive definite"),
        ([["2", "2.01*cos(x + 1)"], ["2.01*cos(x + 1)", "2"]], "least eigenvalue"),
        ([["exp(cos(x))", 1], [1, 2]], "least eigenvalue"),
        ([[2, "cos(x)"], ["sin(x)", 2]], "not symmetric"),
        ([[1, 0, 0], [0, 1, 0]], "square"),
        ([1, 2], "square"),
        ([["2 + cos(z)", 0], [0, 1]], "variable z"),
        ("3 + exp(1j*x)", "complex"),
        ("2 + sin(x**2)", "not quasiperiodic"),
        ("1 + x", "not quasiperiodic"),
        ("2 + exp(x)", "not quasiperiodic"),
        ("2 + coss(x)", "did you mean 'cos'"),
        ("2 + cos(pie*x)", "did you mean 'pi'"),
        ("3 + cos(2x)", r"2\*x\n.*\n {11}\^ column 10"),
        ("3 + (cos(x)", r"never closed\n.*\n {6}\^"),
        ("3 + cos(x))", "unbalanced"),
        ("2 + (cos(x) > 0 & cos(y) > 0)", "bind tighter"),
        ("", "empty"),
        (float("nan"), "NaN"),
        ("2 + nan*cos(x)", "NaN"),
        ("9**9**9", "too large"),
        ("2 + cos(x)**100000", "limit is 1000"),
        ("(" * 150 + "1" + ")" * 150, "nested"),
        ("-" * 500 + "1", "nested"),
        ("1+" * 60000 + "1", "too long"),
        ("50 + " + "+".join(f"cos(log({p})*x)" for p in range(2, 200) if all(p % q for q in range(2, p))), "32"),
        ("3 + 1/(0.3 + cos(x))^2", "pole"),
        ("5 + tan(x)", "pole|not positive"),
        ("5 - log(abs(cos(x) - 0.2))", "pole"),
        ("2 + sqrt(cos(x) + 0.99999)", "domain"),
        ("2 + sqrt(-1)", "domain"),
        ("1/0", "division by zero"),
        (lambda x: x, "from_parent"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else type(value).__name__,
)
def test_bad_coefficients_are_refused_by_name(coefficient, message):
    with pytest.raises(qp.InputError, match=message):
        qp.homogenize(coefficient)


@pytest.mark.parametrize(
    "template",
    [
        "__import__('pathlib').Path({!r}).touch()",
        "open({!r}, 'w')",
        "(lambda: open({!r}, 'w'))()",
        "[open({!r}, 'w')][0]",
    ],
)
def test_python_code_is_never_run(template, tmp_path):
    with pytest.raises(qp.InputError):
        qp.function(template.format(str(tmp_path / "made")))
    assert not list(tmp_path.iterdir())


@settings(max_examples=400)
@given(
    st.lists(st.sampled_from([*"xy()+-*/^,<&.0129e j", "cos(", "exp(", "where(", "log(", "pi", "é", "'"]), max_size=12)
)
def test_any_text_is_a_function_or_an_input_error(pieces):
    try:
        outcome = qp.function("".join(pieces))
    except qp.InputError as error:
        outcome = error
    assert isinstance(outcome, qp.Function | qp.InputError)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": 0}, "positive"),
        ({"tol": float("nan")}, "positive"),
        ({"tol": "small"}, "positive"),
        ({"tol": 1e-18}, "rounding"),
        ({"dim": 4}, "1, 2 or 3"),
        ({"max_memory": -1}, "bytes"),
        ({"method": "adaptiv"}, "did you mean 'adaptive'"),
        ({"method": qp.Adaptive}, "method must be"),
        ({"method": qp.Collocation((5, 5, 5))}, "4 axes"),
        ({"method": qp.Collocation(2001)}, r"2001\^4 points needs [\d.]+ [TP]iB"),
        ({"method": qp.Compressed(64, dense=True)}, "dense matrix"),
        ({"method": qp.Filtered(10**4, 16)}, "memory"),
    ],
    ids=str,
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.homogenize(f"5 + {OCTAGONAL}", **options)


@pytest.mark.parametrize(
    "make", [qp.Collocation, qp.Compressed, lambda n: qp.Periodic(n, 4), lambda n: qp.Filtered(4, n)]
)
@pytest.mark.parametrize("value", [0, -3, 2.5, True, "8"])
def test_sizes_and_periods_are_positive_integers(make, value):
    with pytest.raises(qp.InputError, match="positive integer"):
        make(value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("cos(x)^2", "mean 0.5"),
        ("exp(cos(x))", "mean 1.26607"),
        ("1e-6 + sin(x)", "mean 1e-06"),
        ("cos(x) > 0", "mean 0."),
    ],
)
def test_a_source_with_a_mean_is_refused(source, message):
    with pytest.raises(qp.InputError, match=message):
        qp.solve("2 + cos(x)", source)


def test_a_callable_on_a_torus_beyond_any_grid_is_refused():
    medium = qp.Function.from_parent(lambda *y: np.exp(sum(map(np.cos, y)) / 10), qp.media.star(13).projection)
    with pytest.raises(qp.InputError, match=r"\^12 points needs"):
        qp.homogenize(medium, max_memory="4GB")


def test_methods_that_do_not_apply_say_so():
    with pytest.raises(qp.InputError, match="only to homogenize"):
        qp.solve("2", "sin(x)", method=qp.Filtered(2, 4))
    with pytest.raises(qp.InputError, match="one and two"):
        qp.homogenize("2 + cos(z)", method=qp.Filtered(2, 4))
    with pytest.raises(qp.InputError, match="jumps"):
        qp.homogenize("2 + sign(cos(x))", method=qp.Adaptive())
    with pytest.raises(qp.InputError, match="period 1, the source has mean"):
        qp.solve("2", "cos(2*pi*(sqrt(2) - 1)*x)", method=qp.Periodic(1, 8))


@pytest.mark.parametrize("value", [np.nan, 0.0, -2.0])
def test_bad_samples_are_located(value):
    samples = np.ones((6, 9))
    samples[2, 7] = value
    with pytest.raises(qp.InputError, match=r"index \(2, 7\)"):
        qp.homogenize(qp.Function.from_samples(samples, np.eye(2)), method="collocation")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qp.Function.from_samples(np.ones((4, 4, 4)), np.eye(2)), "2 columns"),
        (lambda: qp.Function.from_samples(np.ones((4, 4)), [[2, 3]]), r"-3\*p1 \+2\*p2 = 0"),
        (lambda: qp.Function.from_parent(lambda a, b: 1 / 0, np.eye(2)), "ZeroDivisionError"),
        (lambda: qp.Function.from_parent(lambda a, b: np.ones(7), np.eye(2)), "shape"),
        (lambda: qp.Function.from_parent(lambda a, b: np.cos(a) + np.cos(b / 2), np.eye(2)), "argument 2"),
        (lambda: qp.Function.from_modes([[0.5]], [1], [[1]]), "integers"),
        (lambda: qp.Function.from_modes([[1, 0]], [1, 2], [[1, 2**0.5]]), "do not fit"),
        (lambda: qp.function("scan.tif"), "read_samples"),
        (lambda: qp.solve(qp.Function.from_samples(np.eye(4), np.eye(2)), 1, reaction=1), "not go with voids"),
        (lambda: qp.solve("where(cos(x)*cos(y) > 0.5, 0, 1)", "sin(x)"), "holes only in a medium of voxels"),
        (lambda: qp.function("cos(y)")(1.0), r"\(x, y\)"),
    ],
)
def test_bad_functions_are_refused(make, message):
    with pytest.raises(qp.InputError, match=message):
        make()
