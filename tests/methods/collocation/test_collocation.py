import tracemalloc

import baseline
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import CASES, OCTAGONAL, SEEDS, cases, energy_error, harmonic_mean, laminate, true_error
from scipy.special import iv, jv

import quasipde as qp
from quasipde.lattice.lift import lift_columns
from quasipde.physics.core.pattern import Pattern
from quasipde.physics.core.symbol import Symbol
from quasipde.physics.equations.conduction import Conduction
from quasipde.physics.equations.elasticity import Elasticity
from quasipde.runtime.ranks import Team
from quasipde.spectral.bases import grid_bases
from quasipde.spectral.engines import LibraryEngine
from quasipde.spectral.fused_engine import FusedEngine
from quasipde.spectral.layout import Layout
from quasipde.spectral.transforms import Transforms


@pytest.mark.parametrize("name", cases("smooth"))
def test_smooth_reference_cases(name):
    case = CASES[name]
    for digits in range(4, 13):
        result = qp.homogenize(case["coefficient"], tol=10.0**-digits)
        assert (result.method, result.certified, result.lower, result.upper) == ("collocation", False, None, None)
        assert result.projection.shape[1] == case["torus"]
        assert true_error(result, case["tensor"]) - 2e-15 <= result.error <= 10.0**-digits


@pytest.mark.parametrize("name", cases("jumps"))
@pytest.mark.parametrize(
    ("method", "tol"), [(None, None), ("collocation", None), pytest.param("collocation", 2e-3, marks=pytest.mark.slow)]
)
def test_reference_cases_with_jumps(name, method, tol):
    result = qp.homogenize(CASES[name]["coefficient"], tol=tol, method=method)
    assert result.method == "mesh" or not result.certified
    assert true_error(result, CASES[name]["tensor"]) <= result.error <= (tol or 1e-2)


@pytest.mark.parametrize(
    ("coefficient", "exact"),
    [
        ("where(sin(x + 0.3)*sin(y + 1.1) > 0, 5, 1)", 5**0.5 * np.eye(2)),
        ("where(cos(x + 0.2) + cos(y + 0.5) > 0, 10, 1)", 10**0.5 * np.eye(2)),
        ("where((cos(x + 0.4) > 0) & (cos(y + 1) > 0), 1e4, 1)", (30001 / 10003) ** 0.5 * np.eye(2)),
        ("where(cos(x + 2*y + 0.1) > 0.5, 1e4, 1)", laminate([1, 2], 1 / 3, 1e4, 1)),
        ("where(cos(x + 1) > 0.9999, 1e-3, 1)", laminate([1], np.arccos(0.9999) / np.pi, 1e-3, 1)),
        ("5.5 + 4.5*sign(cos(x) + cos(sqrt(2)*x) + sin(sqrt(3)*x))", laminate([1], 0.5, 10, 1)),
        (
            qp.Function.from_parent(lambda a, b: np.where(np.cos(a + b) > 0, 7, 1), np.eye(2)),
            laminate([1, 1], 0.5, 7, 1),
        ),
        ([["where(cos(x) > 0, 4, 1)", "cos(x) > 0"], ["cos(x) > 0", 2]], [[1.6, 0.2], [0.2, 1.9]]),
        ("2 + sign(cos(x))*sign(cos(301*x))", laminate([1], 151 / 301, 3, 1)),
        (
            qp.Function.from_parent(lambda a, b: np.where(np.cos(a - 1) + np.cos(b) > 1.9995, 1e-6, 1), np.eye(2)),
            (1 - 5e-4 / np.pi) * np.eye(2),
        ),
    ],
    ids=[
        "checkerboard",
        "turned",
        "inclusion",
        "laminate",
        "thin layer",
        "quasiperiodic",
        "callable",
        "matrix",
        "relation",
        "speck",
    ],
)
@pytest.mark.parametrize("method", [None, pytest.param("collocation", marks=pytest.mark.slow)])
def test_the_estimate_covers_other_media_with_jumps(coefficient, exact, method):
    result = qp.homogenize(coefficient, method=method)
    assert true_error(result, exact) <= result.error <= 1e-2


