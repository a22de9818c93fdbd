"""solve with a reaction, against manufactured solutions and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import OCTAGONAL, SEEDS, random_medium

import quasipde as qp
from quasipde.physics.posing.linear import pose

POINTS = np.random.default_rng(0).uniform(-1e3, 1e3, (3, 2000))


def true_error(solution, coefficient, reaction, exact):
    """In the energy norm, for a scalar coefficient."""
    dim = len(solution.projection)
    x, exact = POINTS[:dim], qp.function(exact, dim)
    a, c = qp.function(coefficient, dim)(*x), qp.function(reaction, dim)(*x)

    def energy(u):
        return np.sum(a * sum(np.abs(slope(*x)) ** 2 for slope in u.grad()) + c * np.abs(u(*x)) ** 2)

    return np.sqrt(energy(solution.u - exact) / energy(exact))


def manufactured(coefficient, reaction, exact, **options):
    source = qp.source_for(coefficient, exact) + qp.function(reaction) * exact
    return qp.solve(coefficient, source, reaction=reaction, **options)


@pytest.mark.parametrize("method", ["adaptive", "collocation"])
@pytest.mark.parametrize(
    ("coefficient", "reaction", "exact"),
    [
        ("3 + cos(x) + cos(sqrt(2)*x)", "2 + sin(x)", "1 + exp(sin(x))*cos(sqrt(2)*x)"),
        ("2 + cos(x)*cos(y)", "(1 + cos(x + y))**2", "exp(1j*x + cos(y)) - 3"),
        ("exp(cos(x))", "100*exp(sin(sqrt(3)*x)) - 100/e", "2 + cos(x)"),
        (1e-6, 1e-3, "5 + sin(x)"),
    ],
)
def test_manufactured_solutions(coefficient, reaction, exact, method):
    solution = manufactured(coefficient, reaction, exact, tol=1e-7, method=method)
    assert true_error(solution, coefficient, reaction, exact) <= 1.1 * solution.error + 1e-14 and solution.converged


@pytest.mark.parametrize("reaction", ["1", "1 + cos(x)", "30*(cos(x) - cos(y))**2", "1e-6*(2 + sin(y))"])
def test_polynomials_are_certified_even_where_the_reaction_vanishes(reaction):
    coefficient, source = "3 + cos(x)*sin(y + 1)", "1 + cos(x) + sin(y)"
    rough, fine = (
        qp.solve(coefficient, source, reaction=reaction, tol=tol, method="adaptive") for tol in (1e-3, 1e-10)
    )
    assert rough.certified and true_error(rough, coefficient, reaction, fine.u) <= rough.error <= 1e-3
    assert (fine.u * reaction).mean() == pytest.approx(1, rel=1e-8)
    on_grid = qp.solve(coefficient, source, reaction=reaction, method=qp.Collocation((64, 61)))
    assert true_error(on_grid, coefficient, reaction, fine.u) < 1e-7


@given(SEEDS, st.floats(-2, 3))
def test_the_floor_lies_below_the_spectrum(seed, exponent):
    phase, k = np.random.default_rng(seed).uniform(0, 6), np.arange(-60, 61)
    problem = pose("2 + cos(x)", "1", reaction=f"{10**exponent!r}*(1 + cos(x + {phase!r}))").problem
    above = np.eye(len(k), k=1)
    reaction = 10**exponent * (np.eye(len(k)) + (above * np.exp(-1j * phase) + above.T * np.exp(1j * phase)) / 2)
    operator = np.outer(k, k) * (2 * np.eye(len(k)) + (above + above.T) / 2) + reaction
    scale = np.diag(operator).real ** -0.5
    assert problem.ellipticity.proved
    assert 0 < problem.ellipticity.floor <= np.linalg.eigvalsh(scale[:, None] * operator * scale)[0]


def test_a_matrix_and_a_large_torus():
    matrix, exact = random_medium(3, 2, 3, True)[0], qp.function("1 + sin(x - y)")
    assert (manufactured(matrix, "2 + cos(y)", exact, tol=1e-10).u - exact).norm() < 1e-9
    solution = qp.solve(f"5 + {OCTAGONAL}", 1, reaction=qp.media.star(8), tol=1e-4)
    assert solution.certified and (solution.u * solution.reaction).mean() == pytest.approx(1, rel=1e-4)


def test_a_reaction_with_jumps_against_its_closed_form():
    solution = qp.solve(1, 1, reaction="where(cos(x) > 0, 4, 0)", tol=1e-2)
    half = np.pi / 2
    at_interface = 1 / 4 + half / (2 * np.tanh(2 * half))
    assert solution.u(np.pi) == pytest.approx(at_interface + half**2 / 2, rel=solution.error)


def test_a_reaction_of_zero_is_none_and_one_comes_back_from_its_file(tmp_path):
    assert qp.solve(2, "sin(x)", reaction=0).reaction is None
    solution = qp.solve(2, 6, reaction=3)
    solution.save(tmp_path / "u.nc")
    loaded = qp.load(tmp_path / "u.nc")
    assert loaded.u(0.3) == pytest.approx(2, abs=1e-14) and loaded.reaction(0.3) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reaction": "cos(x) + 0.9"}, "reaction is negative: it is -0.1"),
        ({"reaction": -1}, "negative"),
        ({"reaction": "exp(cos(x)) - 1"}, "negative"),
        ({"reaction": "1j"}, "reaction is complex"),
        ({"reaction": 1, "method": "mesh"}, "takes no reaction"),
        ({"reaction": 1, "method": qp.Compressed(9)}, "takes no reaction"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.solve("2 + cos(x)", "sin(x)", **options)
