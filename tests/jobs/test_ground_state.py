"""The ground state, against Mathieu's values, manufactured states and the reference cases."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import ROOT, in_process
from scipy import special

import quasipde as qp

CASES = [
    case for case in json.loads((ROOT / "benchmarks/cases_states.json").read_text()) if case["job"] == "ground_state"
]
BICHROMATIC = "V/2*(cos(2*x) + cos((sqrt(5) - 1)*x))"
X = np.linspace(-7, 7, 29)


@pytest.mark.parametrize(
    "tol", [1e-3, pytest.param(1e-5, marks=pytest.mark.slow), pytest.param(1e-7, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_the_reference_cases(case, tol):
    result, potential = qp.ground_state(**case["arguments"], tol=tol), qp.function(case["arguments"]["potential"])
    interaction = case["arguments"].get("interaction", 0)
    allowed = result.error * ((potential - potential.mean()).norm() + interaction) + case["within"]
    assert result.error <= tol and result.certified == (not interaction)
    assert abs(result.energy - case["energy"]) <= allowed
    assert abs(result.chemical_potential - case["chemical_potential"]) <= allowed
    assert result.superfluid_fraction == pytest.approx(np.array(case["superfluid_fraction"]), abs=tol)
    assert interaction or result.lower - case["within"] <= case["energy"] <= result.upper + case["within"]


@pytest.mark.parametrize(("q", "is_proved"), [(0.1, True), (5, True), (25, True), (400, False)])
def test_mathieus_values(q, is_proved):
    result, exact = qp.ground_state(f"{2 * q}*cos(2*x)", coefficient=1), special.mathieu_a(0, q)
    assert result.certified == is_proved and abs(result.energy - exact) <= result.error * 2**0.5 * q + 1e-13 * q
    assert result.lower - 1e-13 <= exact <= result.upper + 1e-13 * q
    assert result.state(X) == pytest.approx(2**0.5 * special.mathieu_cem(0, q, np.degrees(X))[0], abs=1e-6)


@pytest.mark.slow
@settings(settings.get_profile("brief"))
@given(st.floats(0.05, 0.6), st.floats(0.05, 0.4), st.sampled_from([0, 0.5, 10]), st.sampled_from([0, 0.4]))
def test_a_manufactured_state(a, b, interaction, contrast):
    """On a line the effective coefficient is a harmonic mean."""
    c, psi = qp.function(f"1 + {contrast}*sin(x)"), qp.function(f"exp({a}*cos(x) + {b}*cos(sqrt(2)*x + 1))")
    psi = psi / psi.norm()
    potential = (c * psi.grad()[0]).grad()[0] / psi - interaction * psi**2 + 3
    result = qp.ground_state(potential, interaction=interaction, coefficient=c, tol=1e-7)
    allowed = result.error * ((potential - potential.mean()).norm() + interaction)
    assert abs(result.chemical_potential - 3) <= allowed
    assert abs(result.energy - 3 + interaction / 2 * (psi**4).mean()) <= allowed
    assert result.state(X) == pytest.approx(psi(X), abs=1e-4)
    assert result.superfluid_fraction == pytest.approx(1 / (1 / c / psi**2).mean() / (c * psi**2).mean(), abs=1e-6)


def test_both_methods_agree_on_a_matrix_coefficient():
    given = {"potential": "0.2*sin(x + y) + 0.1*cos(y)", "coefficient": [["2 + sin(x)", 0.4], [0.4, "1 + cos(y)/2"]]}
    modes, grid = (qp.ground_state(**given, method=method) for method in ("adaptive", "collocation"))
    assert modes.lower - 1e-9 <= grid.energy <= modes.upper + 1e-9 and grid.lower is None
    assert modes.superfluid_fraction == pytest.approx(grid.superfluid_fraction, abs=1e-8)
    fixed = qp.ground_state(**given, method=qp.Collocation(21))
    assert fixed.error is None and fixed.energy == pytest.approx(modes.energy, abs=1e-9)


@pytest.mark.parametrize(("potential", "interaction"), [(0, 0), (2, 0), (2, 3)])
def test_a_uniform_condensate(potential, interaction):
    result = qp.ground_state(potential, interaction=interaction, dim=2)
    assert (result.energy, result.chemical_potential) == pytest.approx(
        (potential + interaction / 2, potential + interaction)
    )
    assert result.state(1, 2) == pytest.approx(1) and result.superfluid_fraction == pytest.approx(np.eye(2))


def test_close_to_the_threshold():
    modes, grid = (
        qp.ground_state(BICHROMATIC, coefficient=1, parameters={"V": 1.05}, method=m) for m in (None, "collocation")
    )
    assert modes.certified and modes.lower - 1e-9 <= grid.energy <= modes.upper + 1e-9


@pytest.mark.parametrize(
    ("depth", "keywords"), [(1.13, {}), (2, {"tol": 1e-2}), (3, {"method": "collocation", "tol": 1e-2})]
)
def test_beyond_the_threshold_the_state_is_localised(depth, keywords):
    with pytest.raises(qp.ConvergenceError, match="localised.*eigenstates") as stopped:
        qp.ground_state(BICHROMATIC, coefficient=1, parameters={"V": depth}, **keywords)
    assert stopped.value.result.superfluid_fraction is None and "NOT CONVERGED" in str(stopped.value.result)


@pytest.mark.parametrize(("keywords", "cause"), [({"max_memory": 1e5}, "max_memory"), ({"tol": 1e-15}, "rounding")])
@pytest.mark.parametrize("interaction", [0, 0.01])
def test_limits(keywords, cause, interaction):
    with pytest.raises(qp.ConvergenceError, match=cause):
        qp.ground_state(BICHROMATIC, coefficient=1, interaction=interaction, parameters={"V": 0.9}, **keywords)


@pytest.mark.parametrize(
    ("potential", "keywords", "message"),
    [
        ("cos(x)", {"interaction": -1}, "attractive.*0 or more"),
        ("cos(x)", {"interaction": "cos(x)"}, "attractive"),
        ("cos(x)", {"interaction": 1j}, "interaction is complex"),
        ("cos(x)", {"interaction": np.inf}, "interaction"),
        ("1j*cos(x)", {}, "potential is complex"),
        ("cos(x) + x**2", {}, "not quasiperiodic.*eigenstates"),
        ("sign(cos(x))", {}, "has jumps.*eigenstates"),
        ("1/(1 + cos(x))", {}, "pole|infinite"),
        ("cos(x)", {"coefficient": "exp(-x**2)"}, "not quasiperiodic"),
        ("cos(x)", {"coefficient": 0}, "not positive"),
        ("cos(x)", {"interaction": 1, "method": "adaptive"}, "use Collocation"),
        ("1e200*cos(x)", {}, "change the units"),
    ],
)
def test_bad_input(potential, keywords, message):
    with pytest.raises(qp.InputError, match=message):
        qp.ground_state(potential, **keywords)


def test_files_and_the_command(tmp_path):
    (tmp_path / "p.toml").write_text('potential = "V*cos(x)"\ninteraction = "g"\n[parameters]\nV = 1\ng = 2')
    outputs = ["--out", tmp_path / "r.nc", "--out", tmp_path / "r.csv", "--window", "0:3"]
    facts = json.loads(in_process("ground-state", tmp_path / "p.toml", "--json", *outputs).stdout)
    result, loaded = qp.ground_state("cos(x)", interaction=2), qp.load(tmp_path / "r.nc")
    assert facts["energy"] == loaded.energy == result.energy and isinstance(loaded, qp.GroundState)
    assert facts["superfluid_fraction"] == loaded.superfluid_fraction.tolist()
    assert loaded._headline() == pickle.loads(pickle.dumps(result))._headline()
    table = np.genfromtxt(tmp_path / "r.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x", "potential", "state") and table["state"] == pytest.approx(
        result.state(table["x"])
    )
    swept = qp.sweep(qp.ground_state, "cos(x)", interaction="g", over={"g": [0, 2]})
    assert swept["energy"][1] == result.energy and swept["F11"][0] < swept["F11"][1] < 1


@pytest.mark.slow
def test_pictures(tmp_path):
    line = qp.ground_state("cos(x)")
    assert (line.plot().get_yscale(), line.plot(kind="logarithm").get_yscale()) == ("linear", "log")
    in_process("ground-state", "--potential", "cos(x) + cos(y)", "--plot", tmp_path / "plane.png")
    in_process(
        "ground-state",
        "--potential",
        "V*cos(x)",
        "--sweep",
        "V=0:1:3",
        "--plot",
        tmp_path / "s.png",
        "--out",
        tmp_path / "s.csv",
    )
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("plane.png", "s.png"))


def test_equal_wells_of_one_torus_hold_equal_shares():
    halved, whole = (qp.ground_state(f"-30*exp({own})") for own in ("-4*sin(x/2)**2", "2*cos(x) - 2"))
    np.testing.assert_allclose(halved.state(np.array([0, 2 * np.pi])), whole.state(0.0), rtol=1e-4)
