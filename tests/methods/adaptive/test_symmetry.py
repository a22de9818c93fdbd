"""A point group changes the work, and nothing else. The plain solver and the baseline are the independent answers."""

import baseline
import numpy as np
import pytest
from known import OCTAGONAL, assert_bracketed, harmonic_mean, homogenize_with_checkpoint, true_error

import quasipde as qp
from quasipde.methods.adaptive import refinement
from quasipde.methods.collocation.leaders import Leaders
from quasipde.physics.core.stencil import Stencil
from quasipde.physics.core.symmetry import group_of_grid, group_of_stencil
from quasipde.physics.posing.linear import pose
from quasipde.runner.checkpoint import CheckpointFile

SHIFTED = "5 + cos(x + 1) + cos(y + 2) + sin((x + y)/sqrt(2)) + cos((x - y)/sqrt(2) - 0.3)"
TRIANGULAR = "4 + sin(x) + sin(-x/2 + sqrt(3)*y/2) + sin(-x/2 - sqrt(3)*y/2)"
POINTS = np.random.default_rng(0).uniform(-50, 50, (3, 20))


def order_of_group(medium):
    problem = pose(medium).problem
    group = group_of_stencil(problem, Stencil.of(problem.coefficient))
    return len(group) if group else 0


def slopes(result):
    parts = [part for own in result.correctors for part in (own if isinstance(own, tuple) else [own])]
    return np.array([[slope(*POINTS[: len(result.projection)]) for slope in part.grad()] for part in parts])


@pytest.fixture
def on_orbits(monkeypatch):
    """Small problems seek their group too. The list collects the sets of orbits that were made."""
    made, make = [], refinement.OrbitSet.__init__
    monkeypatch.setattr(refinement, "_WORK_WORTH_A_GROUP", 0)
    monkeypatch.setattr(refinement.OrbitSet, "__init__", lambda *given: made.append(make(*given)))
    return made


@pytest.mark.parametrize(
    ("medium", "order"),
    [
        (qp.media.star(8), 16),
        (qp.media.star(32), 64),
        (qp.media.icosahedral(), 120),
        (SHIFTED, 16),
        (f"5 + {OCTAGONAL} + 1e-9*cos(x)", 4),
        ("5 + cos(x) + 1.1*cos(y) + 1.2*cos((x + y)/sqrt(2)) + cos((x - y)/sqrt(2))", 0),
        ([[f"6 + {OCTAGONAL}", 0], [0, f"5 + {OCTAGONAL}"]], 4),
    ],
    ids=["octagonal", "32-fold", "icosahedral", "shifted", "nearly", "none", "anisotropic"],
)
def test_the_group_is_found_exactly(medium, order):
    assert order_of_group(medium) == order


@pytest.mark.parametrize(
    "medium",
    [
        qp.media.star(8),
        qp.media.icosahedral(mean=12),
        SHIFTED,
        f"5 + {OCTAGONAL} + 1e-9*cos(x)",
        [["3 + cos(x)", "sin(x)*sin(y)/2"], ["sin(x)*sin(y)/2", "3 + cos(y)"]],
        pytest.param(TRIANGULAR, marks=pytest.mark.slow),
        pytest.param(qp.Elastic(young=qp.media.star(10), poisson=0.3), marks=pytest.mark.slow),
        pytest.param(qp.Elastic(bulk="6 + cos(x) + cos(y) + cos(z)", shear=2), marks=pytest.mark.slow),
    ],
    ids=["octagonal", "icosahedral", "shifted", "nearly", "matrix", "no centre", "plate", "solid"],
)
def test_orbits_give_the_same_tensor_correctors_and_file(medium, on_orbits, monkeypatch, tmp_path):
    reduced = qp.homogenize(medium, tol=1e-9, method="adaptive")
    assert len(on_orbits) == 1
    monkeypatch.setattr(refinement, "group_of_stencil", lambda *_: None)
    plain = qp.homogenize(medium, tol=1e-12, method="adaptive")
    assert_bracketed(reduced, plain.tensor, within=1e-12)
    assert np.abs(slopes(reduced) - slopes(plain)).max() < 3e-4
    reduced.save(tmp_path / "r.nc")
    np.testing.assert_allclose(slopes(qp.load(tmp_path / "r.nc")), slopes(reduced), atol=1e-12)


def test_a_nearly_symmetric_medium_keeps_its_anisotropy(on_orbits):
    exact = qp.homogenize(f"5 + {OCTAGONAL} + 1e-3*cos(x)", tol=1e-12).tensor
    nearly = qp.homogenize(f"5 + {OCTAGONAL} + 1e-9*cos(x)", tol=1e-13).tensor
    assert (nearly[0, 0] - nearly[1, 1]) * 1e6 == pytest.approx(exact[0, 0] - exact[1, 1], rel=0.02)


