"""The memory that a set of modes takes."""

import pytest
from known import OCTAGONAL
from probes import peak_of

import quasipde as qp


@pytest.mark.parametrize(
    "coefficient", [qp.media.star(16), qp.Elastic(young=f"4.1 + {OCTAGONAL}", poisson=0.3)], ids=str
)
def test_a_set_of_modes_keeps_within_max_memory(coefficient):
    def job():
        with pytest.raises(qp.ConvergenceError, match="max_memory"):
            qp.homogenize(coefficient, tol=1e-13, max_memory=3e7, method=qp.Adaptive())

    assert 0.4 < peak_of(job) / 3e7 <= 1
