"""Conduction on voxels: the bounds, voids, mirrors, fields and refusals."""

import contextlib
import tracemalloc
import warnings

import baseline_voxels as baseline
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS, assert_bracketed, random_image, voxels

import quasipde as qp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_between(result, exact):
    scale = np.abs(exact).max()
    assert result.certified
    for low, high in [
        (result.lower, exact),
        (exact, result.upper),
        (result.lower, result.tensor),
        (result.tensor, result.upper),
    ]:
        assert np.linalg.eigvalsh(high - low)[0] >= -1e-14 * scale
    for sign in (1, -1):
        assert np.linalg.eigvalsh(result.error * result.tensor + sign * (exact - result.tensor))[0] >= -1e-14 * scale


def assert_overlap(first, second):
    for low, high in [(first.lower, second.upper), (second.lower, first.upper)]:
        assert np.linalg.eigvalsh(high - low)[0] >= -1e-13 * np.abs(high).max()


def summary(result):
    return dict(result._summary())


def matrix_of(labels, phases, projection):
    values = np.array(phases)[labels]
    return [[voxels(values[..., i, j], projection) for j in range(labels.ndim)] for i in range(labels.ndim)]


def random_phases(rng, count, dim):
    roots = rng.normal(size=(count, dim, dim))
    return roots @ roots.swapaxes(1, 2) + 0.2 * np.eye(dim)


@given(SEEDS, st.integers(1, 3), st.sampled_from([1, 12]))
def test_a_laminate_is_exact(seed, dim, decades):
    rng = np.random.default_rng(seed)
    layers, axis = 10 ** rng.uniform(0, decades, rng.integers(2, 400)), rng.integers(dim)
    array = np.moveaxis(np.broadcast_to(layers, (2, 3, len(layers))[-dim:]), -1, axis)
    result = qp.homogenize(voxels(array, np.diag(rng.uniform(1, 3, dim))))
    exact = np.diag(np.where(np.arange(dim) == axis, 1 / np.mean(1 / layers), layers.mean()))
    assert_between(result, exact)
    assert result.method == "mesh" and result.error < (1e-10 if decades == 1 else 1e-5)


@given(SEEDS, st.integers(2, 3))
def test_an_oblique_laminate_of_full_matrices_is_exact(seed, dim):
    rng = np.random.default_rng(seed)
    phases, wave = random_phases(rng, 3, dim), rng.normal(size=(dim, 1))
    labels = np.array([0, 0, 1, 2, 1])
    medium = [[voxels(phases[labels, i, j], wave) for j in range(dim)] for i in range(dim)]
    normal = phases[labels] @ wave[:, 0]
    across = normal @ wave[:, 0]
    mean = (normal / across[:, None]).mean(axis=0)
    exact = (
        phases[labels].mean(axis=0)
        - (normal / across[:, None]).T @ normal / 5
        + np.outer(mean, mean) / np.mean(1 / across)
    )
    result = qp.homogenize(medium)
    assert_between(result, exact)
    assert result.error < 1e-9


@pytest.mark.parametrize("inside", [0, 1e-3, 4, 1e5])
def test_obnosovs_square(inside):
    medium, exact = voxels([[inside, 1], [1, 1]]), np.sqrt((1 + 3 * inside) / (3 + inside))
    results = [qp.homogenize(medium, method=qp.Mesh(subdivide)) for subdivide in (1, 3, 9, 81)]
    for result in results:
        assert_between(result, exact * np.eye(2))
    assert (np.diff([result.error for result in results]) < 0).all() and results[-1].error < 1e-3


@pytest.mark.parametrize("contrast", [2, 1e3, 1e6])
@pytest.mark.parametrize("tol", [0.1, None])
def test_checkerboards(contrast, tol):
    board = np.kron([[1, contrast], [contrast, 1]], np.ones((32, 32)))
    result = qp.homogenize(qp.Function.from_samples(board, np.eye(2)), tol=tol)
    assert_between(result, np.sqrt(contrast) * np.eye(2))
    value, _, doubt = summary(result)["A*"].split()[:3]
    assert float(value) - float(doubt) <= result.lower[0, 0] <= result.upper[0, 0] <= float(value) + float(doubt)


