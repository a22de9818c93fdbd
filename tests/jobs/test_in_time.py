"""heat, wave and schrodinger, against closed forms, dense eigenvectors, the references and time reversal."""

import json

import meshio
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from known import OCTAGONAL, SEEDS, random_medium
from outlook import IN_TIME, evolved
from PIL import Image
from scipy.linalg import eigh

import quasipde as qp
from quasipde.lattice.cosets import cosets

METHODS = pytest.mark.parametrize("method", ["adaptive", "collocation"])


def true_error(result, exact, initial):
    """`exact` has a Function for each time."""
    largest = max(qp.function(u).norm() for u in (initial, *exact))
    return max((found - u).norm() for found, u in zip(result.u, exact, strict=True)) / largest


@pytest.mark.parametrize("name", IN_TIME)
def test_reference_cases(name):
    case, finest = IN_TIME[name], evolved(name, tol=1e-9)
    exact = np.array(case["real"]) + 1j * np.array(case["imaginary"])
    # At a point the error may be a few times its root mean square.
    assert np.sqrt(np.mean(np.abs(finest.u[0](*case["points"]) - exact) ** 2)) <= finest.error + case["within"]
    for tol in (1e-3, 1e-6):
        result = evolved(name, tol=tol)
        assert result.certified and true_error(result, finest.u, case["arguments"]["initial"]) <= result.error <= tol


@METHODS
def test_constant_coefficients(method):
    times, matrix = [0.7, 0, 0.2, 0.7], [[2, 0.5], [0.5, 1]]  # The wave (1, 2) has the eigenvalue 8.
    cases = [
        (
            qp.heat(matrix, "cos(x + 2*y)", times, source="3 + 9*sin(x + 2*y)", reaction=1, method=method),
            "exp(-9*T)*cos(x + 2*y) + 3*(1 - exp(-T)) + (1 - exp(-9*T))*sin(x + 2*y)",
        ),
        (
            qp.wave(matrix, "cos(x + 2*y)", times, velocity="1 + 2*sin(x + 2*y)", density=2, method=method),
            "cos(x + 2*y - 2*T) + T",
        ),
        (qp.schrodinger(3, "exp(1j*(x + 2*y))", times, coefficient=matrix, method=method), "exp(1j*(x + 2*y - 11*T))"),
        (qp.heat(1, 0, times, source=2, dim=2, method=method), "2*T"),
    ]
    for result, formula in cases:
        exact = [qp.function(formula.replace("T", str(time)), 2) for time in times]
        assert list(result.times) == times and true_error(result, exact, exact[1]) <= result.error + 1e-15 < 1e-8


def by_eigenvectors(equation, a, v, rho, state, shift, times):
    """On a periodic line. Each argument is the amplitudes of the modes -1, 0 and 1."""
    k = np.arange(-70, 71)

    def matrix(amplitudes):
        return sum(amplitude * np.eye(len(k), k=1 - place) for place, amplitude in enumerate(amplitudes))

    rates, vectors = eigh(np.outer(k + shift, k + shift) * matrix(a) + matrix(v), matrix(rho))
    first, second = (vectors.conj().T @ matrix(rho) @ np.pad(own, 69) for own in state)
    for t in times:
        if equation == "heat":
            weights = np.exp(-rates * t) * first - np.expm1(-rates * t) / rates * second
        elif equation == "wave":
            weights = np.cos(np.sqrt(rates) * t) * first + np.sin(np.sqrt(rates) * t) / np.sqrt(rates) * second
        else:
            weights = np.exp(-1j * rates * t) * first
        yield qp.Function.from_modes(np.column_stack([k, 0 * k + 1]), vectors @ weights, [[1, shift]])


