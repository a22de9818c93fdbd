"""Weighted averages of the voxels' fields, against closed forms and against derivatives of the tensor."""

import numpy as np
import pytest
from known import voxels

import quasipde as qp
from quasipde.methods.mesh.grid.cell import Cell
from quasipde.methods.mesh.voxels.iteration import Iteration
from quasipde.methods.mesh.voxels.loads import mean_loads
from quasipde.methods.mesh.voxels.potentials import Potentials
from quasipde.methods.task import Task
from quasipde.physics.posing.linear import pose

pytestmark = pytest.mark.filterwarnings("ignore:the opposite faces")


def fields_of(coefficient):
    problem = pose(coefficient).problem
    cell = Cell.of(problem, 1)
    loads = mean_loads(cell, np.eye(problem.coefficient.size))
    return cell, Potentials(cell, loads, Iteration(Task(problem, 1e-14, 1 << 30), cell))


def test_the_field_in_one_phase_of_a_laminate():
    """A quarter conducts 4 and the rest 1. Across the layers the field is the harmonic mean over the conductivity."""
    cell, fields = fields_of(voxels(np.array([[4.0], [1], [1], [1]]).repeat(2, axis=1)))
    in_phase, across = 1.0 * (cell.entries == 1), 16 / 13 / 4
    np.testing.assert_allclose(fields.average(in_phase), np.diag([across**2, 1]) / 4, atol=1e-13)
    np.testing.assert_allclose(fields.average(in_phase, with_mean_fields=True), np.diag([across, 1]) / 4, atol=1e-13)


@pytest.mark.parametrize("mirror", [False, True])
def test_the_energy_in_a_phase_is_the_derivative_of_the_stiffness(mirror):
    labels = np.random.default_rng(0).choice(3, (8, 8), p=[0.2, 0.4, 0.4])

    def solid(factor):
        return qp.Elastic(young=voxels(np.array([0, 1, 3 * factor])[labels], mirror=mirror), poisson=0.3)

    cell, fields = fields_of(solid(1))
    assert cell.contacts
    in_phase = cell.unit * cell.entries * (cell.entries.max(axis=1, keepdims=True) == 1)
    above, below = (qp.homogenize(solid(1 + step), tol=1e-14).tensor for step in (1e-4, -1e-4))
    np.testing.assert_allclose(fields.average(in_phase), (above - below) / 2e-4, atol=1e-6)
    # The mean stress is the stiffness too.
    np.testing.assert_allclose(fields.average(cell.entries, True), fields.average(cell.entries), atol=1e-7)
