"""What users' scripts expect: pickles, operators, names, SymPy, launchers, and memory that keeps to its limit."""

import json
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
import sympy
from known import in_process, voxels
from probes import best

import quasipde as qp
from quasipde.runtime import ranks

X = np.linspace(-7, 7, 101) + 0.0123
DISCS = "where((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < 0.1, 10, 1)"
PULSES = "exp(-500*(mod(x,1)-0.5)**2)"
JOBS = {
    "laminate": lambda: qp.homogenize("where(cos(x) > 0, 3, 1)"),
    "lambda": lambda: qp.homogenize(qp.Function.from_parent(lambda y: 2 + np.cos(y), [[1]])),
    "voxels": lambda: qp.homogenize(voxels(np.array([[1.0, 4], [4, 4]]))),
    "solve": lambda: qp.solve("2 + cos(x)", "sin(x)"),
    "heat": lambda: qp.heat("2 + cos(x)", "sin(x)", [1, 2]),
    "nonlinear": lambda: qp.homogenize_nonlinear("(2 + cos(x))*g**4/4", [1]),
}
SLOW_JOBS = {
    "discs": lambda: qp.homogenize(DISCS, tol=0.05),
    "solid": lambda: qp.homogenize(qp.Elastic(young=DISCS, poisson=0.3), tol=0.1),
    "tiling": lambda: qp.homogenize(qp.media.tiling("penrose", [1, 2]), tol=0.2),
}


@pytest.mark.filterwarnings("ignore:the medium has jumps")
@pytest.mark.parametrize("name", [*JOBS, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW_JOBS)])
def test_results_and_their_functions_pickle(name):
    result = (JOBS | SLOW_JOBS)[name]()
    copy, point = pickle.loads(pickle.dumps(result)), [0.3] * len(result.projection)
    assert str(copy) == str(result)
    for ours, theirs in zip(result._unknowns, copy._unknowns, strict=True):
        assert ours(*point) == theirs(*point) == pickle.loads(pickle.dumps(ours))(*point)
    for name, values in result._fields([np.array([0.3])] * len(point)).items():
        assert copy._fields([np.array([0.3])] * len(point))[name] == values


@pytest.mark.parametrize(
    "operation",
    [
        *(np.sin, np.cos, np.tan, np.exp, np.log, np.sqrt, np.tanh, np.sinh, np.cosh, np.arcsin, np.arccos, np.arctan),
        lambda f: 1 / f + f / 3 - f**2 + 2**f + f**f + np.float64(2) * f - np.float64(1) / f,
        lambda f: abs(f - 0.5) + np.sign(f - 0.5) + np.minimum(f, 0.4) + np.maximum(0.6, f) + np.square(f),
        lambda f: np.floor(9 * f) + np.ceil(7 * f) + np.round(5 * f) + np.mod(f, 0.3) + np.heaviside(f - 0.5, 1),
        lambda f: np.where((f > 0.3) & (f <= 0.6) | (f >= 0.8), f, -1),
        lambda f: np.clip(f, 0.4, 0.6) + np.clip(f, None, 0.5) + 9 * (np.floor(9 * f) == 4) + ~(f > 0.5),
        lambda f: np.where(np.floor(9 * f) != np.floor(8 * f), 3, 1) * np.equal(np.floor(3 * f), 1),
    ],
)
def test_a_function_computes_as_its_values_do(operation):
    f = qp.function("0.5 + cos(x)/5 + sin(sqrt(2)*x)/5")
    np.testing.assert_allclose(operation(f)(X), operation(f(X)), rtol=1e-12)


def test_python_cannot_take_a_condition_for_true():
    f = qp.function("2 + cos(x)")
    for mistake in (lambda: 1.5 < f < 2.5, lambda: max(f, 2), lambda: np.max([f, 2]), lambda: not f > 2):
        with pytest.raises(TypeError, match="true in some places"):
            mistake()
    assert [bool(test) for test in (f, f == f, f != 2, f == 2, f == "f", f in [1, None, f + 0])] == [1, 1, 1, 0, 0, 0]
    assert qp.solve(1, "sin(x)", reaction=f > 0).u(1.0) == pytest.approx(np.sin(1) / 2, rel=1e-2)


def test_a_mediums_name_is_a_coefficient():
    assert qp.function(" Octagonal")(1, 2) == qp.media.star(8)(1, 2)
    assert (qp.homogenize("octagonal", tol=1e-3).tensor == qp.homogenize(qp.media.star(8), tol=1e-3).tensor).all()
    with pytest.raises(qp.InputError, match="needs name.*media.tiling"):
        qp.homogenize("tiling")