@METHODS
@given(SEEDS, st.sampled_from(["heat", "wave", "schrodinger"]), st.floats(-8, -2))
def test_random_lines_against_dense_eigenvectors(method, seed, equation, exponent):
    rng = np.random.default_rng(seed)
    shift, times = rng.uniform(0.1, 0.4), rng.uniform(0 if equation == "heat" else -3, 3, 3)

    def real(mean, size):
        amplitude = size * rng.random() * np.exp(6j * rng.random())
        return [np.conj(amplitude), mean, amplitude]

    a, state = real(1, 0.3), rng.normal(size=(2, 3)) + 1j * rng.normal(size=(2, 3))
    v, rho = ([0, 0, 0], real(2, 0.6)) if equation == "wave" else (real(rng.normal(), 1), [0, 1, 0])
    conductor, potential, density = (qp.Function.from_modes([[-1], [0], [1]], own, [[1]]) for own in (a, v, rho))
    initial, second = (qp.Function.from_modes([[-1, 1], [0, 1], [1, 1]], own, [[1, shift]]) for own in state)
    options = {"tol": 10**exponent, "method": method}
    if equation == "heat":
        result = qp.heat(conductor, initial, times, source=second, reaction=potential, **options)
    elif equation == "wave":
        result = qp.wave(conductor, initial, times, velocity=second, density=density, **options)
    else:
        result = qp.schrodinger(potential, initial, times, coefficient=conductor, **options)
    exact = list(by_eigenvectors(equation, a, v, rho, state, shift, times))
    assert result.certified == (method == "adaptive")
    assert true_error(result, exact, initial) <= result.error + 3e-11 and result.error <= result.tol


@given(SEEDS, st.sampled_from(["heat", "wave"]), st.booleans(), st.booleans(), st.floats(-6, -2))
def test_a_real_solution_on_half_the_modes_is_the_real_part_of_a_complex_one(seed, equation, is_even, sines, exponent):
    rng = np.random.default_rng(seed)

    def waves(mean, size, has_phases):
        phases = rng.uniform(0, 6, 3) * has_phases
        angles = zip(rng.uniform(0, size, 3), ["x", "sqrt(2)*x + y", "x - sqrt(2)*x - y"], phases)
        return qp.function(f"{mean} + " + " + ".join("{}*cos({} + {})".format(*own) for own in angles))

    a, other = waves(1, 0.25, not is_even), waves(1, 0.25, not is_even)
    initial, second = waves(rng.integers(2), 1, sines), waves(rng.integers(2), 1, sines)

    def evolved(factor, tol):
        if equation == "heat":
            return qp.heat(a, factor * initial, [0.1, 0.4], source=factor * second, reaction=other - 1, tol=tol)
        return qp.wave(a, factor * initial, [-0.2, 0.5], velocity=factor * second, density=other, tol=tol)

    folded, whole = evolved(1, 10**exponent), evolved(1j, 1e-8)
    assert folded.certified and folded.modes % 2 == 1
    assert true_error(folded, [-1j * u for u in whole.u], initial) <= folded.error + whole.error
    assert folded.error <= folded.tol


@METHODS
def test_a_manufactured_steady_state_stays_in_a_medium_of_matrices(method):
    matrix, u = random_medium(1, 2, 3, True)[0], qp.function("1 + sin(x - y)")
    result = qp.heat(
        matrix, u, [0.1, 0.3], source=qp.source_for(matrix, u) + 2 * u, reaction=2, method=method, tol=1e-5
    )
    assert true_error(result, [u, u], u) <= result.error


def test_smooth_data_run_on_a_grid_and_a_ground_state_only_turns():
    ground = qp.function("exp(cos(x) + cos(sqrt(2)*y))")  # Its potential is half its Laplacian over it, plus 1.
    result = qp.schrodinger("1 + (sin(x)**2 - cos(x))/2 + sin(sqrt(2)*y)**2 - cos(sqrt(2)*y)", ground, 0.5)
    assert result.method == "collocation" and not result.certified
    assert true_error(result, [ground * np.exp(-0.5j)], ground) <= result.error <= 1e-8
    cooled = qp.heat("exp(cos(x))", "cos(x/2)", 0.4)
    on_line = qp.heat("exp(cos(x))", "cos(x/2)", 0.4, method=qp.Collocation(64))
    assert on_line.error is None and true_error(cooled, on_line.u, "cos(x/2)") <= cooled.error


def test_time_reversal_and_what_is_conserved():
    there = qp.schrodinger("cos(x) + sin(sqrt(2)*x)", "exp(0.3j*x)", 12)
    back = qp.schrodinger("cos(x) + sin(sqrt(2)*x)", there.u[0], -12)
    assert (back.u[0] - "exp(0.3j*x)").norm() <= there.error + back.error
    assert there._findings.conserved["norm"] == pytest.approx([1, 1], abs=1e-9)
    waves = qp.wave("3 + cos(x)", "cos(x/3)", [-9, 9], density="2 + sin(x)", tol=1e-6)
    assert (waves.u[0] - waves.u[1]).norm() < 1e-6 < (waves.u[1] - "cos(x/3)").norm()
    assert waves._findings.conserved["energy"] == pytest.approx([1 / 12, 1 / 12], rel=1e-6)
    assert dict(qp.heat("3 + cos(x)", "2 + sin(x)", 1)._summary())["mean"].startswith("2 at the start")


