"""The seven-point operator and its multigrid cycle."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import SEEDS

from quasipde.methods.mesh.grid.multigrid import preconditioner
from quasipde.methods.mesh.grid.network import Network

SHAPES = st.tuples(st.integers(1, 5), st.integers(1, 5), st.sampled_from([2, 5, 17, 18, 40, 70]))


@given(SEEDS, SHAPES, st.sampled_from([np.float32, np.float64]))
def test_the_network_matches_plain_differences_and_its_cycle_is_symmetric(seed, shape, dtype):
    rng = np.random.default_rng(seed)
    network = Network(rng.uniform(0.5, 1, (3, *shape)).astype(dtype))
    x, y, product, image = rng.normal(size=(4, *shape)).astype(dtype)
    plain = sum(np.roll(f, 1, a) - f for a, w in enumerate(network.weights) for f in [w * (np.roll(x, -1, a) - x)])
    assert network.apply(x, product) == pytest.approx(np.vdot(x, plain), rel=1e-4)
    np.testing.assert_allclose(product, plain, atol=1e-5)
    precondition = preconditioner(network, boost=0.5)
    x, y = x - x.mean(), y - y.mean()
    precondition(x, product)
    precondition(y, image)
    assert np.vdot(y, product) == pytest.approx(np.vdot(x, image), abs=1e-4 * float(np.vdot(x, product)))