def test_a_bent_pore_and_a_thin_wall():
    pore = np.zeros((64, 64))
    pore[:20, 10] = pore[20, 10:30] = pore[20:45, 29] = pore[44, 10:30] = pore[44:, 10] = 1
    # Each of the four bends is 0.559 squares, by the conformal map of a right angle.
    exact = 1 / (pore.sum() - 4 + 4 * (1 - 2 * np.log(2) / np.pi))
    result = qp.homogenize(voxels(pore), method=qp.Mesh(4))
    assert result.lower[0, 0] < exact < result.upper[0, 0] < 1.01 * result.lower[0, 0]
    faint = qp.homogenize(voxels(pore + 1e-9))
    assert faint.lower[0, 0] < exact < faint.upper[0, 0] < 1.03 * faint.lower[0, 0]
    wall = np.ones((64, 64))
    wall[5] = 1e-6
    assert_between(qp.homogenize(voxels(wall)), np.diag([64 / (63 + 1e6), wall.mean()]))


@given(SEEDS, st.integers(2, 3))
def test_random_images_with_voids_against_the_baseline(seed, dim):
    image = random_image(seed, dim, cubic=True)
    fine = np.kron(image, np.ones((3,) * dim))
    rough, plain, finer = (
        qp.homogenize(voxels(image), tol=tol, method=qp.Mesh(n)) for tol, n in [(0.1, 2), (None, 1), (None, 3)]
    )
    for axis in range(dim):
        # Where nothing flows the baseline's lower bound is a quotient of roundings, so its voids conduct a little.
        low, high = baseline.lower(fine + 1e-9, axis, 1e-10, 1)[0], baseline.upper(fine, axis, 1e-8, 1)[0]
        for result in (rough, plain, finer):
            assert result.lower[axis, axis] <= high * (1 + 1e-9) + 1e-13
            assert low <= result.upper[axis, axis] * (1 + 1e-6) + 1e-7
    assert_overlap(rough, finer)
    assert np.trace(finer.upper - finer.lower) <= np.trace(plain.upper - plain.lower) + 1e-11


@given(SEEDS, st.sampled_from([0.1, 1e-9]))
def test_kellers_duality_for_full_matrices_on_an_oblique_cell(seed, tol):
    rng = np.random.default_rng(seed)
    labels, phases = rng.integers(3, size=rng.integers(2, 7, 2)), random_phases(rng, 3, 2)
    projection = np.eye(2) + rng.uniform(-0.4, 0.4, (2, 2))
    duals = phases / np.linalg.det(phases)[:, None, None]
    own, dual = (
        qp.homogenize(matrix_of(labels, each, projection), tol=tol, method=qp.Mesh(8)) for each in (phases, duals)
    )
    assert np.linalg.eigvalsh(own.upper - dual.upper / np.linalg.det(dual.upper))[0] > -1e-12
    assert np.linalg.eigvalsh(dual.lower / np.linalg.det(dual.lower) - own.lower)[0] > -1e-12 or tol == 0.1
    assert tol == 0.1 or own.error < 0.25


@given(SEEDS, st.integers(2, 3))
def test_a_sheared_medium_has_the_sheared_tensor(seed, dim):
    image, rng = random_image(seed, dim), np.random.default_rng(seed)
    shear = np.eye(dim) + rng.uniform(-0.3, 0.3, (dim, dim))
    plain = qp.homogenize(voxels(image, np.eye(dim)))
    sheared = voxels(image, np.linalg.inv(shear).T)
    moved = qp.homogenize([[entry * sheared for entry in row] for row in (shear @ shear.T + (shear @ shear.T).T) / 2])
    back = np.linalg.inv(shear)
    for low, high in [(back @ moved.lower @ back.T, plain.upper), (plain.lower, back @ moved.upper @ back.T)]:
        assert np.linalg.eigvalsh(high - low)[0] >= -1e-12
    assert np.linalg.matrix_rank(moved.tensor, 1e-10) == np.linalg.matrix_rank(plain.tensor, 1e-10)


