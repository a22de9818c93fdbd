"""Elasticity on voxels, and the mesh's kernels against their slow twins."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS, random_image, voxels

import quasipde as qp
from quasipde.methods.mesh.grid.cell import Cell
from quasipde.methods.mesh.grid.network import Network
from quasipde.methods.mesh.grid.slabs import Slab
from quasipde.methods.mesh.voxels.elements import Elements
from quasipde.methods.mesh.voxels.fluxes import flux_in_network, imbalance
from quasipde.methods.mesh.voxels.running_sums import RunningSums
from quasipde.methods.mesh.voxels.tree import SpanningTree
from quasipde.physics.posing.linear import pose


def solid(image, poisson=0.3, **options):
    return qp.Elastic(young=voxels(image, **options), poisson=poisson)


def test_the_cube_of_the_nist_manual():
    bulk = np.ones((30, 30, 30))
    bulk[:22, :22, :22] = 20
    result = qp.homogenize(qp.Elastic(bulk=voxels(bulk), shear=1))
    assert result.moduli["bulk"] == pytest.approx(2.269684, abs=5e-7)
    assert (result.upper == result.tensor).all() and result.lower is None and result.error is None
    assert not result.certified and "upper bound" in repr(result)


@given(SEEDS, st.integers(2, 3), st.integers(2, 4))
def test_two_levels_cover_hills_exact_bulk_modulus(seed, dim, subdivide):
    bulk = 0.5 + random_image(seed, dim, largest=5)
    result = qp.homogenize(qp.Elastic(bulk=voxels(bulk), shear=1), method=qp.Mesh(subdivide))
    exact = 1 / np.mean(1 / (bulk + 4 / 3)) - 4 / 3
    own = 0 if dim == 3 else 1 / 3
    assert -1e-12 <= result.moduli["bulk"] - exact <= result.error * (result.moduli["bulk"] + own)
    assert not result.certified


@pytest.mark.parametrize("soft", [0.3, 1e-3])
def test_two_levels_cover_a_checkerboard(soft):
    medium = solid([[1, soft], [soft, 1]])
    coarse, fine = (qp.homogenize(medium, method=qp.Mesh(subdivide), tol=1e-6) for subdivide in (4, 128))
    assert 0 < 1 - fine.tensor[0, 0] / coarse.tensor[0, 0] < coarse.error


@given(SEEDS, st.integers(2, 3))
def test_a_laminate_of_any_stiffnesses_is_exact(seed, dim):
    rng, size = np.random.default_rng(seed), 3 * dim - 3
    roots = rng.normal(size=(4, size, size))
    phases, wave = roots @ roots.swapaxes(1, 2) + np.eye(size), rng.normal(size=(dim, 1))
    phases = (phases + phases.swapaxes(1, 2)) / 2
    medium = qp.Elastic(stiffness=[[voxels(phases[:, i, j], wave) for j in range(size)] for i in range(size)])
    result = qp.homogenize(medium)
    jumps = np.einsum("j,jia->ia", wave[:, 0], result._equation.derivative)
    forces, compliances = phases @ jumps, np.linalg.inv(jumps.T @ phases @ jumps)
    mean = (forces @ compliances).mean(axis=0)
    exact = (phases - forces @ compliances @ forces.swapaxes(1, 2)).mean(axis=0)
    exact += mean @ np.linalg.inv(compliances.mean(axis=0)) @ mean.T
    np.testing.assert_allclose(result.tensor, exact, atol=1e-8 * exact.max())


def test_bars_and_floating_pieces():
    image = np.zeros((8, 8, 8))
    image[:, 1:3, 1:3] = 5
    image[2:4, 5:7, 5] = image[6, 3, 3] = 1
    result = qp.homogenize(solid(image, np.float64(0.3)))
    assert np.count_nonzero(result.tensor) == 1 and result.tensor[0, 0] == pytest.approx(5 * 4 / 64, rel=1e-9)
    fields = result._fields([np.array([0.3, 0.3, 0]), np.array([0.15, 0.7, 0.5]), np.array([0.15, 0.62, 0.5])])
    stresses = {name: values for name, values in fields.items() if name.startswith("stress")}
    assert stresses.pop("stress_1_xx") == pytest.approx([5, 0, 0], abs=1e-4)
    assert max(np.abs(values).max() for values in stresses.values()) < 1e-4
    assert not qp.homogenize(solid(np.eye(2)), method=qp.Mesh(2)).tensor.any()


def test_with_holes_youngs_modulus_in_the_plane_ignores_poissons_ratio():
    hole = voxels(np.pad([[0.0]], 1, constant_values=1))
    results = [
        qp.homogenize(qp.Elastic(young=hole, poisson=nu, plane="stress"), method=qp.Mesh(32)) for nu in (0, 0.45)
    ]
    first, second = (1 / np.linalg.inv(result.tensor)[0, 0] for result in results)
    assert first == pytest.approx(second, rel=5e-4) and results[0].error < 0.02


@given(SEEDS, st.integers(2, 3), st.booleans())
def test_a_mirrored_solid_equals_the_unfolded_one(seed, dim, voids):
    image = random_image(seed, dim, largest=4) + (not voids)
    whole = np.pad(image, [(0, size) for size in image.shape], mode="symmetric")
    mirrored = qp.homogenize(solid(image, projection=2 * np.eye(dim), mirror=True), tol=1e-13)
    unfolded = qp.homogenize(solid(whole, projection=np.eye(dim)), tol=1e-13)
    np.testing.assert_allclose(mirrored.tensor, unfolded.tensor, atol=1e-8 * image.max())
    points = list(np.random.default_rng(seed).uniform(-9, 9, (dim, 20)))
    mine, theirs = (result._fields(points, "stress") for result in (mirrored, unfolded))
    for name, values in mine.items():
        np.testing.assert_allclose(values, theirs[name], atol=1e-3 * image.max())


def test_a_force_on_layers_and_a_torque_on_a_floating_piece():
    shear = np.array([1.0, 4, 4, 2])
    layers = voxels(np.tile(shear[:, None], 2))
    solution = qp.solve(qp.Elastic(bulk=3, shear=layers), (0, "sin(2*pi*x)"), method=qp.Mesh(8))
    scalar = qp.solve(voxels(shear), "sin(2*pi*x)", method=qp.Mesh(512))
    x = np.linspace(0, 1, 4001)
    wrong = solution.u[1].grad()[0](x, 0.3) - scalar.u.grad()[0](x)
    true = np.sqrt(np.mean(layers(x, 0) * wrong**2) / np.mean(layers(x, 0) * scalar.u.grad()[0](x) ** 2))
    assert true < solution.error < 5 * true and solution.u[0].norm() < 1e-9
    piece, pull = np.zeros((2, 6, 6))
    piece[1:5, 1:3], pull[1, 1:3], pull[4, 1:3] = 1, -1, 1
    stretched = qp.solve(solid(piece), (voxels(pull), 0), method=qp.Mesh(4))
    assert (
        stretched.u[0](4 / 6, 0.25) == pytest.approx(-stretched.u[0](1 / 6, 0.25)) and stretched.u[0](4 / 6, 0.25) > 0
    )
    with pytest.raises(qp.InputError, match="torque"):
        qp.solve(solid(piece), (0, voxels(pull)))


@pytest.mark.parametrize(("poisson", "subdivide"), [(0.495, 2), (0.499, 4), (0.4999, 2)])
def test_locking_is_pointed_out_and_counted(poisson, subdivide):
    medium = solid(np.pad(np.full((2, 2), 10.0), 1, constant_values=1), poisson)
    with pytest.warns(UserWarning, match="lock"):
        coarse, fine = (qp.homogenize(medium, method=qp.Mesh(n), tol=1e-4) for n in (subdivide, 24))
    shears = [result.tensor[0, 0] - result.tensor[0, 1] for result in (coarse, fine)]
    assert 0.2 < 1 - shears[1] / shears[0] < coarse.error


def test_a_force_that_the_mesh_cannot_follow_counts_in_the_error():
    layers = np.repeat([1, 5.0], 8)[:, None] * np.ones((16, 16))
    with pytest.warns(UserWarning, match="too coarse"):
        assert qp.solve(solid(layers), ("sin(2*pi*x) + 20*sin(48*pi*x)", 0), method=qp.Mesh(2)).error > 0.63


def test_bad_constants_name_the_voxel():
    poisson = np.full((3, 4), 0.3)
    poisson[0, 0] = poisson[2, 1] = 0.5
    young = np.ones((3, 4))
    young[0, 0] = 0
    with pytest.raises(qp.InputError, match=r"index \(2, 1\).*Poisson"):
        qp.homogenize(qp.Elastic(young=voxels(young), poisson=voxels(poisson)))


SHAPES = st.tuples(st.integers(1, 5), st.integers(1, 5), st.sampled_from([2, 5, 17, 18, 40, 70]))


@given(SEEDS, st.integers(1, 3), st.booleans())
def test_both_corrections_leave_no_divergence(seed, dim, voids):
    rng = np.random.default_rng(seed)
    cell = Cell.of(pose(voxels(random_image(seed, dim) + (not voids))).problem, 2)
    network = Network.of_centres(cell.labels, cell.conductances(), np.float64)
    corrector = SpanningTree(network, cell.labels) if voids else RunningSums(cell, network)
    flux = flux_in_network(network, rng.normal(size=cell.shape), rng.normal(size=3))
    divergence, plain, slab = np.empty(cell.shape), flux(0, cell.shape[0]), Slab.whole(cell.shape[0])
    imbalance(flux, None, divergence, slab)
    np.testing.assert_allclose(divergence, sum(plain[a] - np.roll(plain[a], 1, a) for a in range(3)), atol=1e-12)
    values = corrector.balanced(flux, divergence, np.float64, slab)[0](0, cell.shape[0])
    assert np.abs(sum(values[a] - np.roll(values[a], 1, a) for a in range(3))).max() < 1e-11
    assert not values[network.weights == 0].any()


@given(SEEDS, SHAPES)
def test_the_elements_match_gauss_quadrature(seed, shape):
    rng = np.random.default_rng(seed)
    young = rng.choice([0, 1, 2.0, 3], shape) + (np.indices(shape).sum(axis=0) == 0)
    cell = Cell.of(pose(solid(young, projection=np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3)))).problem, 1)
    x, slopes = rng.normal(size=(2, 3, *cell.shape)), rng.normal(size=(2, 3, 3))
    couplings = np.tensordot(cell.entries, cell.couplings, 1)[cell.labels]
    plain = np.zeros((2, 2))
    for place in itertools.product(0.5 + np.array([-0.5, 0.5]) / np.sqrt(3), repeat=3):
        gradient = []
        for axis in range(3):
            values = np.roll(x, -1, axis + 2) - x
            for other in {0, 1, 2} - {axis}:
                values = (1 - place[other]) * values + place[other] * np.roll(values, -1, other + 2)
            gradient.append(values + slopes[:, :, axis, None, None, None])
        plain += np.einsum("jlaxyz,xyzajbk,kmbxyz->lm", gradient, couplings, gradient, optimize=True) / (8 * cell.count)
    elements, forces = Elements(cell), np.empty_like(x[0])
    np.testing.assert_allclose(elements.energies(x, slopes), plain, atol=1e-12 * plain.max())
    elements.apply(x[0], forces, slopes[0])
    work = elements.energies(x, slopes * [[[1]], [[0]]])[0, 1] * cell.count
    assert np.vdot(forces, x[1]) == pytest.approx(work, abs=1e-11 * cell.count * plain.max())
