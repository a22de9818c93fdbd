"""Media drawn from the formula language: no error may be below the truth, and the oracles themselves must be right."""

import json

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from judge import layers, multipoles
from judge.enclosures import Enclosure
from judge.grammar import Grammar
from judge.intervals import enclose, evaluate
from judge.kinds import KINDS, PERIODIC_CONDUCTORS, drawn
from judge.media import VARIANTS, Case, Medium
from judge.networks import voxel_bounds
from judge.renesting import renested
from judge.trees import apply, axis, saw, wave, where
from judge.verdicts import judge, judge_variants
from known import ROOT, SEEDS, laminate

import quasipde as qp

X, Y = axis(0), axis(1)
SQUARED_RADIUS = apply("square", saw(X) - 0.5) + apply("square", saw(Y) - 0.5)
REFERENCES = {
    case["name"]: case
    for name in ("cases_sharp.json", "cases_hard.json")
    for case in json.loads((ROOT / "benchmarks" / name).read_text())
}
QUICK_KINDS = [*PERIODIC_CONDUCTORS, "laminate in space"]


def examples(count):
    """A smaller seed gives no simpler medium, so failures are not shrunk."""
    return settings(max_examples=count, phases=[Phase.generate])


def assert_honest(case, verdict):
    assert not verdict.faults, verdict.report()
    if case.kind in PERIODIC_CONDUCTORS:
        assert verdict.outcome == "answered", verdict.report()


def assert_holds(enclosure, exact, width):
    assert enclosure.least_error(np.atleast_2d(exact)) == 0
    assert enclosure.width() < width


@pytest.mark.parametrize("kind", QUICK_KINDS)
@pytest.mark.parametrize("seed", [0, 2])
def test_no_error_is_below_the_truth(kind, seed):
    case = drawn(seed, kind)
    assert_honest(case, judge(case))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in QUICK_KINDS])
def test_no_error_is_below_the_truth_in_costly_media(kind):
    # Many elastic planes run into the judge's time limit, which leaves no answer to judge.
    case = drawn({"elastic plane": 36, "elastic tiling": 3}.get(kind, 0), kind)
    assert_honest(case, judge(case))


@pytest.mark.parametrize("kind", ["line", "layered discs", "any plane"])
def test_renesting_shifting_and_scaling_change_nothing_beyond_the_error(kind):
    case = drawn(2, kind)
    first = judge(case)
    for verdict in (first, *judge_variants(case, first, VARIANTS[:-1])):
        assert_honest(case, verdict)


def test_a_wrong_tensor_and_a_wrong_variant_are_found():
    truth = Enclosure.around(np.array([[1.8]]), 1e-9)
    case = Case(Medium("2 + cos(x)"), {"other": Medium("2 + cos(x)/2")}, 1, 1e-6, lambda: truth)
    first = judge(case)
    assert first.least_error == pytest.approx(1.8 / np.sqrt(3) - 1, rel=1e-3)
    assert first.understates and "bounds miss the truth" in first.report()
    assert "apart from the original" in judge_variants(case, first, ["other"])[0].report()


def test_errors_are_judged_in_every_direction_of_singular_tensors():
    slits = Enclosure.around(np.diag([0, 2.0]), 0)
    assert slits.least_error(np.diag([0, 2.0])) == 0
    assert slits.least_error(np.diag([1e-6, 2.0])) == pytest.approx(1)
    assert slits.least_error(np.zeros((2, 2))) > 1e6


def test_a_seed_always_gives_the_same_medium_and_a_round_meets_every_kind():
    first, second = ([drawn(seed) for seed in range(50)] for _ in range(2))
    assert [case.variants for case in first] == [case.variants for case in second]
    assert {case.kind for case in first} == set(KINDS)


@examples(10)
@given(SEEDS, st.sampled_from([1, 2]))
def test_trees_and_their_renestings_mean_what_quasipde_reads(seed, dim):
    rng = np.random.default_rng(seed)
    tree, points = Grammar(rng, range(dim), 12).medium(), rng.uniform(-3, 3, (dim, 500))
    for own in (tree, renested(tree, rng)):
        np.testing.assert_allclose(qp.function(own.text(), dim)(*points), evaluate(tree, points), rtol=1e-8)


