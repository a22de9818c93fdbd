import itertools

import baseline
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import (
    CASES,
    OCTAGONAL,
    SEEDS,
    assert_bracketed,
    cases,
    energy_error,
    harmonic_mean,
    random_medium,
    true_error,
)

import quasipde as qp
from quasipde.methods.adaptive import mode_set
from quasipde.methods.adaptive.mode_set import ModeSet
from quasipde.methods.adaptive.packing import Exhausted, Packing
from quasipde.paper.experiments.problems import manufactured
from quasipde.physics.core.stencil import Stencil
from quasipde.physics.posing.linear import pose
from quasipde.ranges.floor import floor


@pytest.mark.parametrize("name", cases("polynomial"))
def test_reference_tensors_lie_within_the_bounds(name):
    case = CASES[name]
    for digits in range(3, 11 if name == "twelve-waves" else 13):
        result = qp.homogenize(case["coefficient"], tol=10.0**-digits)
        assert result.projection.shape == (case["dim"], case["torus"])
        assert result.error <= 10.0**-digits
        assert_bracketed(result, case["tensor"], case["within"])


@given(SEEDS, st.integers(1, 3), st.integers(1, 3), st.booleans(), st.sampled_from([1e-3, 1e-7, 1e-11]))
def test_random_media_agree_with_the_baseline_and_with_collocation(seed, dim, axes, matrix, tol):
    coefficient, projection, parent = random_medium(seed, dim, axes, matrix)
    exact = baseline.homogenize(projection, parent, [33] * axes, tol=1e-8, workers=1)[0]
    result = qp.homogenize(coefficient, tol=tol, method=qp.Adaptive())
    assert result.error <= tol
    assert_bracketed(result, exact)
    sampled = qp.homogenize(coefficient, tol=tol, method=qp.Collocation())
    assert true_error(sampled, exact) <= sampled.error + 1e-14 <= tol + 1e-14


@pytest.mark.parametrize("case", ["u1", "u2", "u3", "u4", "u5"])
def test_the_papers_manufactured_solutions(case):
    a, u, f = manufactured(case)
    result = qp.solve(a, f, tol=1e-13)
    assert result.certified
    assert (result.u - u).norm() < 1e-12


@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-9])
def test_the_solutions_bound_holds_against_a_closed_form(tol):
    # With a u' = cos(x) + c, the mean of u' vanishes for this c.
    result = qp.solve("2 + cos(x)", "sin(x)", tol=tol)
    x = np.linspace(0, 2 * np.pi, 512, endpoint=False)
    a = 2 + np.cos(x)
    slope = (np.cos(x) + 2 - np.sqrt(3)) / a
    error = np.sqrt(np.sum(a * (result.u.grad()[0](x) - slope) ** 2) / np.sum(a * slope**2))
    assert tol / 1000 < error <= result.error <= tol


def test_a_complex_source_with_a_full_matrix_and_its_own_frequency():
    a = [["3 + sin(x + 1)", "cos(x + y)/2"], ["cos(x + y)/2", "2 + cos(sqrt(2)*y)"]]
    u = qp.function("(1 + 2j)*exp(1j*(sqrt(3)*x - y)) + cos(y + 0.4)")
    result = qp.solve(a, qp.source_for(a, u), tol=1e-11)
    assert (result.u - u).norm() < 1e-9
    assert np.iscomplexobj(result.u(0.0, 0.0))


def test_source_for_takes_parameters():
    source = qp.source_for("m + cos(x)", "sin(k*x)", parameters={"m": 2, "k": 1})
    assert source(0.4) == pytest.approx(2 * np.sin(0.4) + np.sin(0.8), abs=1e-14)
    force = qp.source_for(qp.Elastic(lame="m", shear=2), ("sin(k*x)", 0), parameters={"m": 3, "k": 2})
    assert force[0](0.4, 0) == pytest.approx(7 * 4 * np.sin(0.8))


def test_source_for_matches_a_derivation_by_hand():
    x = np.linspace(0, 9, 40)
    np.testing.assert_allclose(qp.source_for("2 + cos(x)", "sin(x)")(x), 2 * np.sin(x) + np.sin(2 * x), atol=1e-14)


@pytest.mark.parametrize("method", [qp.Adaptive(), qp.Collocation(), qp.Compressed(41)], ids=str)
def test_correctors_make_the_flux_constant_in_one_dimension(method):
    a = qp.function("4 + cos(3*x + 1) + sin(sqrt(2)*x)")
    result, x = qp.homogenize(a, tol=1e-13, method=method), np.linspace(0, 50, 99)
    np.testing.assert_allclose(a(x) * (1 + result.correctors[0].grad()[0](x)), result.tensor[0, 0], rtol=1e-5)