@METHODS
def test_many_times_take_no_more_products(method):
    times = np.linspace(0, 4, 300)
    one, many = (qp.wave("3 + cos(x)", "cos(x/3)", own, method=method) for own in (times[[111, -1]], times))
    assert many.iterations < 1.1 * one.iterations and (many.u[111] - one.u[0]).norm() < one.error + many.error


@METHODS
def test_a_span_too_long_for_memory_keeps_the_times_reached(method):
    potential, times = (
        "cos(x) + cos(sqrt(2)*x) + cos(sqrt(3)*x)",
        [0.01, 0.1, 0.3, 3 if method == "collocation" else 300],
    )
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.schrodinger(potential, 1, times, method=method, max_memory="6MB", tol=1e-5)
    result = stopped.value.result
    assert 0 < len(result.times) < 4 and list(result.times) == times[: len(result.times)] and not result.converged
    assert true_error(result, qp.schrodinger(potential, 1, result.times, tol=1e-11).u, 1) <= result.error <= 1e-5


@given(SEEDS)
def test_modes_share_a_remainder_exactly_when_the_medium_joins_them(seed):
    rng = np.random.default_rng(seed)
    generators, indices = 2 * rng.integers(-4, 5, (3, 4)), rng.integers(-9, 10, (5, 4))
    remainders, steps = cosets(generators, indices)
    assert (remainders + steps @ generators == indices).all()
    assert (cosets(generators, indices + rng.integers(-5, 6, (5, 3)) @ generators)[0] == remainders).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qp.heat(1, "cos(x)", [1, -1]), "cannot run backwards"),
        (lambda: qp.wave(1, "cos(x)", [np.nan]), "NaN"),
        (lambda: qp.wave(1, "cos(x)", []), "times must be"),
        (lambda: qp.schrodinger("1j*cos(x)", 1, 1), "potential is complex"),
        (lambda: qp.wave(1, "cos(x)", 1, density="cos(x)"), "density is not positive"),
        (lambda: qp.wave(1, "cos(x)", 1, density=0), "density is not positive"),
        (lambda: qp.heat("cos(x)", "cos(x)", 1), "coefficient is not positive"),
        (lambda: qp.schrodinger(0, "tanh(x)", 1), "initial: .*not quasiperiodic.*does not decay"),
        (lambda: qp.heat("2 + sign(cos(x))", "cos(x)", 1), "coefficient has jumps.*tanh"),
        (lambda: qp.wave(1, "sign(cos(x))", 1), "initial state has jumps"),
        (lambda: qp.heat(1, "cos(x)", 1, method="mesh"), "Adaptive or Collocation"),
        (lambda: qp.heat("exp(cos(x))", "cos(x)", 1, method="adaptive"), "use Collocation"),
        (lambda: qp.heat(qp.Elastic(young=1, poisson=0.3), "cos(x)", 1), "not Elastic"),
        (lambda: qp.heat(1, "cos(y)", 1, dim=1), "initial"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qp.InputError, match=message):
        call()