def test_cell_averages_beat_point_samples():
    medium, y = "where(cos(x) + 0*cos(y) + 1e-9*cos(y) > 0.3, 10, 1)", 2 * np.pi * np.arange(31) / 31
    exact = laminate([1, 0], np.arccos(0.3) / np.pi, 10, 1)
    points = qp.Function.from_samples(np.where(np.cos(y)[:, None] + 0 * y > 0.3, 10, 1), np.eye(2))
    averaged = qp.homogenize(medium, method=qp.Collocation(31), tol=1e-8)
    assert true_error(averaged, exact) < true_error(qp.homogenize(points), exact) / 20


@pytest.mark.parametrize(
    ("formula", "exact"),
    [
        ("exp(cos(x) + cos(32*x)/2)", harmonic_mean(lambda y: np.exp(np.cos(y) + np.cos(32 * y) / 2))),
        ("2 + tanh(3*cos(pi*x))", harmonic_mean(lambda y: 2 + np.tanh(3 * np.cos(y)))),
        ("1 + 1e-6/(1.01 + cos(x))", harmonic_mean(lambda y: 1 + 1e-6 / (1.01 + np.cos(y)))),
        ("1 + 5*exp(-2e4*(1 - cos(x - 1)))",
         harmonic_mean(lambda y: 1 + 5 * np.exp(-2e4 * (1 - np.cos(y))), size=2**14)),
        ("1 + abs(cos(x))", np.pi / 2),
        (qp.Function.from_parent(lambda y: np.exp(np.cos(1155 * y)), [[1.0]]), 1 / iv(0, 1)),
        (qp.Function.from_parent(lambda a, b: 3 + np.cos(a) + np.cos(b), [[1, 2]]),
         harmonic_mean(lambda y: 3 + np.cos(y) + np.cos(2 * y))),
        ("exp(3*cos(x) + 3*cos(sqrt(2)*x))", 1 / iv(0, 3) ** 2),
    ],
    ids=["aliasing", "symmetry", "weak pole", "narrow bump", "kink", "hidden index", "dependent columns", "contrast"],
)  # fmt: skip
@pytest.mark.parametrize("tol", [1e-4, 1e-9])
def test_refinement_is_not_fooled(formula, exact, tol):
    result = qp.homogenize(formula, tol=tol, method=qp.Collocation())
    assert true_error(result, exact) - 2e-15 <= result.error <= tol


def test_smooth_contrast_1e5_converges_quickly():
    result = qp.homogenize(f"exp(1.5*({OCTAGONAL}))", tol=1e-8)
    assert true_error(result, np.eye(2)) <= result.error <= 1e-8
    assert result.iterations < 200


def test_each_axis_gets_its_own_size():
    first, second = qp.homogenize("exp(cos(x)/100)/(1.05 + cos(y))").settings["size"]
    assert second > 5 * first


@given(
    SEEDS,
    st.sampled_from([(15,), (5, 7), (131, 3), (9, 1, 11), (3, 5, 7, 3), (21, 33)]),
    st.integers(1, 3),
    st.booleans(),
)
def test_samples_are_solved_as_the_baseline_solves_them(seed, shape, dim, matrix):
    rng = np.random.default_rng(seed)
    projection, factors = rng.normal(size=(dim, len(shape))), rng.normal(size=(dim, dim, *shape))
    entries = np.einsum("ik...,jk...->ij...", factors, factors) + np.eye(dim).reshape(dim, dim, *[1] * len(shape))
    rows = [[qp.Function.from_samples(entry, projection) for entry in row] for row in entries]
    result = qp.homogenize(rows if matrix else rows[0][0], tol=1e-12)
    exact = baseline.homogenize(
        projection, lambda *_: list(map(list, entries)) if matrix else entries[0, 0], shape, 1e-8
    )
    assert (result.error, result.settings["size"]) == (None, list(shape))
    assert true_error(result, exact[0]) <= 1e-12


@pytest.mark.parametrize("shape", [(64, 64), (16,), (256, 6), (5, 256), (6, 4, 2)], ids=str)
@pytest.mark.parametrize("axis", [0, -1])
def test_no_flux_leaks_through_a_thin_barrier_on_an_even_grid(shape, axis):
    samples = np.ones(shape)
    np.moveaxis(samples, axis, 0)[1] = 1e-4
    result = qp.homogenize(qp.Function.from_samples(samples, np.eye(len(shape))))
    assert true_error(result, laminate(np.eye(len(shape))[axis], 1 / shape[axis], 1e-4, 1)) < 1e-10


