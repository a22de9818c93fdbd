"""Eigenstates in a window, against closed forms, the reference cases and independent oracles."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from judge.spectra_in_windows import drawn
from known import EXAMPLES, ROOT, in_process
from scipy import special
from scipy.optimize import brentq

import quasipde as qp
from quasipde.methods.mesh.states.slicing import Slicer

CASES = json.loads((ROOT / "benchmarks" / "cases_states.json").read_text())
CASES = {case["name"]: case for case in CASES if case["job"] == "eigenstates"}
AIRY, AIRY_SLOPE = (-zeros for zeros in special.ai_zeros(2)[:2])
EULER = 0.25 + (np.pi * np.arange(1, 4)) ** 2
slow = pytest.mark.slow


def assert_covers(result, exact, within=0.0):
    assert result.error <= result.tol
    assert np.abs(result.energies - exact).max() <= result.error * result._height + within


def square_well(depth):
    """The lowest level of a well on (-1, 1), with coefficient 1."""
    return brentq(lambda k: k * np.tan(k) - np.sqrt(depth - k * k), 0.1, np.pi / 2 - 1e-9, xtol=1e-15) ** 2


def round_well(depth, coefficient=1.0, density=1.0):
    """The lowest level of the unit disc, which has this coefficient and density."""

    def mismatch(energy):
        k, decay = np.sqrt(energy * density / coefficient), np.sqrt(depth - energy)
        return coefficient * k * special.j1(k) * special.k0e(decay) - decay * special.k1e(decay) * special.j0(k)

    return brentq(mismatch, 1e-6, min(depth - 1e-9, coefficient / density * 2.4048**2))


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, tol) for name in ("localised-line", "inner-states") for tol in (1e-3, 1e-7)),
        ("eightfold", 1e-6),
        ("sharp-plaid", 1e-3),
        *(pytest.param("eightfold", tol, marks=slow) for tol in (1e-3, 1e-4, 1e-5, 1e-7)),
    ],
)
def test_the_reference_cases(name, tol):
    case = CASES[name]
    result = qp.eigenstates(**case["arguments"], tol=tol)
    assert_covers(result, case["energies"], case["within"])
    # Two states whose energies agree to rounding may be any mixtures.
    is_apart = np.minimum(np.diff(case["energies"], prepend=-9), np.diff(case["energies"], append=9)) > 1e-10
    assert np.abs(result.ipr - case.get("ipr", result.ipr))[is_apart].max() < 0.1 * tol**0.5
    np.testing.assert_allclose(result.ipr, case.get("ipr", result.ipr), rtol=0.05)


EXACT = {
    "Mathieu": ("10*cos(2*x)", (0, np.pi), special.mathieu_b(np.arange(1, 7), 5), {}),
    "a trap in a wide window": ("x**2", (-1000, 1200), [1, 3, 5], {}),
    "at an eigenvalue": ("x**2", (-30, 30), [199, 201, 203], {"near": 201}),
    "below the spectrum": ("x**2", (-9, 9), [1, 3], {"near": -50}),
    "more than one block": (0, (0, np.pi), np.arange(1, 61) ** 2, {}),
    "a kink": ("abs(x)", (-20, 25), [AIRY_SLOPE[0], AIRY[0], AIRY_SLOPE[1]], {}),
    "a narrow well": ("-2e6*(1 - tanh(1000*(x - 0.377))**2)", (-30, 90), [-1e6], {}),
    "a high step": ("where(abs(x) < 1, 0, 1e8)", (-3, 3.3), [square_well(1e8)], {"tol": 1e-10}),
    "a coefficient": (0, (1, np.e), EULER, {"coefficient": "x**2"}),
    "a density": (0, (1, np.e), EULER, {"density": "1/x**2"}),
    "degenerate levels": ("x**2 + y**2", (-7, 7), [2, 4, 4, 6, 6, 6], {}),
    "a degenerate level": ("x**2 + y**2", (-6, 6), [6, 6, 6], {"near": 6, "tol": 1e-4}),
    "a matrix": ("x**2 + y**2", (-9, 9), [3, 5], {"coefficient": [[2.5, 1.5], [1.5, 2.5]]}),
    "kinks in the plane": ("abs(x) + abs(y)", (-12, 12), [2 * AIRY_SLOPE[0]], {}),
    "a disc": ("where(x**2 + y**2 < 1, 0, 20)", (-3, 3.3), [round_well(20)], {"tol": 1e-3}),
    "a cube": (0, (0, np.pi), [3, 6, 6, 6], {"dim": 3}),
}
DISC = "where(x**2 + y**2 < 1, {}, {})"
SQUARES = [["x**2", 0, 0], [0, "y**2", 0], [0, 0, "z**2"]]
SLOW_EXACT = {
    "an oblique kink": ("(abs(x + y) + abs(x - y))/sqrt(2)", (-11, 12), [2 * AIRY_SLOPE[0]], {"tol": 1e-4}),
    "a stiff disc": (DISC.format(0, 20), (-4, 4.3), [round_well(20, 4)], {"coefficient": DISC.format(4, 1)}),
    "a dense disc": (DISC.format(0, 20), (-4, 4.3), [round_well(20, 1, 12)], {"density": DISC.format(12, 1)}),
    "a tiny disc": ("where((x - 1)**2 + y**2 < 1e-4, 0, 2e5)", (-4, 4.3), [1e4 * round_well(20)], {}),
    "a billiard": (DISC.format(0, 1e6), (-1.1, 1.2), [round_well(1e6)], {"tol": 2e-2}),
    "a trap in space": ("x**2 + y**2 + z**2", (-6, 6), [3, 5, 5, 5, 7], {}),
    "a matrix in space": (0, (1, np.e), EULER[0] * 2 + EULER[:2], {"coefficient": SQUARES}),
}


@pytest.mark.parametrize("name", [*EXACT, *(pytest.param(name, marks=slow) for name in SLOW_EXACT)])
def test_closed_forms(name):
    potential, window, exact, options = (EXACT | SLOW_EXACT)[name]
    assert_covers(qp.eigenstates(potential, window, len(exact), **{"coefficient": 1} | options), exact, 1e-12)


def test_the_close_triplet_of_coffey_and_evans():
    result = qp.eigenstates("400*sin(2*x)**2 - 40*cos(2*x)", (-np.pi / 2, np.pi / 2), 3, near=151, coefficient=1)
    assert result.energies == pytest.approx([151.462778, 151.463224, 151.463669], abs=6e-7)
    assert "3 to 5 from the bottom, counted by inertia" in str(result)


def test_a_band_narrower_than_rounding_gives_orthonormal_states_at_its_energy():
    result = qp.eigenstates("800*cos(2*x)", (0, 60 * np.pi), 3, coefficient=1)
    assert_covers(result, special.mathieu_b(1, 400), 1e-10)
    x = np.linspace(0, 60 * np.pi, 20_001)
    values = np.array([state(x) for state in result.states])
    assert values @ values.T * x[1] == pytest.approx(np.eye(3), abs=1e-7)


def test_the_count_finds_a_state_that_the_iteration_has_skipped(monkeypatch):
    find, calls = Slicer.find, []

    def skipping(slicer):
        calls.append(slicer)
        if len(calls) > 2:
            return find(slicer)
        slicer._lock(slicer.goal.count + 1)
        kept = np.argsort(slicer.energies)[1:]
        slicer.energies, slicer.errors, slicer.vectors = (
            slicer.energies[kept],
            slicer.errors[kept],
            slicer.vectors[kept],
        )
        return slicer._level()

    honest = qp.eigenstates("cos(x) + cos(sqrt(2)*x)", (0, 200), 4)
    monkeypatch.setattr(Slicer, "find", skipping)
    assert_covers(qp.eigenstates("cos(x) + cos(sqrt(2)*x)", (0, 200), 4), honest.energies, 1e-12)
    assert len(calls) > 2


@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_random_lines_are_within_their_error(number):
    problem = drawn(20 * number)[1]
    result = qp.eigenstates(**problem.arguments)
    assert problem.distance(result.energies) <= result.error * result._height + problem.within


@slow
@pytest.mark.parametrize("seed", [1008, 1009, 1012, 1014, 1016, 1017, 1019])
def test_random_problems_beyond_a_line_are_within_their_error(seed):
    problem = drawn(seed)[1]
    result = qp.eigenstates(**problem.arguments)
    assert problem.distance(result.energies) <= result.error * result._height + problem.within


def test_a_long_window_reaches_the_edge_of_the_band():
    result = qp.eigenstates("2*cos(2*x)", (0, 2000 * np.pi), coefficient=1)
    assert 0 < result.energies[0] - special.mathieu_a(0, 1) < 1e-6
    assert 1 < result.ipr[0] * 2000 * np.pi < 3


def test_a_trap_may_be_added_to_a_medium_and_voxels_are_followed():
    layers = qp.Function.from_samples([0, 0, 5, 5, 5, 0], [[2 * np.pi / 6]], kind="voxels")
    result = qp.eigenstates(layers + "x**2/9", (-9, 9), 3)
    assert result.tol == 1e-2
    assert_covers(result, qp.eigenstates("where(mod(x - 1.5, 6) < 3, 5, 0) + x**2/9", (-9, 9), 3).energies, 1e-10)


def test_voxels_in_the_plane_are_sums_of_their_lines():
    layers, waves = np.array([0.0, 5, 5, 0]), np.pi / 2 * np.eye(2)
    line = qp.eigenstates("where(mod(x - 0.5, 4) < 2, 5, 0)", (0, 5))
    plane = qp.Function.from_samples(np.add.outer(layers, layers), waves, kind="voxels")
    assert_covers(qp.eigenstates(plane, (0, 5), tol=1e-7), 2 * line.energies, 1e-11)


@slow
def test_the_error_allows_for_the_corner_of_a_checkerboard():
    problem = {"window": [(0.5, 5.6), (1, 6)], "count": 3, "coefficient": "where(sin(x)*sin(y) > 0, 10, 1)"}
    assert_covers(qp.eigenstates(0, **problem), qp.eigenstates(0, **problem, tol=1e-5).energies)


@pytest.fixture(scope="module")
def oscillator():
    return qp.eigenstates("(x**2 + 4*y**2)/2", [(-7, 7), (-5, 5)], 2, tol=1e-8)


def test_states_are_functions_that_vanish_outside_the_window(oscillator):
    x, y = np.random.default_rng(0).uniform(-2, 2, (2, 30))
    exact, state = 2**0.25 / np.sqrt(np.pi) * np.exp(-(x**2) / 2 - y**2), oscillator.states[0]
    assert state(x, y) == pytest.approx(exact, abs=1e-5)
    assert np.diag(state(x[:, None], y)) == pytest.approx(exact, abs=1e-5)
    assert state.grad()[1](x, y) == pytest.approx(-2 * y * exact, abs=1e-3)
    assert (state**2)(x, y) == pytest.approx(exact**2, abs=1e-5)
    assert not state([-7.001, 7.1, 0], [0, 0, -50]).any()
    assert oscillator.ipr == pytest.approx(np.array([1, 0.75]) / (2**0.5 * np.pi), rel=1e-5)
    with pytest.raises(qp.InputError, match="not quasiperiodic"):
        qp.homogenize(1 + state**2)


def test_a_result_is_saved_and_exported_whole(oscillator, tmp_path):
    oscillator.save(tmp_path / "states.nc")
    for copy in (qp.load(tmp_path / "states.nc"), pickle.loads(pickle.dumps(oscillator))):
        assert str(copy) == str(oscillator)
        assert [state(0.3, 0.4) for state in copy.states] == [state(0.3, 0.4) for state in oscillator.states]
        copy.export(tmp_path / "states.csv", points=5)
        table = np.genfromtxt(tmp_path / "states.csv", delimiter=",", names=True)
        assert table["potential"] == pytest.approx((table["x"] ** 2 + 4 * table["y"] ** 2) / 2)
        assert table["state_2"] == pytest.approx(oscillator.states[1](table["x"], table["y"]))


@slow
def test_the_pictures(oscillator):
    from matplotlib.figure import Figure

    line = qp.eigenstates("x**2/2", (-8, 8), 3)
    for result, kind, scale in [(line, "states", "linear"), (line, "logarithm", "log"), (line, "participation", "log")]:
        assert result.plot(Figure().subplots(), kind=kind).get_yscale() == scale
    assert line.plot(Figure().subplots(), kind="state_1").lines[0].get_ydata().max() == pytest.approx(
        np.pi**-0.25, 1e-4
    )
    assert oscillator.plot(Figure().subplots(), kind="logarithm_2", points=90).images[0].get_array().min() > 0
    assert oscillator.states[0].plot(Figure().subplots(), points=90).get_xlim()[1] == pytest.approx(7, abs=0.1)


def test_the_command_and_a_sweep(tmp_path):
    flags = ["--potential", "x**2 + y**2", "--coefficient", "1", "--count", "2", "--tol", "1e-4", "--json"]
    facts = json.loads(in_process("eigenstates", *flags, "--window", "-6:6,-5:5").stdout)
    assert facts["energies"] == pytest.approx([2, 4], abs=1e-3)
    assert facts["window"] == [[-6, 6], [-5, 5]]
    in_process(
        "eigenstates",
        EXAMPLES / "trap.toml",
        "--sweep",
        "depth=0,1",
        "--window",
        "-150:150",
        "--out",
        tmp_path / "s.csv",
    )
    assert "energy6" in (tmp_path / "s.csv").read_text()
    table = qp.sweep(qp.eigenstates, "k**2*x**2/2", (-9, 9), 2, over={"k": [1, 2]})
    assert table["energy2"] == pytest.approx([1.5, 3])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("x", (1, 1)), {}, "is empty"),
        (("x", (0, np.inf)), {}, "window must be finite"),
        (("x", 5), {}, r"give \(low, high\)"),
        (("x + y", [(0, 1)]), {}, r"medium is in R\^2"),
        (("x", (0, 1), 0), {}, "count must be a positive integer"),
        (("x", (0, 1), 10**9), {}, "lower count"),
        (("x", (0, 1)), {"near": 1e30}, "lower near"),
        (("cos(x + y)", (0, 1e9)), {}, "narrow the window"),
        (("1/(x - 0.3)", (0, 1)), {}, "potential is infinite at x = 0.3,"),
        (("log(x**2 + y**2)", (-1, 2)), {}, "potential is infinite at x = 0, y = 0"),
        (("tan(x)", (0, 2)), {}, "potential is infinite at x = 1.5707"),
        (("sqrt(x)", (-1, 1)), {}, "potential is not defined"),
        (("1j*x", (0, 1)), {}, "potential is complex"),
        ((0, (-1, 2)), {"coefficient": "x**2"}, "coefficient is not positive at x = 0;"),
        ((0, (-1, 2)), {"density": "x"}, "density is not positive"),
        ((0, (0, 2)), {"coefficient": [[1, "x"], ["x", 1]]}, "not positive definite"),
        ((0, (0, 2)), {"coefficient": [[9, "x"], ["y", 9]]}, "not symmetric"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(qp.InputError, match=message):
        qp.eigenstates(*arguments, **options)


def test_poles_outside_the_window_and_removable_ones_are_taken():
    assert_covers(qp.eigenstates("2/cos(x)**2", (-1.5707, 1.5707), 2, coefficient=1), [4, 9], 1e-9)
    assert -1 < qp.eigenstates("-sin(x)/x", (-12, 12)).energies[0] < -0.5


def test_a_trap_may_rise_by_sixty_orders_of_magnitude():
    assert_covers(qp.eigenstates("exp(x**2)", (-12, 12), 2), qp.eigenstates("exp(x**2)", (-4, 4), 2).energies, 1e-9)


def test_too_little_memory_leaves_the_best_answer():
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.eigenstates("x**2 + y**2", (-6, 6), coefficient=1, tol=1e-12, max_memory="6MB")
    result = stopped.value.result
    assert abs(result.energies[0] - 2) < 2 * result.error


@pytest.mark.parametrize(("cut", "near"), [(1e-9, None), (1e-12, None), (1e-9, -0.1)])
def test_hydrogen_beside_its_deep_and_narrow_minimum(cut, near):
    levels = np.arange(1, 4) + (near is not None)
    result = qp.eigenstates("-1/x", (cut, 120), 3, near=near)
    np.testing.assert_allclose(result.energies, -0.5 / levels**2, rtol=1e-5)
