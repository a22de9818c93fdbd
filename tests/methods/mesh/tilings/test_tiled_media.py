"""The tensors of tilings, against their symmetries and their duals."""

import json

import numpy as np
import pytest
from known import true_error
from probes import best

import quasipde as qp

POINTS = np.random.default_rng(0).uniform(-50, 50, (2, 2000))


@pytest.mark.parametrize("name", ["penrose", "ammann-beenker"])
def test_tilings_are_isotropic_and_swapping_their_tiles_gives_the_reciprocal(name):
    first, second = (qp.homogenize(qp.media.tiling(name, tiles), tol=3e-2) for tiles in ([8, 1], [1, 8]))
    assert true_error(first, np.trace(first.tensor) / 2 * np.eye(2)) <= first.error
    assert true_error(first, 8 * second.tensor / np.linalg.det(second.tensor)) <= first.error + second.error


@pytest.mark.slow
def test_the_youngs_modulus_of_struts_does_not_depend_on_poissons_ratio():
    struts = qp.media.tiling("ammann-beenker", 0, edges=1, width=0.4)
    first, second = (qp.homogenize(qp.Elastic(young=struts, poisson=nu, plane="stress"), tol=3e-2) for nu in (0, 0.45))
    assert first.moduli["young"] == pytest.approx(second.moduli["young"], rel=5e-3)
    assert first.moduli["anisotropy"] < first.error


def test_a_tiling_of_matrices_of_one_determinant_keeps_it_and_conducts_as_the_mean_along_its_prisms():
    a, b, c = (qp.media.tiling("penrose", pair) for pair in ([2, 0.5], [1, -0.5], [1, 2.5]))
    result = qp.homogenize([[a, b, 0], [b, c, 0], [0, 0, a]], tol=3e-2)
    assert abs(np.sqrt(np.linalg.det(result.tensor[:2, :2])) - 1) < result.error / 10
    assert result.tensor[2, 2] == pytest.approx(0.5 + 1.5 * 0.7236, rel=1e-3)


def test_struts_too_thin_for_a_grid_are_not_taken_for_none():
    medium = qp.media.tiling("penrose", 1, edges=1e-6, width=1e-6)
    assert best(qp.homogenize, medium, method="collocation", max_memory="10MB").error > 0.5
    assert not qp.homogenize(qp.media.tiling("penrose", 1, edges=0, width=0.1)).tensor.any()


def test_a_tiling_in_a_problem_file_comes_back_from_its_result(command, tmp_path):
    (tmp_path / "p.toml").write_text(
        "tol = 0.1\n[parameters]\nfloor = 1\n"
        '[coefficient]\nmedium = "tiling"\nname = "Penrose"\ntiles = ["floor + 0.5", "floor"]\n'
    )
    assert json.loads(command("homogenize", "p.toml", "--json", "--out", "p.nc").stdout)["method"] == "mesh"
    assert (qp.load(tmp_path / "p.nc").coefficient(*POINTS) == qp.media.tiling("penrose", [1.5, 1])(*POINTS)).all()
