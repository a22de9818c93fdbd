"""The paper's three methods, against values from an independent implementation of its stated scheme."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import CASES, SEEDS, harmonic_mean, random_medium
from scipy.sparse.linalg import LinearOperator

import quasipde as qp
from quasipde.paper.experiments.conditioning import condition_numbers
from quasipde.paper.experiments.printed import PRINTED
from quasipde.paper.experiments.problems import HOMOGENIZATION, approximated, homogenized, manufactured, solved
from quasipde.paper.experiments.report import cell
from quasipde.paper.experiments.tables import TABLES

BUDGET = 2**26
A11 = CASES["blanc-le-bris"]["tensor"][0][0]


def digits(values, count=4):
    return [float(f"{value:.{count - 1}e}") for value in values]


def test_errors_at_four_modes_an_axis():
    errors = [solved(case, qp.Compressed(4), BUDGET).error for case in ("u1", "u3", "u4", "u5")]
    assert digits(errors) == [6.534e-2, 9.487e-2, 4.622e-2, 4.340e-2]
    errors = [solved(f"{case} diagonal", qp.Compressed(4), BUDGET).error for case in ("u1", "u3", "u4")]
    assert digits(errors) == [6.244e-2, 7.789e-2, 4.399e-2]


@pytest.mark.parametrize(("case", "size"), [("u1", 8), ("u3", 8), ("u4", 8), ("u5", 6)])
@pytest.mark.parametrize("dense", [False, True])
def test_errors_reach_rounding(case, size, dense):
    assert solved(case, qp.Compressed(size, dense=dense), BUDGET).error < 1e-14


def test_a_sampled_source_and_a_truncated_one():
    def errors(truncated):
        return [solved("u2", qp.Compressed(size, "jacobi"), BUDGET, truncated).error for size in (4, 8, 16, 32, 64)]

    assert digits(errors(False)[:4]) == [15.36, 5.759, 9.668e-2, 4.100e-7]
    assert digits(errors(True)[:4]) == [2.708e-1, 3.662e-2, 6.457e-4, 2.161e-7]
    assert max(errors(False)[4], errors(True)[4]) < 1e-13


def test_condition_numbers():
    plain, frobenius, jacobi = zip(*(condition_numbers("u1", size) for size in (4, 8, 16, 32)))
    assert digits(plain) == [1.441e2, 3.406e3, 8.229e4, 3.443e5]
    assert digits(frobenius) == [3.260, 25.99, 439.8, 48.21]
    assert digits(jacobi) == [1.921, 1.985, 1.997, 1.999]


def test_iterations_with_each_preconditioner():
    assert 210 < solved("u3", qp.Compressed(16), BUDGET).iterations < 250
    assert solved("u3", qp.Compressed(16, "jacobi"), BUDGET).iterations == 26
    plain = solved("u1", qp.Compressed(8, "none"), BUDGET)
    assert plain.error < 1e-12
    assert plain.iterations > solved("u1", qp.Compressed(8), BUDGET).iterations


@pytest.mark.parametrize(
    ("case", "rounded", "expected"),
    [
        ("u1", True, [2.124e-1, 9.181e-2, 3.771e-2, 1.564e-2, 6.477e-3, 2.683e-3, 1.111e-3]),
        ("u1", False, [2.175e-1, 9.544e-2, 3.777e-2, 1.566e-2, 6.478e-3, 2.683e-3, 1.111e-3]),
        ("u3", True, [2.629e-1, 1.749e-1, 1.960e-1, 1.749e-1, 2.865e-2, 2.792e-2, 1.430e-2]),
        ("u3", False, [3.066e-1, 1.927e-1, 1.969e-1, 1.751e-1, 2.869e-2, 2.792e-2, 1.430e-2]),
    ],
)
def test_the_periodic_approximation_at_its_good_periods(case, rounded, expected):
    periods = qp.Periodic.good_periods(manufactured(case)[0], 500 if case == "u1" else 1500)[1:]
    assert periods == ([2, 5, 12, 29, 70, 169, 408] if case == "u1" else [3, 7, 22, 34, 41, 1183, 1463])
    assert digits(approximated(case, period, 16, rounded, BUDGET).error for period in periods) == expected


def test_the_homogenization_example():
    tensors = [homogenized(qp.Compressed(size), BUDGET).tensor for size in (4, 6, 8, 10, 12)]
    errors = [abs(tensor[0, 0] - A11) for tensor in tensors]
    assert digits(errors[:3]) + digits(errors[3:4], 2) + digits(errors[4:], 1) == [
        3.231e-4,
        1.781e-6,
        3.171e-9,
        5.6e-11,
        2e-13,
    ]
    assert all(tensor[1, 1] == 7 for tensor in tensors)
    for period, expected in ((5, 3.9080106654812), (7, 3.9080107088387)):
        result = qp.homogenize(HOMOGENIZATION, method=qp.Periodic(period, 16))
        assert result.tensor[0, 0] == pytest.approx(expected, abs=6e-14)
        assert result.diophantine_error == pytest.approx(abs(period * 2**0.5 - round(period * 2**0.5)))


def test_filtering():
    assert round(qp.homogenize(HOMOGENIZATION, method=qp.Filtered(5, 16)).tensor[0, 0], 6) == 3.914213
    for period, limit in ((5, 3.90542), (7, 3.90680)):
        sizes = np.array([16, 24, 32])
        values = [qp.homogenize(HOMOGENIZATION, method=qp.Filtered(period, size)).tensor[0, 0] for size in sizes]
        assert np.polyfit(sizes**-2.0, values, 2)[-1] == pytest.approx(limit, abs=1e-5)


@pytest.mark.parametrize(
    ("method", "within"),
    [(qp.Filtered(60, 400), 1e-4), (qp.Periodic(169, 32), 1e-12), (qp.Compressed((30, 33)), 1e-12)],
    ids=str,
)
def test_each_method_takes_a_smooth_medium_of_the_users_own(method, within):
    result = qp.homogenize("exp(cos(2*pi*x))*(2 + sin(2*pi*sqrt(2)*x))", method=method)
    exact = harmonic_mean(lambda a, b: np.exp(np.cos(a)) * (2 + np.sin(b)), 2, 64)
    assert result.tensor[0, 0] == pytest.approx(exact, rel=within)
    assert (result.error, result.certified) == (None, False)


@given(SEEDS, st.integers(1, 3), st.lists(st.integers(1, 6), min_size=1, max_size=3), st.booleans())
def test_every_product_equals_the_definition(seed, dim, sizes, matrix):
    coefficient, projection, parent = random_medium(seed, dim, len(sizes), matrix)
    q, rng = qp.Compressed(sizes).operator(coefficient), np.random.default_rng(seed)
    values = parent(*np.meshgrid(*(2 * np.pi * np.arange(size) / size for size in sizes), indexing="ij"))
    samples = np.array(values) if matrix else np.multiply.outer(np.eye(dim), values)
    amplitudes = np.fft.fftn(samples, axes=range(2, samples.ndim), norm="forward")
    indices = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in sizes), indexing="ij"), -1).reshape(
        -1, len(sizes)
    )
    indices = np.rint(indices).astype(int)
    differences, waves = np.moveaxis((indices[:, None] - indices) % sizes, -1, 0), indices @ projection.T
    expected = np.einsum("ri,ijrc,cj->rc", waves, amplitudes[:, :, *differences], waves)
    u = rng.normal(size=len(waves)) + 1j * rng.normal(size=len(waves))
    by_fft = np.empty_like(u)
    q._by_transforms(u, by_fft)
    assert isinstance(q, LinearOperator)
    for product in (q @ u, q.H @ u, q.toarray() @ u, q.tosparse() @ u, by_fft):
        np.testing.assert_allclose(product, expected @ u, atol=1e-11)
    row, column = rng.integers(len(u), size=2)
    assert q.entry(row, column) == pytest.approx(expected[row, column], abs=1e-12)


@given(SEEDS)
def test_the_frobenius_preconditioner_is_the_minimum(seed):
    q = qp.Compressed(4).operator(random_medium(seed, 2, 2, True)[0])
    best, matrix, rng = q.preconditioner(), q.toarray(), np.random.default_rng(seed)
    for change in 1e-3 * (rng.normal(size=(10, 16)) + 1j * rng.normal(size=(10, 16))):
        assert np.linalg.norm(matrix * best - np.eye(16)) < np.linalg.norm(matrix * best * (1 + change) - np.eye(16))


def test_the_index_conversion():
    q = qp.Compressed(4).operator(manufactured("u1")[0])
    assert q.position((-1, 0)) == 12
    assert q.index(12).tolist() == [-1, 0]
    q = qp.Compressed((4, 5, 6)).operator(manufactured("u3")[0])
    indices = q.index(np.arange(120))
    assert q.position(indices).tolist() == list(range(120))
    assert (indices.min(axis=0).tolist(), indices.max(axis=0).tolist()) == ([-2, -2, -3], [1, 2, 2])


@pytest.mark.parametrize("number", [number for number in TABLES if number != 10])
def test_every_printed_row_has_a_computed_one(number):
    table = TABLES[number](BUDGET)
    for label, printed in PRINTED[number].items():
        for _, computed, _ in zip(table.columns, table.rows[label], printed, strict=True):
            assert (
                (computed is None and label == "order")
                or str(computed).startswith("does not fit")
                or 0 <= computed < np.inf
            )
        if label == "Diophantine error" or (number, label) == (4, "error"):
            np.testing.assert_allclose(table.rows[label], printed, rtol=0.02)
    assert table.default is None or table.default.error < 1e-11


def test_differences_are_marked_and_agreements_are_not():
    assert cell("error", 6.534e-2, 6.24e-2).endswith("*")
    assert "*" not in cell("error", 6.477e-3, 6.5e-3) + cell("error", 9e-16, 3e-16) + cell("seconds", 1.0, 9.0)


@pytest.mark.slow
def test_reproduce_writes_tables_and_figures(command, process, tmp_path):
    printed = process("reproduce", "table2", "--out", "here", "--max-memory", "50MB").stdout
    assert "6.534e-02 (0.0624) *" in printed
    assert "does not fit" in printed
    assert "default method" in (tmp_path / "here" / "table2.md").read_text()
    command("reproduce", "figure5", "--out", "here")
    assert (tmp_path / "here" / "figure5.png").read_bytes().startswith(b"\x89PNG")
    assert "did you mean 'table1'" in command("reproduce", "tabel1", status=2).stderr
