"""Voxels that touch only along an edge or at a corner, across a void, carry nothing between them."""

import itertools
import tracemalloc
from functools import reduce

import numpy as np
import pytest
import xarray
from known import true_error, voxels
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

import quasipde as qp
from quasipde.methods.mesh.grid.cell import Cell
from quasipde.methods.mesh.voxels import iteration
from quasipde.physics.posing.linear import pose

pytestmark = pytest.mark.filterwarnings("ignore:the opposite faces")


def glued_by_faces(image):
    """solid voxels x corners: the nodes' numbers, if each voxel starts with its own and shared faces merge them."""
    dim = image.ndim
    own = np.arange(image.size * 2**dim).reshape(*image.shape, *[2] * dim)
    pairs = []
    for axis in range(dim):
        is_shared = image * np.roll(image, -1, axis) > 0
        pairs.append([own.take(1, dim + axis)[is_shared], np.roll(own, -1, axis).take(0, dim + axis)[is_shared]])
    first, second = (np.concatenate(side).ravel() for side in zip(*pairs))
    nodes = connected_components(sparse.coo_array((np.ones(len(first)), (first, second)), (own.size,) * 2))[1]
    return np.unique(nodes[own[image > 0]], return_inverse=True)[1].reshape(-1, 2**dim)


def element_matrix(material, dim, point):
    """On the mean field and then the corners' unknowns, by the rule with the points 1/2 +- point."""
    pairs = [(0, 0), (1, 1), (0, 1)] if dim == 2 else [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
    total = 0
    for place in itertools.product([0.5 - point, 0.5 + point], repeat=dim):
        slopes = [
            reduce(np.kron, [[-1, 1] if axis == along else [1 - t, t] for axis, t in enumerate(place)])
            for along in range(dim)
        ]
        if len(material) > dim:
            unit = np.eye(dim)
            slopes = [np.kron(slopes[i], unit[j]) + (i != j) * np.kron(slopes[j], unit[i]) for i, j in pairs]
        fields = np.hstack([np.eye(len(material)), slopes])
        total = total + fields.T @ material @ fields / 2**dim
    return total


def upper_by_elements(image, material, subdivide=1, lumped=False):
    """The tensor of `image * material` in multilinear elements, of which a lumped rule may choose the values."""
    image = np.kron(image, np.ones([subdivide] * image.ndim))
    nodes, size = glued_by_faces(image), len(material)
    p = image.ndim if size > image.ndim else 1
    own = (size + p * nodes[:, :, None] + np.arange(p)).reshape(len(nodes), -1)
    unknowns = np.hstack([np.tile(np.arange(size), (len(nodes), 1)), own])
    rows, columns = (each.ravel() for each in np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None]))

    def assembled(point):
        entries = np.multiply.outer(image[image > 0], element_matrix(material, image.ndim, point))
        return sparse.csc_array((entries.ravel(), (rows, columns)))

    exact = assembled(12**-0.5)
    solved = assembled(0.5) if lumped else exact
    inner = solved[size:, size:] + 1e-11 * sparse.identity(solved.shape[0] - size)
    fields = np.vstack([np.eye(size), -splu(inner.tocsc()).solve(solved[size:, :size].toarray())])
    return fields.T @ exact @ fields / image.size


def stiffness(dim, poisson=0.3):
    """For a Young's modulus of 1; in the plane, under plane stress."""
    lame = poisson / (1 + poisson) / (1 - (dim - 1) * poisson)
    matrix = np.diag([2.0] * dim + [1.0] * (2 * dim - 3)) / (2 + 2 * poisson)
    matrix[:dim, :dim] += lame
    return matrix


def solid(image, **options):
    plane = {"plane": "stress"} if image.ndim == 2 else {}
    return qp.Elastic(young=voxels(image, np.diag(2 * np.pi / np.array(image.shape)), **options), poisson=0.3, **plane)


def conductor(image, **options):
    return voxels(image, np.diag(2 * np.pi / np.array(image.shape)), **options)