def test_long_voxels_and_phases_by_the_thousand():
    image = np.exp(np.random.default_rng(0).normal(size=(40, 24)))
    long = qp.homogenize(voxels(image, np.diag([1 / 40, 1 / 240])))
    cubes = qp.homogenize(voxels(np.repeat(image, 10, axis=1), np.diag([1 / 40, 1 / 240])), method=qp.Mesh(2))
    assert_overlap(long, cubes)
    assert cubes.error < long.error < 0.2


def test_a_volume_in_single_precision_matches_the_baseline():
    pores = baseline.blobs(40, width=2)
    for outside in (0.1, 1e-3, 0):
        image = np.where(pores, 1.0, outside)
        result = qp.homogenize(qp.Function.from_samples(image, np.eye(3)), tol=1e-6)
        assert result.lower[1, 1] == pytest.approx(baseline.lower(image, 1)[0], rel=3e-4)
        if outside:
            assert result.upper[1, 1] == pytest.approx(baseline.upper(image, 1)[0], rel=3e-4)
        else:  # The baseline lets a flux through the corners at which pores touch.
            assert result.lower[1, 1] < result.upper[1, 1] < 0.99 * baseline.upper(image, 1)[0]


def test_an_image_at_the_percolation_threshold_converges():
    image = 1.0 * (np.random.default_rng(3).random((150, 150)) < 0.61)
    result = qp.homogenize(voxels(image))
    assert result.converged and result.iterations < 300
    assert 0 < result.lower[0, 0] == pytest.approx(baseline.lower(image, 0, 1e-7, 1)[0], rel=0.05)


def test_what_does_not_percolate_is_exactly_zero():
    image = np.zeros((12, 12, 12))
    image[:, 2:4, 2:5] = 2
    plain = qp.homogenize(voxels(image))
    image[6:8, 7:9, 7:9] = image[3, 4, 5] = 2  # An isolated pore, and one that touches along an edge.
    result = qp.homogenize(voxels(image))
    assert np.count_nonzero(result.upper) == np.count_nonzero(result.tensor) == 1
    assert result.tensor[0, 0] == pytest.approx(2 * 6 / 144, rel=1e-10) == plain.tensor[0, 0]
    assert "does not percolate along y or z" in summary(result)["voids"] and "percolate" in repr(result)
    assert float(summary(result)["porosity"].split()[0]) == pytest.approx(81 / 12**3, rel=1e-5)
    assert summary(result)["tortuosity"].startswith("x 1.12499999") and summary(result)["tortuosity"].endswith("z inf")


def test_corners_do_not_conduct_and_a_staircase_conducts_one_way():
    board = qp.homogenize(voxels(np.eye(2)))
    assert not board.upper.any() and board.error == 0 and "any direction" in summary(board)["voids"]
    stairs = qp.homogenize(voxels(np.eye(8) + np.roll(np.eye(8), 1, 0)), method=qp.Mesh(4))
    np.testing.assert_allclose(stairs.tensor @ [1, -1], 0, atol=1e-15)
    assert stairs.lower[0, 0] > 0.05 and "0.707" in summary(stairs)["voids"]


@given(SEEDS, st.integers(1, 3), st.booleans())
def test_a_mirror_equals_the_unfolded_cell(seed, dim, voids):
    image, rng = random_image(seed, dim) + (not voids), np.random.default_rng(seed)
    projection, points = np.diag(rng.uniform(1, 2, dim)), rng.uniform(-30, 30, (dim, 50))
    half = voxels(image, projection, mirror=True)
    whole = voxels(np.pad(image, [(0, size) for size in image.shape], mode="symmetric"), projection / 2)
    assert (half(*points) == whole(*points)).all()
    mirrored, unfolded = (qp.homogenize(medium, tol=1e-14, method=qp.Mesh(2)) for medium in (half, whole))
    for name in ("lower", "upper"):
        np.testing.assert_allclose(getattr(mirrored, name), getattr(unfolded, name), atol=1e-6 * image.max())
    for mine, theirs in zip(mirrored.correctors, unfolded.correctors):
        for first, second in zip(mine.grad(), theirs.grad()):
            np.testing.assert_allclose(first(*points), second(*points), atol=1e-4)
    assert mirrored.modes * 2 ** np.count_nonzero([np.ptp(image, axis).any() for axis in range(dim)]) == unfolded.modes