@given(SEEDS, st.sampled_from([(8,), (6, 4), (5, 6), (4, 3, 2), (256, 2)]))
def test_on_even_grids_the_correctors_have_the_tensors_energy_and_its_symmetry(seed, shape):
    samples, unit = np.random.default_rng(seed).uniform(1, 9, shape), np.eye(len(shape))
    result, mirrored = (qp.homogenize(qp.Function.from_samples(a, unit), tol=1e-13) for a in (samples, samples[::-1]))
    x = np.meshgrid(*(2 * np.pi * np.arange(size) / size for size in shape), indexing="ij")
    fields = np.array(
        [[slope(*x) + one for slope, one in zip(chi.grad(), e)] for chi, e in zip(result.correctors, unit)]
    )
    energy = np.einsum("ik...,jk...->ij...", fields, samples * fields).reshape(*unit.shape, -1).mean(axis=2)
    np.testing.assert_allclose(energy, result.tensor, atol=1e-11)
    flip = np.where(np.arange(len(shape)) == 0, -1, 1)
    np.testing.assert_allclose(mirrored.tensor * np.outer(flip, flip), result.tensor, atol=1e-11)


def test_samples_too_coarse_for_the_source_are_refused():
    a = qp.Function.from_samples(3 + np.cos(2 * np.pi * np.arange(16) / 16), [[1.0]])
    with pytest.raises(qp.InputError, match="too coarse"):
        qp.solve(a, "sin(9*x)")
    assert (qp.solve(a, "sin(9*x)", method=qp.Collocation(75)).u - qp.solve("3 + cos(x)", "sin(9*x)").u).norm() < 1e-9


def test_even_samples_beside_a_source_of_another_frequency():
    a = qp.Function.from_samples(3 + np.cos(2 * np.pi * np.arange(16) / 16), [[1.0]])
    result = qp.solve(a, "sin(sqrt(2)*x)", max_memory=1e7)
    assert (result.settings["size"][0], result.error) == (16, None)
    assert (result.u - qp.solve("3 + cos(x)", "sin(sqrt(2)*x)").u).norm() < 1e-6


def test_a_constant_medium():
    assert qp.homogenize(2, method=qp.Collocation()).tensor[0, 0] == pytest.approx(2, abs=1e-15)


def bump(p, q):
    return 3 + np.cos(p) + 0.5 * np.exp(-1000 * (2 - np.cos(p - 1) - np.cos(q - 2)))


@pytest.mark.parametrize(
    "medium",
    ["3 + cos(x) + 0.5*exp(-1000*(2 - cos(x - 1) - cos(y - 2)))", qp.Function.from_parent(bump, np.eye(2))],
    ids=["formula", "callable"],
)
def test_a_narrow_inclusion_that_is_no_extreme_is_found(medium):
    result = qp.homogenize(medium, tol=1e-8)
    assert true_error(result, baseline.homogenize(np.eye(2), bump, [405, 405])[0]) <= result.error <= 1e-8


@pytest.mark.parametrize("method", [qp.Adaptive(), qp.Collocation()], ids=str)
@pytest.mark.parametrize(("frequency", "tol"), [(6.0001, 1e-2), (8.000001, 1e-4)])
def test_a_faint_mode_on_a_small_divisor_is_not_missed(method, frequency, tol):
    result = qp.solve(1, f"sin(cos(x) + cos({frequency}*x))", tol=tol, method=method)
    k = np.indices((41, 41)).reshape(2, -1).T - 20
    k = k[k.sum(axis=1) % 2 == 1]
    amplitudes = jv(k[:, 0], 1) * jv(k[:, 1], 1) * 1j ** (k.sum(axis=1) - 1)
    u = qp.Function.from_modes(k, amplitudes / (k @ [1, frequency]) ** 2, [[1, frequency]])
    assert (result.u - u).grad()[0].norm() / u.grad()[0].norm() <= result.error <= tol


def test_a_kink_out_of_reach_still_gives_an_estimate():
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.homogenize("(1 + abs(cos(x)))*(1 + abs(cos(sqrt(2)*x)))", tol=1e-10, max_memory=5e7)
    assert true_error(stopped.value.result, np.pi**2 / 4) <= stopped.value.result.error < 1e-3