def test_files_and_pictures(tmp_path):
    result = qp.wave(f"5 + {OCTAGONAL}", "cos(x)", [0, 0.2, 0.1], density="2 + cos(y)", tol=1e-3)
    result.save(tmp_path / "u.nc")
    loaded = qp.load(tmp_path / "u.nc")
    assert loaded.u[1](1, 2) == result.u[1](1, 2) and loaded._summary() == result._summary()
    with xarray.open_dataset(tmp_path / "u.nc") as data:
        assert data.amplitude_real.dims == ("time", "mode") and list(data.time) == [0, 0.2, 0.1]
    for suffix in ("csv", "mat", "vtk", "gif"):
        loaded.export(tmp_path / f"u.{suffix}", window=(0, 2), points=5)
    table = np.genfromtxt(tmp_path / "u.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "x", "y", "coefficient", "density", "u") and len(table) == 75
    np.testing.assert_allclose(table["u"][25:50], result.u[1](table["x"][25:50], table["y"][25:50]), atol=1e-14)
    series = json.loads((tmp_path / "u.vtk.series").read_text())["files"]
    assert [frame["time"] for frame in series] == [0, 0.1, 0.2]
    assert meshio.read(tmp_path / series[2]["name"]).point_data["u"].flat[0] == pytest.approx(result.u[1](0, 0))
    assert Image.open(tmp_path / "u.gif").n_frames == 3
    frames = [ax.get_title() for ax in loaded.plot(points=100).figure.axes if ax.get_title()]
    assert frames == ["u, t = 0", "u, t = 0.1", "u, t = 0.2"]
    assert qp.schrodinger("cos(x)", 1, np.linspace(0, 1, 9)).plot().get_ylabel() == "t"


@pytest.mark.slow
def test_the_commands(command, process, tmp_path):
    (tmp_path / "p.toml").write_text(
        'coefficient = "density"\ninitial = "sin(x)"\ntimes = "0:1:3"\n[parameters]\ndensity = 2\n'
    )
    printed = json.loads(process("heat", "p.toml", "--json", "--out", "u.nc", "--plot", "u.pdf").stdout)
    assert printed["rms_u"] == pytest.approx(np.exp([0, -1, -2]) / np.sqrt(2), abs=1e-8) and printed["certified"]
    command("wave", "p.toml", "--times", "pi", "--sweep", "density=1:4:2")
    table = np.genfromtxt(tmp_path / "p-density.csv", delimiter=",", names=True, dtype=None, encoding=None)
    np.testing.assert_allclose([table["rms_u"] ** 2, table["final_energy"]], [[0.5, 0.5], [0.25, 1]], atol=1e-7)
    flags = "--potential", "cos(x)", "--initial", "1", "--times", "0.5,1", "--plot", "u.gif"
    assert "norm      1 at the start" in command("schrodinger", *flags).stdout
    assert "needs potential" in command("schrodinger", "p.toml", status=2).stderr
    assert "has initial" in command("solve", "p.toml", "--source", "sin(x)", status=2).stderr
    flags = "--coefficient", "2 + cos(x)", "--exact", "1 + sin(x)", "--reaction", "1 + cos(x)", "--json"
    printed = json.loads(command("solve", *flags).stdout)
    assert printed["true_error"] <= printed["error"] <= 1e-8


@METHODS
@pytest.mark.parametrize("size", ["1e-200", "1e200"])
def test_the_size_of_the_state_does_not_matter(size, method):
    plain, scaled = (qp.heat("2 + cos(x)", f"{own}*sin(x)", 1, method=method) for own in (1, size))
    assert scaled.u[0](1.0) / float(size) == pytest.approx(plain.u[0](1.0), abs=1e-7) and scaled.error > 0


def test_the_bound_holds_near_rounding():
    result = qp.schrodinger("cos(x)", "exp(0.3j*x)", 3, tol=1e-12)
    k = np.arange(-14, 15)
    rates, vectors = eigh(np.diag((k + 0.3) ** 2 / 2) + (np.eye(29, k=1) + np.eye(29, k=-1)) / 2)
    exact = np.exp(1j * (k + 0.3)) @ vectors @ (np.exp(-3j * rates) * vectors[14])
    assert abs(result.u[0](1.0) - exact) < result.error


def test_long_waves_that_a_negative_reaction_feeds_are_not_missed():
    def grown(method):
        return qp.heat("1 + 0.1*exp(cos(x))", "exp(5.01j*x)", 3, reaction=-4, tol=1e-3, method=method)

    result, fine = grown(None), grown(qp.Collocation(45))
    assert true_error(result, fine.u, 1) <= result.error < fine.u[0].norm()
    assert qp.heat("2 + cos(x)", "1 + sin(x)", 10, reaction="3*cos(x)").method == "collocation"


def test_a_smooth_source_reaches_its_steady_state():
    result = qp.heat("2 + cos(x)", 0, 100, source="exp(cos(x))", reaction=1)
    assert (result.u[0] - qp.solve("2 + cos(x)", "exp(cos(x))", reaction=1, tol=1e-12).u).norm() < 2 * result.error


@pytest.mark.parametrize("memory", [1e5, 3e5, 5e5, 1e6])
def test_a_set_that_fills_the_memory_leaves_room_to_reach_a_time(memory):
    medium = [["4 + sin(x) + cos(y)", "sin(x + y + 1)/2"], ["sin(x + y + 1)/2", "3 + sin(y)"]]
    options = {"reaction": "1 + sin(x - y)", "source": "1 + sin(y/2)", "tol": 1e-10, "max_memory": memory}
    with pytest.raises(qp.ConvergenceError) as stopped:
        qp.heat(medium, "1 + sin(x/2 + y/2)", [0.2, 1], **options)
    assert stopped.value.result.times[0] == 0.2
