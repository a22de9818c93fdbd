"""Media with jumps that have no proof: what a mesh or a cell cannot see must count in the error, or be refused."""

import numpy as np
import pytest
import sharp_media
from known import OCTAGONAL, true_error
from probes import best

import quasipde as qp

R2 = "((mod(x, 1) - 0.5)**2 + (mod(y, 1) - 0.5)**2)"
R3 = f"({R2} + (mod(z, 1) - 0.5)**2)"


@pytest.mark.parametrize("threshold", [0.95, 0.99999])
def test_rare_layers_far_apart_are_refused_as_a_second_scale(threshold):
    with pytest.raises(qp.InputError, match="two scales"):
        qp.homogenize(f"where(cos(2*pi*x/400) > {threshold}, 0.01, where({OCTAGONAL} > 0, 4, 1))", max_memory="500MB")


def test_a_faint_slow_wave_does_no_harm():
    result = qp.homogenize(f"(1 + 0.01*cos(2*pi*x/400))*where({OCTAGONAL} > 0, 4, 1)")
    assert true_error(result, 2 * np.eye(2)) <= result.error


def test_a_neck_that_every_mesh_closes_counts_in_the_error():
    result = best(qp.homogenize, qp.media.inclusions("square", 19, 1, fraction=0.7851), dim=3, max_memory="100MB")
    across = sharp_media.rayleigh("square", 19, 0.7851)
    assert true_error(result, np.diag([across, across, 1 + 18 * 0.7851])) <= result.error


def test_a_thin_sheet_in_space_is_refused_if_it_matters_and_passed_over_if_not():
    with pytest.raises(qp.InputError, match="thinnest phase"):
        qp.homogenize(f"where(abs(mod(z, 1) - 0.1) < 1e-5, 1e-5, where({R3} < 0.09, 3, 1))")
    plain, with_sheet = (
        qp.homogenize(f"where(abs(mod(z, 1) - 0.1) < {width}, 2, where({R3} < 0.09, 3, 1))") for width in (-1, 1e-5)
    )
    assert true_error(with_sheet, plain.tensor) <= with_sheet.error


def test_an_entry_is_zero_only_where_no_cluster_spans_the_cell():
    assert not qp.homogenize(f"where({R3} < 0.09, 1, 0)").tensor.any()
    wire = "(mod(y, 1) - 0.5)**2 + (mod(z, 1) - 0.5)**2 < 1e-8"
    with pytest.raises(qp.ConvergenceError, match="percolates"):
        qp.homogenize(f"where(({R3} < 0.09) | ({wire}), 1, 0)", max_memory="100MB")