def test_two_phase_samples_at_contrast_1e4():
    y = 2 * np.pi * np.arange(45) / 45
    samples = np.where(np.cos(y)[:, None] + np.cos(y + 1) > 0.5, 1e4, 1.0)
    with pytest.warns(UserWarning, match="unreliable"):
        result = qp.homogenize(qp.Function.from_samples(samples, np.eye(2)), tol=1e-9, method="collocation")
    assert true_error(result, baseline.homogenize(np.eye(2), lambda *_: samples, samples.shape, 1e-8)[0]) <= 1e-9


@pytest.mark.parametrize("size", [None, 24, 25, (26, 31), 256, (300, 225)], ids=str)
def test_smooth_samples_on_their_own_grid_and_on_others(size):
    y = 2 * np.pi * np.arange(200) / 200
    samples = np.exp(1.5 * (np.outer(np.cos(y), np.sin(y)) + 0.5 * np.cos(y[:, None] + y)))
    result = qp.homogenize(qp.Function.from_samples(samples, np.eye(2)), method=qp.Collocation(size), tol=1e-12)
    assert true_error(result, CASES["periodic-2d"]["tensor"]) < 2e-12


@given(
    SEEDS,
    st.lists(st.sampled_from([1, 2, 3, 4, 6, 7, 12, 15, 17, 22]), min_size=2, max_size=4),
    st.booleans(),
    st.booleans(),
)
def test_both_engines_match_plain_ffts(seed, sizes, single, elastic):
    rng, sizes = np.random.default_rng(seed), tuple(sizes)
    derivative = (Elasticity if elastic else Conduction)(2).derivative
    _, size, components = derivative.shape
    layout, pattern, dtype = Layout.whole(sizes), Pattern.full(size).numbers, np.float32 if single else float
    varies = rng.random(len(sizes)) < 0.7
    entries = rng.normal(size=(pattern.max() + 1, *np.where(varies, sizes, 1)))
    torus = lift_columns(rng.normal(size=(2, len(sizes))))[0]
    bases = grid_bases(layout, torus, Symbol.of(derivative, np.eye(size), np.eye(size)), False)[0]
    shape, mean_field = (components, *layout.shape), rng.normal(size=size)
    v = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) * bases.any(axis=0)

    axes, half = tuple(range(1, len(sizes) + 1)), (..., slice(layout.shape[-1]))
    spectra = np.zeros((size, *sizes), dtype=complex)
    spectra[half] = (bases * v).sum(axis=1) * 2**0.5
    fields = np.fft.ifftn(spectra, axes=axes, norm="forward").real + mean_field.reshape(size, *[1] * len(sizes))
    flux = np.einsum("ij...,j...->i...", entries[pattern], fields)
    expected = 2**0.5 * (bases * np.fft.fftn(flux, axes=axes, norm="forward")[half][:, None]).sum(axis=0)
    for engine in (
        LibraryEngine(Transforms(sizes, Team()), bases, pattern),
        FusedEngine(layout, bases, pattern, np.array([varies] * size)),
    ):
        laid = np.empty((len(entries), engine.points))
        for entry, row in zip(entries, laid):
            engine.lay_out(entry, row)
        out = (packed := engine.pack(v).astype(dtype)).copy()
        mean = engine.apply(laid.astype(dtype), packed, out, mean_field)
        np.testing.assert_allclose(engine.unpack(out.astype(float)), expected, atol=1e-4 if single else 1e-12)
        np.testing.assert_allclose(mean, flux.mean(axis=axes), atol=1e-4 if single else 1e-12)


@pytest.mark.parametrize("exact", ["sin(x)*cos(sqrt(3)*y) + exp(cos(y))", "exp(1j*x + cos(y))"])
@pytest.mark.parametrize("tol", [1e-4, 1e-11])
def test_manufactured_solutions_with_smooth_data(exact, tol):
    a = "exp(cos(x) + sin(x + y)/2)"
    result = qp.solve(a, qp.source_for(a, exact), tol=tol, method=qp.Collocation())
    assert energy_error(result, a, exact) <= result.error <= tol