def test_a_seam_is_pointed_out_and_a_mirror_cures_it():
    x, y = np.indices((64, 64))
    channel = np.where(np.abs(y - 15 - x / 2) < 4, 1, 1e-3)
    with pytest.warns(UserWarning, match="axis 0.*mirror=True"):
        periodic = qp.homogenize(voxels(channel))
    assert periodic.upper[0, 0] < 0.02 and qp.homogenize(voxels(channel, mirror=True)).lower[0, 0] > 0.08


@given(SEEDS, st.integers(1, 3), st.integers(1, 2))
def test_the_correctors_have_the_upper_bounds_energy(seed, dim, subdivide):
    image = random_image(seed, dim, largest=5)
    medium = voxels(image, np.diag([1.0, 2, 3][:dim]))
    result = qp.homogenize(medium, method=qp.Mesh(subdivide))
    for axis, corrector in enumerate(result.correctors):
        field = [slope + int(other == axis) for other, slope in enumerate(corrector.grad())]
        assert sum((medium * part * part).mean() for part in field) == pytest.approx(result.upper[axis, axis], abs=1e-9)
        assert abs(corrector.mean()) < 1e-12


def test_the_flux_through_layers_does_not_ring(tmp_path):
    result = qp.homogenize(voxels(np.tile([[1.0], [1], [100], [7]], 4)))
    result.export(tmp_path / "fields.csv", window=(0, 3), points=41)
    fields = np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True)
    np.testing.assert_allclose(fields["flux_1_x"], result.tensor[0, 0], rtol=1e-9)
    np.testing.assert_allclose(fields["flux_2_y"], fields["coefficient"], rtol=1e-9)


def energy_error(solution, medium, slopes):
    x = (np.arange(600) + 0.37) / 600
    points = np.meshgrid(*[x] * len(slopes), indexing="ij", sparse=True)
    a, exact = medium(*points), [slope(*points) for slope in slopes]
    wrong = sum((a * np.abs(found(*points) - true) ** 2).mean() for found, true in zip(solution.u.grad(), exact))
    return np.sqrt(wrong / sum((a * np.abs(true) ** 2).mean() for true in exact))


@pytest.mark.parametrize("subdivide", [1, 4, 32])
@pytest.mark.parametrize("waves", [1, 9])
def test_solve_on_a_line_covers_its_error(subdivide, waves):
    layers = np.array([1.0, 10, 10, 3, 1])
    medium, k = voxels(layers), 2 * np.pi * waves
    is_too_coarse = 5 * subdivide < 3 * waves
    with pytest.warns(UserWarning, match="too coarse") if is_too_coarse else contextlib.nullcontext():
        solution = qp.solve(medium, f"exp(1j*{2 * waves}*pi*x)", method=qp.Mesh(subdivide))
    edges = np.exp(1j * k * (np.arange(6) - 0.5) / 5)
    constant = -(np.diff(edges) / k**2 / layers).sum() / np.mean(1 / layers)
    true = energy_error(solution, medium, [lambda x: (1j * np.exp(1j * k * x) / k + constant) / medium(x)])
    assert true <= solution.error and not solution.certified
    assert subdivide < 32 or solution.error < 3 * true


