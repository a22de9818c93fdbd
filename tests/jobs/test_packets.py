"""Packets, against closed forms, the reference cases and a large fixed grid."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
import states
from hypothesis import given, settings
from hypothesis import strategies as st
from known import ROOT, in_process

import quasipde as qp

CASES = {
    case["name"]: case for case in json.loads((ROOT / "benchmarks/cases_states.json").read_text()) if "points" in case
}
SLOW = pytest.mark.slow


def true_error(result, exact, *ticks):
    """As `error` is defined, by a sum over these points."""
    x = np.meshgrid(*ticks, indexing="ij", sparse=True)
    largest = max(np.linalg.norm(exact(t, *x)) for t in (0, *result.times))
    return max(np.linalg.norm(u(*x) - exact(t, *x)) for t, u in zip(result.times, result.u)) / largest


def gaussian(t, x, centre=0.0, width=1.0, wave_number=0.0):
    """The free packet of i u_t = -u_xx / 2. With t = -2i s it is that of u_s = u_xx."""
    ratio, moved = 1 + 1j * t / width**2, x - centre - wave_number * t
    return np.exp(-(moved**2) / (2 * width**2 * ratio) + 1j * wave_number * (x - wave_number * t / 2)) / ratio**0.5


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, tol) for name in ("packet-line", "hot-spot") for tol in (1e-3, 1e-7)),
        *(
            pytest.param(name, tol, marks=SLOW)
            for name in ("packet-octagonal", "pulse-octagonal")
            for tol in (1e-3, 1e-7)
        ),
    ],
)
def test_the_reference_cases(name, tol):
    case = CASES[name]
    result = getattr(qp, case["job"])(**case["arguments"], tol=tol)
    exact = np.array(case["real"]) + 1j * np.array(case["imaginary"])
    assert np.abs(result.u[0](*case["points"]) - exact).max() <= result.error <= tol
    assert result.centre[0] == pytest.approx(case["centre"], abs=tol * case["spread"])
    assert result.spread[0] == pytest.approx(case["spread"], rel=tol)


@settings(settings.get_profile("brief"))
@given(st.sampled_from([0, 3.3, -2000]), st.sampled_from([0.01, 1, 40]), st.integers(-6, 6), st.integers(3, 9))
def test_a_free_gaussian(centre, width, momentum, digits):
    k, times = momentum / width, width**2 * np.array([3, -1, 0, 0.5])
    result = qp.schrodinger(0, f"exp(-(x - {centre})**2/{2 * width**2!r} + 1j*{k!r}*x)", times, tol=10.0**-digits)
    ticks = centre + width * np.linspace(-50, 50, 3001)
    assert (
        true_error(result, lambda t, x: gaussian(t, x, centre, width, k), ticks)
        <= result.error + 1e-9 * abs(centre) / 200
    )
    assert result.centre[:, 0] == pytest.approx(centre + k * times, abs=30 * width * result.error)
    assert result.spread == pytest.approx(np.hypot(width, times / width) / 2**0.5, rel=30 * result.error)
    assert result.conserved["norm"] == pytest.approx([(np.pi * width**2) ** 0.25] * 2, rel=result.error)


def test_a_narrow_faint_packet_far_from_a_wide_one():
    result = qp.heat(1, "exp(-x**2/200) + 0.01*exp(-200*(x - 77.7)**2)", [1e-3, 30], tol=1e-6)

    def exact(t, x):
        return gaussian(-2j * t, x, 0, 10) + 0.01 * gaussian(-2j * t, x, 77.7, 0.05)

    assert true_error(result, exact, np.linspace(-120, 160, 9001)) <= result.error <= 1e-6
    assert result.conserved["integral"] == pytest.approx([(2 * np.pi) ** 0.5 * 10.0005] * 2, rel=1e-5)


def test_a_kinked_pulse_travels_as_dalembert_says():
    result = qp.wave(4, "max(1 - abs(x), 0)", [3, -1], tol=1e-2)

    def exact(t, x):
        return sum(np.maximum(1 - abs(x + side * 2 * t), 0) for side in (-1, 1)) / 2

    assert true_error(result, exact, np.linspace(-12, 12, 4001)) <= result.error <= 1e-2


def test_a_velocity_alone_starts_a_wave():
    result = qp.wave(2, 0, [0, 6], velocity="-4*x*exp(-x**2)", density=2)
    assert (
        true_error(result, lambda t, x: np.exp(-((x + t) ** 2)) - np.exp(-((x - t) ** 2)), np.linspace(-20, 20, 801))
        <= result.error
    )
    assert (
        result.conserved["energy"][1] == pytest.approx(result.conserved["energy"][0])
        and np.isfinite(result.spread).all()
    )


def test_heat_in_space_with_a_matrix_and_a_negative_reaction():
    result = qp.heat(np.diag([1, 0.5, 2]), "exp(-(x**2 + y**2 + z**2)/2)", 0.1, reaction=-3, tol=1e-2)

    def exact(t, *x):
        return np.exp(3 * t) * gaussian(-2j * t, x[0]) * gaussian(-1j * t, x[1]) * gaussian(-4j * t, x[2])

    assert true_error(result, exact, *[np.linspace(-8, 8, 25)] * 3) <= result.error <= 1e-2


@SLOW
def test_the_compiled_step_in_space():
    result = qp.schrodinger(1, "exp(-(x**2 + y**2 + (z - 1)**2)/2 + 1j*y)", 0.3, tol=1e-7)

    def exact(t, x, y, z):
        return np.exp(-1j * t) * gaussian(t, x) * gaussian(t, y, wave_number=1) * gaussian(t, z, 1)

    assert result.modes > 100_000 and true_error(result, exact, *[np.linspace(-8, 8, 33)] * 3) <= result.error


@SLOW
@pytest.mark.parametrize("seed", [21, 33, 44, 48, 54, 62, 63, 70])
def test_random_media_against_a_large_fixed_grid(seed):
    verdict = states.judge_packet(seed)
    assert verdict.true <= verdict.stated


def test_a_run_goes_on_from_the_end_of_another():
    first, whole = (qp.schrodinger("cos(x)", "exp(-x**2)", times, tol=1e-6) for times in (1, 2))
    x = np.linspace(-5, 5, 11)
    assert qp.schrodinger("cos(x)", first.u[0], 1, tol=1e-4).u[0](x) == pytest.approx(whole.u[0](x), abs=1e-4)
    assert whole.u[0](1e3) == 0 and qp.heat(1, "cos(x)", 1, method="collocation").spread is None


def test_a_box_that_outgrows_the_memory_gives_the_times_reached():
    times = np.arange(1.0, 40)
    qp.schrodinger(0, "exp(-(x**2 + y**2)/2)", 0.1, tol=0.1)  # Imports are no part of the job.
    tracemalloc.start()
    with pytest.raises(qp.ConvergenceError, match="beyond t = .*max_memory") as stopped:
        qp.schrodinger(0, "exp(-(x**2 + y**2)/2)", times, tol=1e-3, max_memory="10MB")
    peak, result = tracemalloc.get_traced_memory()[1], stopped.value.result
    tracemalloc.stop()
    assert peak < 10e6 and 0 < len(result.u) < 39 and (result.times == times[: len(result.u)]).all()
    assert result.spread == pytest.approx(np.hypot(1, result.times), rel=1e-3) and result.error < 1e-3


def test_rounding_stops_a_run():
    with pytest.raises(qp.ConvergenceError, match="rounding") as stopped:
        qp.wave("2 + cos(x)", "exp(-x**2)", 1, tol=1e-15)
    assert stopped.value.result.error < 1e-10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qp.heat(1, "x", 1), "initial: .*does not decay along x"),
        (lambda: qp.heat(1, "exp(x**2)", 1), "does not decay"),
        (lambda: qp.heat(1, "1 + exp(-x**2)", 1), "does not decay"),
        (lambda: qp.heat(1, "(1 + x**2)**-0.2", 1), "too slowly"),
        (lambda: qp.heat("2 + cos(y)", "exp(-x**2)", 1), "does not decay along y"),
        (lambda: qp.wave(1, 0, 1, velocity="sin(x**2)"), "velocity: .*does not decay"),
        (lambda: qp.wave(1, "exp(-x**2)", 1, velocity="cos(x)"), "velocity is quasiperiodic.*add the two"),
        (lambda: qp.heat("1 + exp(-x**2)", "exp(-x**2)", 1), "not quasiperiodic"),
        (lambda: qp.schrodinger("x**2", "exp(-x**2)", 1), "potential: .*not quasiperiodic"),
        (lambda: qp.heat("2 + sign(cos(x))", "exp(-x**2)", 1), "coefficient has jumps"),
        (lambda: qp.heat(1, "where(x**2 + y**2 < 1, 1, 0)", 1), "has jumps"),
        (lambda: qp.heat(1, "exp(-x**2)/(x - 0.1)", 1), "pole"),
        (lambda: qp.heat(1, "sqrt(1 - x**2)", 1), "NaN"),
        (lambda: qp.heat(1, "1/(1 + x**2)", 1, tol=1e-12), "memory.*decays faster"),
        (lambda: qp.heat(1, "exp(-x**2)", 1, method="adaptive"), "use Collocation"),
        (lambda: qp.heat(1, "exp(-x**2)", 1, method=qp.Collocation(31)), "leave size out"),
        (lambda: qp.schrodinger(0, "exp(-x**2)", 1e20), "rounding"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qp.InputError, match=message):
        call()


def test_files_and_the_command(tmp_path):
    flags = ["--potential", "cos(x)", "--initial", "exp(-x**2 + 1j*x)", "--times", "0:1:3", "--tol", "1e-4"]
    facts = json.loads(
        in_process("schrodinger", *flags, "--json", "--out", tmp_path / "r.nc", "--out", tmp_path / "r.csv").stdout
    )
    result, loaded = qp.schrodinger("cos(x)", "exp(-x**2 + 1j*x)", [0, 0.5, 1], tol=1e-4), qp.load(tmp_path / "r.nc")
    assert (
        facts["spread"] == loaded.spread.tolist() == result.spread.tolist()
        and facts["centre"] == loaded.centre.tolist()
    )
    assert loaded.u[2](0.3) == result.u[2](0.3) == pickle.loads(pickle.dumps(result)).u[2](0.3)
    assert loaded._summary()[:-1] == result._summary()[:-1] and "spread" in str(loaded)
    assert np.genfromtxt(tmp_path / "r.csv", delimiter=",", names=True)["x"].min() < -3
    swept = qp.sweep(qp.heat, 1, "exp(-x**2/(2*w**2))", 1, over={"w": [1, 2]}, tol=1e-4)
    assert swept["spread"] == pytest.approx(np.sqrt([1.5, 3]), rel=1e-4)


@SLOW
@pytest.mark.parametrize("initial", ["exp(-x**2)", "exp(-x**2 - y**2)"])
def test_pictures(initial, tmp_path):
    result = qp.wave("2 + cos(x)", initial, [0, 1, 2], tol=1e-2)
    assert (result.plot(kind="spread").lines[0].get_ydata() == result.spread).all()
    assert result.plot(kind="initial", points=50).get_xlim()[0] < -1
    result._overview(None, 60).savefig(tmp_path / "u.png")
    result.export(tmp_path / "u.gif", points=60)
    assert (tmp_path / "u.gif").read_bytes().startswith(b"GIF")


def test_a_pulse_along_a_diagonal_does_not_decay():
    with pytest.raises(qp.InputError, match="does not decay"):
        qp.schrodinger(0, "exp(-(x - y)**2)", 1, max_memory="100MB")


def test_a_deeper_well_beyond_the_box_overtakes_the_packet():
    x = np.linspace(-40, 40, 640, endpoint=False)
    kinetic = np.fft.ifft(np.fft.fftfreq(640, 80 / 640 / (2 * np.pi)) ** 2 * np.fft.fft(np.eye(640))).real
    rates, states = np.linalg.eigh(kinetic + np.diag(3 * np.cos(x) + 3 * np.cos(np.sqrt(2) * x)))
    exact = states @ (np.exp(-30 * rates) * (np.exp(-(x**2)) @ states))
    try:
        result = qp.heat(1, "exp(-x**2)", 30, reaction="3*cos(x) + 3*cos(sqrt(2)*x)", tol=1e-3)
    except qp.ConvergenceError as stopped:
        result = stopped.result
    assert np.linalg.norm(result.u[0](x) - exact) <= result.error * np.linalg.norm(exact)