@given(SEEDS)
def test_intervals_hold_the_values_within_them(seed):
    rng = np.random.default_rng(seed)
    tree, starts, sides = Grammar(rng, [0, 1], 3).medium(), rng.random((2, 2000)), 10 ** rng.uniform(-4, 0, (2, 2000))
    low, high = enclose(tree, list(zip(starts, starts + sides)))
    values = evaluate(tree, starts + sides * rng.random(sides.shape))
    assert (low <= values).all() and (values <= high).all()


def test_means_of_thin_layers_holes_ramps_and_two_waves():
    thin = layers.means(where(saw(X + 0.37) < 1e-4, 1e-6, 1e6))
    assert_holds(layers.conducting_laminate(thin, [1, 2]), laminate([1, 2], 1e-4, 1e-6, 1e6), 1e-6)
    assert_holds(layers.conducting_laminate(layers.means(where(wave(X) > 0.5, 0, 3)), [1, 0]), np.diag([0, 2]), 1e-6)
    assert_holds(layers.conducting_laminate(layers.means(999999 * saw(X) + 1), [1]), 999999 / np.log(1e6), 2e-3)
    halves = layers.means(where(wave(X) + wave(Y) > 0, 9, 1), 2)
    assert_holds(layers.conducting_laminate(halves, [1, 0]), np.diag([1.8, 5]), 2e-2)


@pytest.mark.parametrize("normal", [[1, 2], [0.5, -1, 2]])
def test_elastic_layers_match_a_certified_smooth_solid(normal):
    turns = " + ".join(f"{own}*{name}" for own, name in zip(normal, "xyz"))
    result = qp.homogenize(qp.Elastic(young=f"2 + cos({turns})", poisson=0.3))
    assert_holds(layers.elastic_laminate(layers.means(wave(X) + 2), 0.3, normal), result.tensor, 1e-3)


def test_multipoles_match_the_reference_cases():
    coated = multipoles.layered_discs([0.345, 0.35, 0.45], [100, 0.01, 50, 1])
    assert coated == pytest.approx(REFERENCES["twice-coated-disc"]["tensor"][0][0], rel=1e-10)
    hollow = multipoles.layered_discs([0.1, 0.3], [0, 1e6, 1])
    assert hollow == pytest.approx(REFERENCES["hollow-metal-disc"]["tensor"][0][0], rel=1e-10)
    spheres, allowance = multipoles.layered_spheres([(0.3 * 3 / (4 * np.pi)) ** (1 / 3)], [10, 1])
    assert spheres == pytest.approx(REFERENCES["spheres-10"]["tensor"][0][0], rel=allowance / 10)


def test_a_neutral_coated_sphere_is_invisible():
    share = (0.2 / 0.3) ** 3
    matrix = 1 + 3 * share * 9 / (3 + (1 - share) * 9)
    assert multipoles.layered_spheres([0.2, 0.3], [10, 1, matrix])[0] == pytest.approx(matrix, rel=1e-12)


@pytest.mark.parametrize(
    ("tree", "exact", "width"),
    [
        (where(saw(X) < 1e-4, 1e-6, 1e6), laminate([1, 0], 1e-4, 1e-6, 1e6), 1e-4),
        (where(wave(X) > 0.5, 0, 3), np.diag([0, 2.0]), 1e-4),
        (where(saw(X + Y) < 0.3, 0, 1), 0.35 * np.array([[1, -1], [-1, 1]]), 0.1),
        (where((wave(X) > 0) & (wave(Y) > 0), 0, 1), np.eye(2) / np.sqrt(3), 1e-2),
        (where(wave(X) * wave(Y) > 0, 4, 1), 2 * np.eye(2), 0.15),
        (where(SQUARED_RADIUS < 0.16, 10, 1), multipoles.layered_discs([0.4], [10, 1]) * np.eye(2), 0.15),
    ],
    ids=["thin layer", "slits", "oblique slits", "square holes", "checkerboard", "discs"],
)
def test_voxels_hold_closed_forms(tree, exact, width):
    assert_holds(voxel_bounds(tree, lines=64), exact, width)


def test_voxels_agree_with_products_in_an_oblong_cell():
    first, second = (where(saw(own + 0.2) < 0.3, 50, 1) for own in (X, Y))
    factors = [layers.means(first)] * 2
    bounds = voxel_bounds(first * second, periods=(1, 2), lines=32)
    assert bounds.distance(layers.product(factors)) == 0 and bounds.width() < 1e-3