@pytest.mark.parametrize("coupling", [0, 0.4])
def test_solve_in_a_plane_with_voids_and_a_source_of_voxels(coupling):
    image = np.ones((6, 6))
    image[1:3, 2:5], image[4, :2] = 0, 5
    source = np.zeros((6, 6))
    source[0, 0], source[4, 4] = 1, -1
    a = voxels(image)
    medium = [[a, coupling * a], [coupling * a, a]]
    coarse, fine = (qp.solve(medium, voxels(source), method=qp.Mesh(n)) for n in (3, 48))
    x, y = np.random.default_rng(0).random((2, 40000))
    slopes = [np.array([slope(x, y) for slope in solution.u.grad()]) for solution in (coarse, fine)]
    wrong, whole = (
        np.mean(a(x, y) * (g[0] ** 2 + g[1] ** 2 + 2 * coupling * g[0] * g[1]))
        for g in (slopes[0] - slopes[1], slopes[1])
    )
    assert coarse.certified and fine.error < 0.04
    assert np.sqrt(wrong / whole) < coarse.error < 2.5 * np.sqrt(wrong / whole)
    assert abs(fine.u.mean()) < 1e-12 and fine.u(1 / 6, 3 / 6) == 0


def test_solve_agrees_with_a_series_where_the_source_is_slower_than_the_cell():
    medium = voxels([[1, 1.02], [1.01, 1]])
    solution = qp.solve(medium, "cos(pi*x)*sin(2*pi*y)", method=qp.Mesh(16))
    assert solution.u(0, 0.25) == pytest.approx(1 / (5 * np.pi**2) / 1.0075, rel=0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert (
            qp.solve(voxels(np.kron(np.eye(2) + 1, np.ones((8, 8)))), "cos(sqrt(2)*x)", tol=1e-2).method
            == "collocation"
        )


def test_a_source_must_balance_on_each_cluster():
    image, source = np.zeros((2, 8, 4))
    image[1:3], image[5:7] = 1, 2
    source[1], source[5] = 1, -1
    with pytest.raises(qp.InputError, match=r"does not sum to zero on the cluster .* index \(1, 0\)"):
        qp.solve(voxels(image), voxels(source))
    with pytest.warns(UserWarning, match="ignored there"):
        solution = qp.solve(voxels(image), "sin(2*pi*y)", method=qp.Mesh(8))
    assert solution.u([1 / 8, 5 / 8, 0], 0.25) == pytest.approx(np.array([1, 0.5, 0]) / (4 * np.pi**2), rel=1e-3)


def with_one(value):
    image = np.ones((4, 5, 6))
    image[:2] = 0
    image[3, 1, 4] = value
    return image


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qp.homogenize(voxels(with_one(-2))), r"is -2 at index \(3, 1, 4\)"),
        (lambda: qp.homogenize(voxels(with_one(np.nan))), r"NaN at index \(3, 1, 4\)"),
        (lambda: qp.homogenize(voxels(np.zeros((3, 3)))), "every voxel is void"),
        (lambda: qp.homogenize([[voxels(np.eye(2)), 0], [0, 1]]), r"not positive definite.* index \(0, 1\)"),
        (lambda: qp.homogenize(voxels(with_one(1)), method=qp.Collocation()), r"index \(0, 0, 0\).*use Mesh"),
        (lambda: qp.homogenize(voxels(with_one(1)), method="adaptive"), "use Mesh"),
        (lambda: qp.homogenize(voxels(with_one(1)), method=qp.Compressed(4)), "use Mesh"),
        (lambda: qp.homogenize(voxels(with_one(1)) * "2 + cos(2*pi*x)"), "voids Mesh takes"),
        (
            lambda: qp.homogenize(voxels(with_one(2)), method=qp.Mesh(500), max_memory="1GB"),
            r"2000 x 2500 x 3000 .* GiB",
        ),
        (lambda: qp.homogenize("2 + atan(tan(x))", method="mesh"), "are comparisons"),
        (lambda: qp.solve(voxels([0, 1, 1]), "sin(x)"), "periods of the voxels"),
        (lambda: qp.Mesh(0), "subdivide"),
        (lambda: qp.Mesh(1.5), "subdivide"),
        (lambda: qp.Function.from_samples([1, 2], [[1]], kind="voxel"), "voxels"),
        (lambda: qp.Function.from_samples([1, 2], [[1]], mirror="no"), "true or false"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qp.InputError, match=message):
        call()