@pytest.mark.parametrize("method", [qp.Adaptive(), qp.Collocation()], ids=str)
@pytest.mark.parametrize(("size", "wave"), [(1e-11, 1e9), (1e13, 1e-7)])
def test_units_change_nothing(method, size, wave):
    waves = OCTAGONAL.replace("cos(", f"cos({wave}*")
    result = qp.homogenize(f"{size}*(5 + {waves})", method=method)
    assert true_error(result, size * np.array(CASES["octagonal"]["tensor"])) <= result.error <= 1e-10
    u = qp.solve(f"{size}*(2 + cos({wave}*x))", f"sin({wave}*x)", method=method).u
    assert u(1 / wave) * size * wave**2 == pytest.approx(qp.solve("2 + cos(x)", "sin(x)").u(1.0), rel=1e-7)


def test_strong_anisotropy_and_constants():
    result = qp.homogenize([["1e-6*(2 + cos(x))", 0], [0, "1e6*(2 + cos(x))"]], tol=1e-12)
    assert_bracketed(result, np.diag([1e-6 * 3**0.5, 2e6]), 1e-15)
    assert qp.homogenize([[2, 1], [1, 3]]).tensor.tolist() == [[2, 1], [1, 3]]
    assert qp.solve(2, 0).u(0.5) == 0


def test_a_positive_medium_whose_amplitudes_outweigh_its_mean():
    result = qp.homogenize("1.6 + cos(x) + cos(-x/2 + sqrt(3)/2*y) + cos(-x/2 - sqrt(3)/2*y)")
    projection = np.array([[1, -0.5], [0, 0.75**0.5]])
    exact = baseline.homogenize(projection, lambda a, b: 1.6 + np.cos(a) + np.cos(b) + np.cos(a + b), [101] * 2, 1e-8)[
        0
    ]
    assert_bracketed(result, exact)


@pytest.mark.parametrize("method", [qp.Adaptive(), qp.Collocation()], ids=str)
def test_a_long_relation_is_used_once_the_modes_reach_it(method):
    # As two independent waves this has another harmonic mean, by far more than the tolerance.
    a = qp.function("1.0011 + cos(x) + cos(300*x)/1000")
    assert a.projection.shape == (1, 2)
    result = qp.homogenize(a, tol=1e-10, method=method)
    exact = harmonic_mean(lambda y: 1.0011 + np.cos(y) + np.cos(300 * y) / 1000, size=2**16)
    assert result.projection.shape == (1, 1)
    assert true_error(result, exact) <= result.error + 1e-14


def test_a_long_relation_can_keep_a_medium_positive():
    problem = pose("2 + cos(x) + cos(300*x)").problem
    assert problem.ellipticity.proved
    assert 0 < 2 * problem.ellipticity.floor < 1 - np.cos(np.pi / 300)


def test_a_tiny_wave_number_keeps_its_direction():
    close = qp.homogenize("5 + cos(x) + cos(y) + cos(x + 1e-13*y)", tol=1e-11)
    assert true_error(close, qp.homogenize("5 + cos(x) + cos(y) + cos(x + 1e-9*sqrt(2)*y)", tol=1e-11).tensor) < 1e-8


@pytest.mark.parametrize("budget", [1, 50_000, 200_000])
def test_running_out_of_memory_leaves_valid_bounds(budget):
    case = CASES["icosahedral"]
    with pytest.raises(qp.ConvergenceError, match="max_memory") as stopped:
        qp.homogenize(case["coefficient"], max_memory=budget)
    assert not stopped.value.result.converged
    assert_bracketed(stopped.value.result, case["tensor"])


def test_the_rounding_floor_leaves_valid_bounds():
    with pytest.raises(qp.ConvergenceError, match="rounding") as stopped:
        qp.homogenize("1.25 + cos(x)", tol=1e-15)
    assert_bracketed(stopped.value.result, 0.75, 0)
    assert stopped.value.result.error < 1e-13


@pytest.mark.slow
def test_a_smooth_medium_on_a_torus_too_large_for_a_grid():
    waves = CASES["sixteen-fold"]["coefficient"].removeprefix("12 + ")
    result = qp.homogenize(f"exp(0.2*({waves}))", tol=1e-6)
    assert (result.method, result.certified, result.lower) == ("adaptive", False, None)
    assert true_error(result, np.eye(2)) <= result.error <= 1e-6  # The identity, by duality.


@pytest.mark.parametrize("coefficient", [CASES["sixteen-fold"]["coefficient"], "1/(3 + cos(x) + cos(sqrt(2)*y))"])
def test_adaptive_solves_for_data_that_are_not_polynomials(coefficient):
    exact = "exp(sin(x)/2)"
    result = qp.solve(coefficient, qp.source_for(coefficient, exact), tol=1e-6, method=qp.Adaptive())
    assert not result.certified
    assert energy_error(result, coefficient, exact) <= result.error <= 1e-6


