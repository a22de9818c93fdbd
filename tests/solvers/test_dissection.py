"""Nested dissection, against a dense inverse."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quasipde.solvers.dissection import schur_complement


@given(st.integers(0, 1000))
def test_nested_dissection_gives_the_schur_complement(seed):
    rng = np.random.default_rng(seed)
    unknowns = np.array([[0, *(1 + (3 * element + np.arange(5)) % 60)] for element in range(20)])
    roots, whole, kept = rng.normal(size=(20, 6, 6)), np.zeros((61, 61)), np.array([0, 7, 30])
    matrices = roots @ roots.swapaxes(1, 2) + np.eye(6)
    for own, matrix in zip(unknowns, matrices):
        whole[np.ix_(own, own)] += matrix
    found = schur_complement(list(matrices), unknowns, rng.normal(size=(20, 2)), kept)
    np.testing.assert_allclose(found, np.linalg.inv(np.linalg.inv(whole)[np.ix_(kept, kept)]), atol=1e-10)
