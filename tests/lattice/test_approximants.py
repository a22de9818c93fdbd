"""The periodic cells that approximate a quasiperiodic medium."""

import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import quasipde as qp
from quasipde.lattice.approximants import approximants


@given(st.sampled_from([5, 7, 8, 12]))
def test_approximants_grow_and_bend_less(order):
    waves = qp.media.star(order).projection
    cells = list(itertools.islice(approximants(waves, 20), 4))
    assert (np.diff([cell.size for cell in cells]) > 0).all() and cells[-1].bending < cells[0].bending / 2
    for cell in cells:
        bent = 2 * np.pi * cell.turns @ np.linalg.inv(cell.sides)
        assert np.abs(bent - waves.T).max() < 3 * cell.bending
