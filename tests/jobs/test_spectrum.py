"""Spectra against closed forms, Bloch's bands and the reference cases; and the job's files, command and refusals."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from judge import spectra as judge
from known import OCTAGONAL, SEEDS, in_process
from scipy import special
from spectra import CASES, arguments_of

import quasipde as qp

RODS = "where((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2 < 0.2**2, 12, 1)"
TWO_WAVES = "cos(x) + 0.7*cos(sqrt(2)*x)"
slow = pytest.mark.slow


def assert_covered(result, exact, within):
    assert judge.true_error(result, exact) <= result.error + within
    assert result.error <= result.tol


@pytest.mark.parametrize(
    ("name", "tol"),
    [
        *((name, tol) for name in ("mathieu", "bichromatic") for tol in (None, 1e-2)),
        ("separable-plane", 1e-2),
        ("octagonal", 1e-2),
        *(pytest.param(name, None, marks=slow) for name in ("separable-plane", "octagonal", "sharp-plaid")),
        pytest.param("fibonacci-layers", None, marks=slow),
    ],
)
def test_reference_cases(name, tol):
    case = CASES[name]
    result = qp.spectrum(**arguments_of(name), wave_vectors=case.get("wave_vectors"), tol=tol or case["tol"])
    exact = {key: np.array(case[key]) for key in ("dos", "count", "spectral_function") if key in case}
    assert_covered(result, exact, case["within"])


@pytest.mark.parametrize("kind", ["uniform", *(pytest.param(own, marks=slow) for own in ("smooth line", "layers"))])
@settings(max_examples=2)
@given(seed=SEEDS)
def test_drawn_problems_have_errors_that_cover_the_truth(kind, seed):
    drawn = judge.KINDS[kind][0](np.random.default_rng(seed))
    assert_covered(qp.spectrum(**drawn.arguments), drawn.exact, drawn.within)


@slow
def test_a_coefficient_and_a_density_that_vary_against_blochs_bands():
    def amplitudes(k):
        return [sum(size * (k[..., 0] == n) for n, size in own.items()) for own in series]

    series = {0: 2, 1: 0.5j, -1: -0.5j}, {0: 0}, {0: 1.5, 2: 0.4, -2: 0.4}
    arguments = {"frequencies": np.linspace(0.5, 2, 16), "width": 0.05, "wave_vectors": np.array([[0.6], [1.3]])}
    exact = judge.bloch_spectrum(np.eye(1), amplitudes, 24, 400, arguments)
    for method in ("adaptive", "mesh"):
        medium = {"coefficient": "2 - sin(x)", "density": "1.5 + 0.8*cos(2*x)"}
        assert_covered(qp.spectrum(0, **arguments, **medium, tol=1e-6, method=method), exact, 1e-8)


def test_mathieus_gaps_and_the_growth_within_them():
    result = qp.spectrum("2*cos(2*x)", [-0.3, 1, 3, 4.1], width=0.05, coefficient=1, tol=1e-9)
    edges = [(special.mathieu_b(n, 1), special.mathieu_a(n, 1)) for n in (1, 2)]
    np.testing.assert_allclose([gap[:2] for gap in result.gaps], edges, rtol=0, atol=1e-9)
    assert [(gap.label, round(gap.count * np.pi, 7)) for gap in result.gaps] == [((1,), 1), ((2,), 2)]
    assert (result.lyapunov > 1e-6).tolist() == [False, True, False, True]


@slow
def test_the_lyapunov_exponent_and_the_labels_of_two_waves():
    known = CASES["bichromatic"]["lyapunov"]
    result = qp.spectrum(CASES["bichromatic"]["arguments"]["potential"], known["energies"], width=0.05)
    np.testing.assert_allclose(result.lyapunov, known["values"], rtol=0, atol=known["absolute"])
    assert len(result.gaps) > 3
    for gap in result.gaps:
        assert gap.count == pytest.approx(result.projection[0] @ gap.label / (2 * np.pi), abs=1e-5)


def test_the_spectral_function_of_a_sum_of_waves_is_proved_and_has_the_exact_moments():
    energies, width, k = np.linspace(-4, 14, 181), 0.3, 0.4
    result = qp.spectrum(TWO_WAVES, energies, width=width, wave_vectors=[k], tol=1e-6)
    weights = result.spectral_function[0] * 0.1
    assert result._spectral_bound <= 1e-6
    assert weights.sum() == pytest.approx(1, abs=1e-6)
    assert weights @ energies == pytest.approx(k**2 / 2, abs=1e-5)
    assert weights @ (energies - k**2 / 2) ** 2 == pytest.approx((1 + 0.7**2) / 2 + width**2, abs=1e-4)


@pytest.mark.parametrize("potential", ["400*sin(x)**2", "150*abs(sin(x))"])
def test_flat_bands_part_their_gaps_and_labels_count_them(potential):
    gaps = qp.spectrum(potential, [0, 130], width=2, coefficient=1).gaps
    assert [gap.label for gap in gaps[:3]] == [(1,), (2,), (3,)]
    assert (np.diff([edge for gap in gaps for edge in gap[:2]]) >= 0).all()


def test_a_quarter_wave_stack_in_metres_and_seconds():
    stack = "where(mod(x, 150e-9) < 50e-9, 4, 1)"
    centre, half_width = np.pi / 2 * 3e8 / 100e-9, 2 / np.pi * np.arcsin(1 / 3)
    result = qp.spectrum(0, frequencies=[centre / 2, centre], coefficient=9e16, density=stack, tol=1e-6)
    np.testing.assert_allclose(result.gaps[0][:2], centre * (1 + half_width * np.array([-1, 1])), rtol=1e-9)
    assert result.lyapunov == pytest.approx([0, np.log(2) / 150e-9], abs=1e-3)


def test_a_weak_wave_beside_a_strong_one_by_both_methods():
    arguments = {"potential": "5*cos(2*x) + 0.1*cos(sqrt(5)*x)", "energies": np.linspace(-3, 3, 13), "width": 0.2}
    other = qp.spectrum(**arguments, tol=1e-6, method="mesh")
    result = qp.spectrum(**arguments, tol=1e-4, method="adaptive", max_memory="50MB")
    assert_covered(result, {"dos": other.dos, "count": other.count}, other.error)


def test_many_energies_are_interpolated_to_rounding():
    many = np.linspace(-1, 2, 3001)
    dense, few = (qp.spectrum(0, own, width=0.1, dim=3, tol=1e-10) for own in (many, many[::100]))
    np.testing.assert_allclose(dense.dos[::100], few.dos, rtol=0, atol=1e-11)


@slow
def test_the_gap_of_rods_on_a_square_lattice():
    result = qp.spectrum(0, frequencies=2 * np.pi * np.linspace(0.1, 0.5, 41), width=0.04, density=RODS)
    (gap,) = result.gaps
    np.testing.assert_allclose(np.array(gap[:2]) / (2 * np.pi), [0.2807, 0.4172], rtol=0, atol=3e-4)
    assert (gap.count, gap.label) == (pytest.approx(1), (1,))


@slow
def test_boxes_agree_with_bands_where_the_coefficient_jumps(monkeypatch):
    arguments = {"energies": np.linspace(0, 6, 9), "width": 2, "wave_vectors": [[2, 0.5]]}
    arguments["coefficient"] = RODS.replace("12", "0.2")
    bands = qp.spectrum(0, **arguments, tol=0.01)
    monkeypatch.setattr("quasipde.methods.mesh.spectra.has_few_bands", lambda _: False)
    exact = {key: getattr(bands, key) for key in ("dos", "count", "spectral_function")}
    assert_covered(qp.spectrum(0, **arguments, tol=0.1), exact, bands.error)


@slow
def test_a_bilayer_at_a_small_angle_needs_no_supercell():
    # Far above a weak potential of mean zero, the count in the plane is that of free space.
    result = qp.spectrum(qp.media.bilayer(1.1, mean=0, amplitude=0.2), [4], width=0.5, tol=1e-4)
    assert result.modes < 20_000
    assert result.count[0] == pytest.approx(4 / (2 * np.pi), rel=2e-4)


@slow
def test_a_result_is_saved_exported_and_drawn(tmp_path):
    result = qp.spectrum(TWO_WAVES, np.linspace(-1, 1, 21), width=0.1, wave_vectors=[0, 0.5], tol=1e-2)
    result.save(tmp_path / "s.nc")
    for copy in (qp.load(tmp_path / "s.nc"), pickle.loads(pickle.dumps(result))):
        assert isinstance(copy, qp.Spectrum) and str(copy) == str(result) and copy.gaps == result.gaps
        for name in ("energies", "dos", "count", "lyapunov", "wave_vectors", "spectral_function"):
            np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))
    result.export(tmp_path / "s.csv")
    np.testing.assert_allclose(np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)["dos"], result.dos)
    assert len(result.plot(kind="dos").patches) == len(result.gaps) > 0
    assert result.plot(kind="bands").collections


def test_the_command_and_a_butterfly(tmp_path):
    flags = ["--energies", "-1:1:11", "--width", 0.3, "--tol", 0.01]
    path = ["--wave-vectors", "0,0:1,0:1,1:5", "--plot", tmp_path / "p.png"]
    printed = json.loads(in_process("spectrum", "--potential", f"({OCTAGONAL})/8", *flags, *path, "--json").stdout)
    assert np.shape(printed["spectral_function"]) == (5, 11) and printed["gaps"] == []
    outputs = ["--out", tmp_path / "t.csv", "--plot", tmp_path / "t.png"]
    in_process("spectrum", "--potential", "cos(x) + cos(r*x)", *flags, "--sweep", "r=1.5,2,2.5", *outputs)
    table = np.genfromtxt(tmp_path / "t.csv", delimiter=",", skip_header=1, usecols=range(12))
    alone = qp.spectrum("cos(x) + cos(2*x)", np.linspace(-1, 1, 11), width=0.3, tol=0.01)
    np.testing.assert_allclose(table[1, 1:], alone.dos, atol=1e-9)
    assert (tmp_path / "t.png").exists() and (tmp_path / "p.png").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energies": None}, "either energies or frequencies"),
        ({"frequencies": [1, 2]}, "either energies or frequencies"),
        ({"energies": [0, np.nan]}, "NaN|finite"),
        ({"width": 0}, "width must be a positive"),
        ({"energies": 1}, "give width"),
        ({"potential": "exp(1j*x)"}, "real"),
        ({"potential": "1/cos(x)"}, "bounded"),
        ({"potential": "log(abs(sin(x)))"}, "bounded"),
        ({"density": "cos(x)"}, "density"),
        ({"wave_vectors": [[0, 1]]}, "row of 1"),
        ({"energies": None, "frequencies": [1, 2]}, "negative in places"),
        ({"potential": OCTAGONAL, "width": 1e-5}, "a width of .* should do"),
        ({"potential": f"sign({OCTAGONAL})", "width": 1e-4}, "a width of .* should do"),
        ({"potential": "sign(cos(x))", "method": "adaptive"}, "use Mesh"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(qp.InputError, match=message):
        qp.spectrum(**{"potential": "cos(x)", "energies": [0, 1]} | changes)