def test_a_solve_across_jumps():
    result = qp.solve("where(cos(x) > 0, 4, 1)", "sin(x)", method="collocation")
    x = 2 * np.pi * (np.arange(20000) + 0.5) / 20000
    a = np.where(np.cos(x) > 0, 4, 1)
    slope = (np.cos(x) - np.mean(np.cos(x) / a) / np.mean(1 / a)) / a
    assert np.sqrt(np.sum(a * (result.u.grad()[0](x) - slope) ** 2) / np.sum(a * slope**2)) <= result.error <= 1e-2


def test_a_grid_that_memory_stops_still_gives_its_best():
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.homogenize(CASES["log-octagonal"]["coefficient"], method=qp.Collocation(), max_memory=3e6)
    assert true_error(stopped.value.result, np.eye(2)) <= stopped.value.result.error < 1e-2


@pytest.mark.parametrize("size", [495, 512])
@pytest.mark.slow
def test_peak_memory_is_at_most_16_doubles_a_point(size):
    medium = qp.Function.from_samples(np.random.default_rng(0).choice([1.0, 10.0], (size, size)), np.eye(2))
    qp.homogenize(medium, tol=1e-2)
    tracemalloc.start()
    qp.homogenize(medium, tol=1e-4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 16 * 8 * size**2


def test_the_default_leaves_adaptive_when_a_grid_is_far_quicker():
    assert qp.homogenize("2.0005 + cos(x) + cos(sqrt(2)*x)", tol=1e-8).method == "collocation"
    assert qp.homogenize("2.1 + cos(x) + cos(sqrt(2)*x)").method == "adaptive"


def on_grid(shape):
    return np.meshgrid(*(2 * np.pi * np.arange(size) / size for size in shape), indexing="ij")


@pytest.mark.parametrize("method", [None, qp.Collocation(16)], ids=str)
@pytest.mark.parametrize("waves", [(8, 7), (8, 8), (0, 8)], ids=str)
def test_a_sampled_source_keeps_its_nyquist_modes(waves, method):
    x, y = on_grid((16, 16))
    f = np.cos(waves[0] * x) * np.cos(waves[1] * y)
    u = qp.solve(1, qp.Function.from_samples(f + np.sin(x), np.eye(2)), method=method, tol=1e-12).u
    np.testing.assert_allclose(u(x, y), f / (waves[0] ** 2 + waves[1] ** 2) + np.sin(x), atol=1e-12)


def test_a_nyquist_source_in_a_sampled_medium():
    x, y = on_grid((16, 16))
    smooth, exact = qp.Function.from_samples(2 + np.cos(y), np.eye(2)), qp.function("cos(8*x)*cos(3*y)")
    source = qp.Function.from_samples(qp.source_for("2 + cos(y)", exact)(x, y), np.eye(2))
    assert (qp.solve(smooth, source, tol=1e-11).u - exact).norm() < 1e-10
    # Far from the interfaces of thick layers, a fast wave sees each as a uniform medium.
    layers = qp.Function.from_samples(np.where(y < np.pi, 1.0, 5.0), np.eye(2))
    u = qp.solve(layers, qp.Function.from_samples(np.cos(8 * x), np.eye(2))).u
    np.testing.assert_allclose(64 * u(0, y[0, [4, 12]]), [1, 0.2], rtol=0.02)


ROUNDINGS = {
    "single": lambda f: f.astype(np.float32),
    "%.6f": lambda f: np.round(f, 6),
    "%g": lambda f: np.array([float(f"{value:g}") for value in f]),
    "%.3e": lambda f: np.array([float(f"{value:.3e}") for value in f]),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("scale", [0.07, 1, 3000])
def test_a_mean_within_the_samples_rounding_is_zero(rounding, scale):
    (y,) = on_grid((21,))
    f = scale * (np.sin(y + 0.3) + np.cos(3 * y + 1))
    source = qp.Function.from_samples(ROUNDINGS[rounding](f), [1])
    assert abs(source.mean()) > 1e-12 * scale
    np.testing.assert_allclose(
        qp.solve(2, 2 * source).u(y), scale * (np.sin(y + 0.3) + np.cos(3 * y + 1) / 9), atol=1e-3 * scale
    )
    too_large = scale * (1e-2 if rounding == "%.3e" else 1e-4)
    for biased in (ROUNDINGS[rounding](f + too_large), f + 1e-9 * scale):
        with pytest.raises(qp.InputError, match="has mean"):
            qp.solve(2, qp.Function.from_samples(biased, [1]))