def test_progress_sees_every_step():
    steps = []
    result = qp.homogenize(f"5 + {OCTAGONAL}", progress=steps.append)
    assert set(map(id, result.history)) <= set(map(id, steps))
    assert steps[-1].error == result.error < steps[0].error


@given(SEEDS, st.integers(1, 3))
def test_the_floor_is_below_every_sample_and_not_far_below(seed, size):
    rng = np.random.default_rng(seed)
    indices = np.array([[1, 0], [0, 1], [1, 1], [2, -1]])
    amplitudes = (rng.normal(size=(4, size, size)) + 1j * rng.normal(size=(4, size, size))) / (25 * size**0.5)
    amplitudes += amplitudes.swapaxes(1, 2)
    angles = 2 * np.pi * np.indices((200, 200)).reshape(2, -1).T / 200
    least = 1 + np.linalg.eigvalsh(2 * np.tensordot(np.exp(1j * angles @ indices.T), amplitudes, 1).real).min()
    bound = floor(indices, amplitudes).bound
    assert bound <= least
    assert least < 0.01 or bound > 0.1 * least


@given(SEEDS, st.booleans(), st.booleans())
def test_the_compiled_residual_matches_a_plain_convolution(seed, matrix, elastic):
    medium = random_medium(seed, 2, 3, matrix, 3 if elastic and matrix else None)[0]
    if elastic:
        medium = qp.Elastic(stiffness=medium) if matrix else qp.Elastic(bulk=medium, shear=medium * medium)
    problem, rng = pose(medium).problem, np.random.default_rng(seed)
    stencil = Stencil.of(problem.coefficient)
    symbol, offsets = problem.symbol(stencil.root), np.concatenate([stencil.indices, -stencil.indices])
    terms = np.concatenate([stencil.matrices, stencil.matrices.conj()])
    modes = ModeSet(problem.torus, symbol, offsets, terms, 1, 10**8)
    members = np.array([k for k in itertools.product(range(-1, 2), repeat=3) if k > (0, 0, 0)])
    modes.admit(modes.find(members), np.inf)
    modes.w[:] = w = rng.normal(size=modes.w.shape) + 1j * rng.normal(size=modes.w.shape)
    modes.residual[:] = 0
    modes.subtract_image()

    def basis(k):
        q, r = np.linalg.qr(stencil.root.T @ np.tensordot(problem.torus.projection @ k, problem.derivative, 1))
        return q * np.sign(np.diag(r))

    field = {tuple(k): basis(k) @ value[:, 0] for k, value in zip(members, w)}
    field |= {tuple(-np.array(k)): value.conj() for k, value in field.items()}
    zero = np.zeros(symbol.size)
    for k, found in zip(modes.packing.unpack(modes.known.keys[1 : modes.count]), modes.residual[1:, :, 0]):
        flux = field.get(tuple(k), zero) + sum(
            a @ field.get(tuple(k - offset), zero) for a, offset in zip(terms, offsets)
        )
        np.testing.assert_allclose(found, -basis(k).T @ flux, atol=1e-13)
    image = np.empty_like(w)
    modes.matrix()(w, image)
    np.testing.assert_allclose(image, -modes.residual[modes.members], atol=1e-13)


@given(SEEDS, st.integers(1, 32))
def test_keys_round_trip_and_never_overflow_silently(seed, axes):
    packing = Packing(np.full(axes, 7))
    indices = np.random.default_rng(seed).integers(-packing.limits, packing.limits + 1, (50, axes))
    indices[:2] = packing.limits, -packing.limits
    np.testing.assert_array_equal(packing.unpack(packing.pack(indices)), indices)
    with pytest.raises(Exhausted):
        Packing(np.full(32, 8))


@pytest.mark.parametrize("options", [{}, {"reaction": "1 + cos(x)"}], ids=["mirrors", "no mirrors"])
def test_growing_in_batches_makes_the_same_set(options, monkeypatch):
    def solved():
        return qp.solve(f"5 + {OCTAGONAL}", "cos(x) + cos(y)", tol=1e-6, method="adaptive", **options)

    one_by_one, sizes, relax = solved(), [], mode_set.relax
    monkeypatch.setattr(mode_set, "_LINKS_OF_A_LARGE_SET", 100)
    monkeypatch.setattr(mode_set, "_LINKS_A_BATCH", 300)
    monkeypatch.setattr(mode_set, "WORK_A_LINK", 10**5)  # So that even these are shared among the threads.
    monkeypatch.setattr(mode_set, "relax", lambda *given: sizes.append(given[1] - given[0]) or relax(*given))
    batched = solved()
    assert 4 * sum(sizes) > batched.modes == one_by_one.modes
    assert batched.error == pytest.approx(one_by_one.error, rel=1e-9)
    assert (batched.u - one_by_one.u).norm() < 1e-13