def noise(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.choice([0.5, 1, 4], shape) * (rng.random(shape) < (0.75 if len(shape) == 2 else 0.55))


def framed_squares():
    image = np.zeros((12, 12))
    image[:6, :6] = image[6:, 6:] = image[0] = image[:, 0] = 1
    return image


def test_squares_that_touch_at_a_corner_do_not_brace_their_frame():
    result = qp.homogenize(solid(framed_squares()), method=qp.Mesh(2))
    np.testing.assert_allclose(result.tensor, upper_by_elements(framed_squares(), stiffness(2), 2), atol=1e-7)
    finer = upper_by_elements(framed_squares(), stiffness(2), 8)
    assert finer[2, 2] < 0.066 and true_error(result, finer) < result.error


@pytest.mark.parametrize(("shape", "subdivide"), [((5, 4), 1), ((21, 18), 2), ((2, 9, 3), 3), ((7, 8, 9), 1)])
def test_the_upper_bounds_are_those_of_elements_that_only_faces_join(shape, subdivide):
    image, dim, options = noise(shape, 5), len(shape), {"method": qp.Mesh(subdivide), "tol": 1e-11}
    cell = Cell.of(pose(conductor(image)).problem, subdivide)
    assert cell.copy_count == len(cell.contacts) > 0
    full = np.eye(dim) + 0.4
    for medium, material, lumped in [
        (conductor(image), np.eye(dim), True),
        ([[entry * conductor(image) for entry in row] for row in full], full, False),
        (solid(image), stiffness(dim), False),
    ]:
        expected = upper_by_elements(image, material, subdivide, lumped)
        np.testing.assert_allclose(qp.homogenize(medium, **options).upper, expected, atol=2e-6)


def test_single_precision_is_enough_for_a_volume_full_of_contacts():
    image = noise((12, 13, 14))
    result = qp.homogenize(conductor(image), tol=1e-6)
    np.testing.assert_allclose(result.upper, upper_by_elements(image, np.eye(3), lumped=True), atol=1e-4)


def test_the_forecast_of_memory_counts_the_copies():
    medium = conductor(noise((48, 48, 48)))
    qp.homogenize(conductor(noise((12, 13, 14))), tol=1e-2)
    with pytest.raises(qp.InputError) as refusal:
        qp.homogenize(medium, tol=1e-2, max_memory="1MB")
    tracemalloc.start()
    qp.homogenize(medium, tol=1e-2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.5 * refusal.value.needed < peak < refusal.value.needed


def test_a_factorisation_splits_the_same_nodes(monkeypatch):
    monkeypatch.setattr(iteration, "_PATIENCE", 1)
    image = noise((30, 31))
    result = qp.homogenize(conductor(image), tol=1e-11)
    np.testing.assert_allclose(result.upper, upper_by_elements(image, np.eye(2), lumped=True), atol=1e-8)
    assert result.iterations < 15


@pytest.mark.parametrize("make", [conductor, solid])
def test_a_mirror_that_cuts_through_contacts_equals_the_unfolded_cell(make):
    image = noise((6, 7, 8), 1)
    whole = np.pad(image, [(0, size) for size in image.shape], mode="symmetric")
    half, unfolded = (qp.homogenize(medium, tol=1e-11) for medium in (make(image, mirror=True), make(whole)))
    np.testing.assert_allclose(half.upper, unfolded.upper, atol=1e-7)


def test_correctors_jump_at_contacts_and_come_back_from_a_file(tmp_path):
    image = noise((5, 6, 4), 2)
    result = qp.homogenize(conductor(image), method=qp.Mesh(2))
    result.save(tmp_path / "result.nc")
    gauss = (np.arange(2)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5).ravel() / 2 - 0.5
    points = np.meshgrid(*(np.add.outer(np.arange(size), gauss).ravel() for size in image.shape), indexing="ij")
    values = conductor(image)(*points)
    for axis, corrector in enumerate(qp.load(tmp_path / "result.nc").correctors):
        squares = sum((slope(*points) + (axis == along)) ** 2 for along, slope in enumerate(corrector.grad()))
        assert np.mean(values * squares) == pytest.approx(result.upper[axis, axis], rel=1e-9)
        assert abs(corrector(*points).mean()) < 1e-12


def test_a_result_without_contacts_keeps_the_older_format(tmp_path):
    qp.homogenize(conductor(np.array([[0.0, 1], [1, 1]]))).save(tmp_path / "result.nc")
    with xarray.open_dataset(tmp_path / "result.nc", engine="h5netcdf") as dataset:
        assert dataset.attrs["format_version"] == 2


def test_a_source_does_not_leak_through_a_corner():
    """Two bars, each with a source at one end and a sink at the other, so that u' is known in each."""
    image, source = np.zeros((2, 10, 4))
    image[1:5, 1] = image[5:9, 2] = 1
    source[1, 1], source[4, 1], source[5, 2], source[8, 2] = 1, -1, 1, -1
    result = qp.solve(conductor(image), conductor(source), method=qp.Mesh(8))
    assert result.certified and result.error < 0.05
    np.testing.assert_allclose(result.u([2, 3, 4.49, 4.51], [1, 1, 1.49, 1.51]), [0.5, -0.5, -1.5, 1.5], atol=2e-3)