def test_squares_two_voxels_wide_are_no_cosine():
    board = np.kron(np.indices((8, 8)).sum(axis=0) % 2 * 9 + 1.0, np.ones((2, 2)))
    assert_between(qp.homogenize(qp.Function.from_samples(board, np.eye(2))), np.sqrt(10) * np.eye(2))


def test_a_source_too_fast_for_the_mesh_is_pointed_out():
    with pytest.warns(UserWarning, match="raise subdivide"):
        assert qp.solve(voxels([1, 1, 3, 3]), "sin(8*pi*x)").error > 1


def test_an_isolated_pore_of_a_mirrored_sample_has_mean_zero_and_exports_voxel_by_voxel(tmp_path):
    image = np.zeros((10, 8))
    image[:, 0] = image[6:9, 4:6] = 1
    result = qp.homogenize(voxels(image, mirror=True))
    assert result.correctors[0]([0.6, 0.7, 0.8], 0.55) == pytest.approx([0.1, 0, -0.1])
    result.export(tmp_path / "fields.csv")
    assert (np.genfromtxt(tmp_path / "fields.csv", delimiter=",", names=True)["coefficient"] == image.ravel()).all()


def test_kind_overrides_the_guess():
    smooth, steps = 2 + np.cos(np.arange(16) * np.pi / 8), np.repeat([1.0, 2], 8)

    def method(array, **kind):
        return qp.homogenize(qp.Function.from_samples(array, [[1]], **kind)).method

    assert [method(smooth), method(smooth, kind="voxels")] == ["collocation", "mesh"]
    assert [method(steps), method(steps, kind="smooth")] == ["mesh", "collocation"]
    assert method(np.repeat([1.0, 2], 5000)) == "mesh"
    assert method(np.random.default_rng(0).normal(size=999).clip(min=0)) == "mesh"
    assert_bracketed(
        qp.homogenize(qp.Function.from_samples(smooth, [[1]]), method="mesh"), 1 / np.mean(1 / smooth), 1e-9
    )


@pytest.mark.parametrize("voids", [False, True])
def test_memory_is_within_its_forecast_and_64_bytes_a_voxel(voids):
    medium = voxels(baseline.blobs(96) + (0.0 if voids else 0.1))
    qp.homogenize(voxels(baseline.blobs(24) + (0.0 if voids else 0.1)), tol=1e-2)
    with pytest.raises(qp.InputError) as refusal:
        qp.homogenize(medium, tol=1e-2, max_memory="1MB")
    tracemalloc.start()
    qp.homogenize(medium, tol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.6 * refusal.value.needed < peak <= min(refusal.value.needed, 64 * 96**3)


@pytest.mark.parametrize("contrast", [3, 10, 1000])
@pytest.mark.parametrize("shape", ["board", "blobs", "pore"])
def test_collocation_prints_no_digit_that_it_cannot_vouch_for(contrast, shape):
    pore = np.zeros((64, 64), dtype=bool)
    pore[:20, 10] = pore[20, 10:30] = pore[20:45, 29] = pore[44, 10:30] = pore[44:, 10] = True
    inside = {"board": np.kron(np.eye(2), np.ones((32, 32))), "blobs": baseline.blobs(64, 2), "pore": pore}[shape]
    medium = voxels(np.where(inside, contrast, 1.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = qp.homogenize(medium, method=qp.Collocation())
    assert len(caught) == (contrast > 100) and all("Mesh" in str(each.message) for each in caught)
    true = np.sqrt(contrast) if shape == "board" else qp.homogenize(medium, method=qp.Mesh(4), tol=1e-6).tensor[0, 0]
    assert abs(result.tensor[0, 0] - true) < result._printed_error * result.tensor[0, 0] or result._printed_error >= 1
    assert result.error is None and len(summary(result)["A* (discrete)"].split()[0].removeprefix("about")) <= 4