def test_orbits_hold_what_the_modes_could_not(monkeypatch):
    medium = qp.media.icosahedral(mean=6.5)
    assert qp.homogenize(medium, tol=1e-9, max_memory="20MB").certified
    monkeypatch.setattr(refinement, "group_of_stencil", lambda *_: None)
    with pytest.raises(qp.ConvergenceError):
        qp.homogenize(medium, tol=1e-9, max_memory="20MB", method="adaptive")


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("tol", [1e-2, 1e-5, 1e-8])
def test_a_sharpened_bound_still_holds(symmetric, tol, monkeypatch):
    monkeypatch.setattr(refinement, "_WORK_WORTH_A_GROUP", 0 if symmetric else np.inf)
    formula = "2.02 + cos(x) + cos(y)" if symmetric else "2.02 + cos(x) + cos(sqrt(2)*x)"
    parent = lambda p, q: 2.02 + np.cos(p) + np.cos(q)  # noqa: E731
    exact = baseline.homogenize(np.eye(2), parent, [191] * 2, 1e-7)[0] if symmetric else harmonic_mean(parent, 2, 512)
    gains, sharpen = [], refinement.sharper_gram

    def watched(modes, floor, steps):
        sharper = sharpen(modes, floor, steps)
        gains.append(np.trace(modes.gram(modes.residual, modes.residual)) / np.trace(sharper))
        return sharper

    monkeypatch.setattr(refinement, "sharper_gram", watched)
    monkeypatch.setattr(refinement, "_LINKS_WORTH_SHARPENING", 0)
    monkeypatch.setattr(refinement, "_WITHIN_SHARPENING", np.inf)
    result = qp.homogenize(formula, tol=tol, method="adaptive")
    assert_bracketed(result, exact)
    assert max(gains) > 1.3


@pytest.mark.parametrize(
    "medium",
    [
        f"exp(({OCTAGONAL})/3)",
        "exp(cos(x)*cos(y)/2 + cos(z)/3)",
        "1/(5 + cos(x) + cos(y) + cos(z))",
        qp.Elastic(young="exp(cos(x) + cos(y) + cos(z))**0.3", poisson=0.3),
    ],
    ids=["octagonal", "tetragonal", "cubic", "solid"],
)
def test_one_load_gives_the_others_on_a_grid(medium, monkeypatch):
    monkeypatch.setattr("quasipde.methods.collocation.smooth.FEWEST_POINTS_FOR_KERNELS", 0)
    found, find = [], Leaders.of
    monkeypatch.setattr(Leaders, "of", lambda problem: found.append(find(problem)) or found[-1])
    reduced = qp.homogenize(medium, tol=1e-10, method="collocation")
    assert len(found[0].loading.leaders) < len(reduced.tensor)
    monkeypatch.setattr(Leaders, "of", lambda problem: None)
    plain = qp.homogenize(medium, tol=1e-12, method="collocation")
    assert true_error(reduced, plain.tensor) <= reduced.error + 1e-12
    assert np.abs(slopes(reduced) - slopes(plain)).max() < 1e-4


def test_a_grid_is_not_given_a_symmetry_that_it_nearly_has():
    assert len(group_of_grid(pose("exp(cos(x) + cos(y))").problem)) == 8
    assert Leaders.of(pose("exp(cos(x) + 1.000000001*cos(y))").problem) is None


@pytest.mark.parametrize("medium", [qp.media.star(8), SHIFTED], ids=["octagonal", "shifted"])
def test_a_checkpoint_of_orbits_resumes(medium, on_orbits, monkeypatch, tmp_path):
    monkeypatch.setattr(CheckpointFile, "due", lambda checkpoint: True)
    resumed = []

    def run_to(tol):
        checkpoint = CheckpointFile(tmp_path / "c", lambda _: resumed.append(tol))
        return homogenize_with_checkpoint(medium, checkpoint, tol=tol, method=qp.Adaptive())

    first, second = run_to(1e-10), run_to(1e-12)
    assert resumed == [1e-12] and len(on_orbits) == 2
    # It begins where the first run last saved, which was before its final round.
    assert second.history[0].modes == first.history[-2].modes
    assert second.history[0].error == pytest.approx(first.history[-2].error, rel=1e-6)
    monkeypatch.setattr(refinement, "group_of_stencil", lambda *_: None)
    assert_bracketed(second, qp.homogenize(medium, tol=1e-13).tensor, within=1e-13)


def test_symmetry_takes_no_larger_a_grid_for_a_separable_medium(monkeypatch):
    medium = "exp(3*(cos(x) + cos(y) + cos(z)))"
    reduced = qp.homogenize(medium, tol=1e-12, method="collocation")
    monkeypatch.setattr(Leaders, "of", lambda problem: None)
    assert reduced.modes <= qp.homogenize(medium, tol=1e-12, method="collocation").modes
