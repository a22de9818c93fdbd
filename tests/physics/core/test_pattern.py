"""Algebra on matrices that are stored by their distinct entries."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS

from quasipde.physics.core.pattern import Pattern


@given(SEEDS, st.integers(1, 6))
def test_the_inverse_by_entries_and_its_pivots(seed, size):
    rng = np.random.default_rng(seed)
    places = [(i, j) for i in range(size) for j in range(i, size) if i == j or rng.random() < 0.4]
    matrices = Pattern.of_places(size, places).dense([rng.normal(size=40) + 1.5 * (i == j) for i, j in places])
    pattern = Pattern.of_places(size, places).filled()
    inverse, pivots = pattern.inverse([matrices[:, i, j] for i, j in pattern.places])
    np.testing.assert_allclose(
        pattern.dense(inverse) @ matrices, np.broadcast_to(np.eye(size), matrices.shape), atol=1e-7
    )
    np.testing.assert_array_equal(np.min(pivots, axis=0) > 0, np.linalg.eigvalsh(matrices)[:, 0] > 0)