def test_more_of_sympy():
    x, e = sympy.symbols("x e")
    wave = sympy.cos(x)
    for expression in [
        sympy.Heaviside(wave) + sympy.Heaviside(sympy.sin(x), 0) + sympy.Heaviside(sympy.floor(2 * wave), 0.25),
        sympy.Piecewise((2, sympy.Not((wave > 0) & (sympy.sin(x) > 0))), (sympy.E, True)),
        sympy.frac(x / 3) + sympy.ceiling(x) - x + sympy.ceiling(3 * wave),
        sympy.cot(x) + sympy.cot(1 + wave / 2),
    ]:
        exact = [float(expression.subs(x, place)) for place in X[::10]]
        np.testing.assert_allclose(qp.function(expression)(X[::10]), exact, rtol=1e-10)
    with pytest.raises(qp.InputError, match="symbol e has no value"):
        qp.function(2 + e * wave)


@pytest.mark.parametrize(("key", "used"), [*zip("µμµϕϵλπΩς", "µµμφϵλπΩς"), ("Δπ", "Δπ"), ("cot", "cot")])
def test_greek_parameters(key, used, tmp_path):
    (tmp_path / "p.toml").write_text(f'coefficient = "{used} + 4*cos(x)"\n[parameters]\n{key} = 5', encoding="utf-8")
    assert json.loads(in_process("homogenize", tmp_path / "p.toml", "--json").stdout)["tensor"] == [[pytest.approx(3)]]


def test_mod_that_joins_up_is_no_jump():
    # Each pulse spreads as a Gaussian does.
    spread = 1 + 4 * 500 * 1e-3
    assert qp.heat(1, PULSES, 1e-3).u[0](0.55) == pytest.approx(np.exp(-500 * 0.05**2 / spread) / spread**0.5)
    assert qp.function(PULSES).grad()[0](1.52) == pytest.approx(-20 * np.exp(-0.2))
    for jumping in ("mod(x, 1)", "exp(-50*(mod(x, 1) - 0.4)**2)", "mod(x, 1)*exp(500*(cos(y) - 1))"):
        with pytest.raises(qp.InputError, match="has jumps"):
            qp.heat(1, jumping, 1)


def test_a_launcher_that_gives_only_a_port(monkeypatch):
    for name, value in {"PMI_PORT": "node:1", "PMI_ID": "0", "MPI_LOCALNRANKS": "1"}.items():
        monkeypatch.setenv(name, value)
    assert not ranks.runs_alone()
    monkeypatch.setenv("PMI_ID", "2")
    assert (ranks.launcher_rank(), ranks.launcher_size()) == (2, 3)
    monkeypatch.setenv(ranks.ALONE, "1")
    assert ranks.runs_alone()


A = "4 + cos(x) + cos(sqrt(2)*x) + cos(sqrt(3)*y) + cos(x + y)/2"
B = "exp(cos(x) + cos(sqrt(2)*y)*cos(sqrt(3)*x))"
SCAN = qp.Function.from_samples(1.0 + 9 * (np.random.default_rng(0).random((60, 60, 60)) < 0.5), np.eye(3))
MANY_TIMES = np.linspace(0, 300, 2000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "limit"),
    [
        (partial(qp.heat, "2+cos(x)", "sin(x)", 1e5), 200e6),
        (partial(qp.heat, "2+cos(x)", "sin(x)", MANY_TIMES, source="cos(x)", method="collocation", tol=1e-5), 30e6),
        (partial(qp.heat, A, "sin(x)", [1, 5]), 30e6),
        (partial(qp.wave, A, "sin(x)", [1, 9]), 30e6),
        (partial(qp.wave, B, "sin(x)", 1, tol=1e-3), 60e6),
        (partial(qp.schrodinger, A, 1, [1, 9]), 30e6),
        (partial(qp.homogenize, A, tol=1e-14), 10e6),
        (partial(qp.homogenize, B, tol=1e-14), 10e6),
        (partial(qp.homogenize, qp.Elastic(young=A, poisson=0.3), tol=1e-14), 10e6),
        (partial(qp.homogenize, SCAN, tol=1e-3), 30e6),
        (partial(qp.homogenize, DISCS, tol=1e-4), 30e6),
        (partial(qp.solve, A, "sin(x)", tol=1e-12), 10e6),
        (partial(qp.solve, B, "sin(x)", reaction=1, tol=1e-12), 30e6),
        (partial(qp.homogenize_nonlinear, f"({A})*(g**2 + g**4)", [1, 0], tol=1e-12), 30e6),
    ],
)
def test_every_job_keeps_to_its_memory(job, limit):
    def peak():
        tracemalloc.start()
        try:
            best(job, max_memory=limit)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Imports and compiled kernels are no part of a job, so one that may have loaded some is measured again.
    assert peak() <= limit or peak() <= limit
